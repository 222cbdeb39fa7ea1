//! Fetches timestamps from the system range's leader, one batch at a time.
//!
//! Nothing is fetched ahead: a request joins only a batch that is asked for after it arrived.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use flotilla_proto::peer::TimestampsRequest;
use flotilla_proto::{Malformed, NodeId, RangeId};
use tokio::sync::{mpsc, oneshot};
use tonic::Status;

use super::{MAX_BATCH, oracle};
use crate::node::Node;
use crate::peers::{Lane, at_leader};

const RECHECK: Duration = Duration::from_millis(50);

pub(super) struct Waiter {
    pub count: u32,
    pub reply: oneshot::Sender<Result<u64, Status>>,
}

pub(super) async fn keep_relaying(node: Arc<Node>, mut queue: mpsc::Receiver<Waiter>) {
    let mut left_over = None;
    loop {
        let first = match left_over.take() {
            Some(waiter) => waiter,
            None => match queue.recv().await {
                Some(waiter) => waiter,
                None => return,
            },
        };
        let (mut count, mut batch) = (first.count, vec![first]);
        while let Ok(waiter) = queue.try_recv() {
            if count + waiter.count > MAX_BATCH {
                left_over = Some(waiter);
                break;
            }
            count += waiter.count;
            batch.push(waiter);
        }
        let outcome = at_leader(&node, RangeId::SYSTEM, |leader| fetch(&node, leader, count)).await;
        for waiter in batch {
            count -= waiter.count;
            let _ = waiter.reply.send(outcome.clone().map(|last| last - u64::from(count)));
        }
    }
}

async fn fetch(node: &Node, leader: NodeId, count: u32) -> Result<u64, Status> {
    let call = async {
        if leader == node.id {
            return oracle::issue(node, count).await;
        }
        let request = TimestampsRequest { caller: Some(node.peers.caller(leader)), count };
        let last = node.peers.client(leader, Lane::Control)?.timestamps(request).await?.into_inner().last;
        if last < u64::from(count) {
            return Err(Malformed("a batch of timestamps starts below one").into());
        }
        Ok(last)
    };
    tokio::select! {
        outcome = call => outcome,
        Err(replaced) = watch_leader(node, leader) => Err(replaced),
    }
}

/// A leader that has frozen would otherwise hold the batch long after its successor is elected.
async fn watch_leader(node: &Node, leader: NodeId) -> Result<Infallible, Status> {
    loop {
        tokio::time::sleep(RECHECK).await;
        let current = node.cluster.directory().get(RangeId::SYSTEM).and_then(|range| range.leader());
        if current.is_some_and(|current| current.node != leader) {
            return Err(Status::unavailable(format!("node {leader} no longer leads it")));
        }
    }
}
