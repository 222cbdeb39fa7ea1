//! Carries out the store's orders to send snapshots: picks a sender, and reports how each one ends.

use std::collections::HashMap;
use std::sync::Arc;

use flotilla_proto::NodeId;
use flotilla_raftstore::{Completion, Input};
use flotilla_snapshot::{Ending, Link, Order, SendError, Sender, SnapshotId};
use parking_lot::Mutex;
use tokio::task::AbortHandle;
use tonic::{Code, Status};

use super::{Lane, Peers};
use crate::driver::StoreHandle;

pub(crate) struct Transfers {
    sender: Arc<Sender>,
    peers: Arc<Peers>,
    running: Arc<Mutex<Running>>,
}

#[derive(Default)]
struct Running {
    tasks: HashMap<SnapshotId, (NodeId, AbortHandle)>,
    /// How many of them each node was chosen for. Its own reports lag behind a burst of orders.
    assigned: HashMap<NodeId, usize>,
}

impl Running {
    fn remove(&mut self, snapshot: SnapshotId) -> Option<AbortHandle> {
        let (node, task) = self.tasks.remove(&snapshot)?;
        self.assigned.entry(node).and_modify(|count| *count -= 1);
        Some(task)
    }
}

impl Transfers {
    pub fn new(sender: Arc<Sender>, peers: Arc<Peers>) -> Self {
        Self { sender, peers, running: Arc::default() }
    }

    pub fn start(&self, order: Order, stand_ins: &[NodeId], store: StoreHandle) {
        let mut running = self.running.lock();
        let (snapshot, from) = (order.id, self.choose_sender(&order, stand_ins, &running));
        let (sender, peers, all) = (self.sender.clone(), self.peers.clone(), self.running.clone());
        let task = tokio::spawn(async move {
            let ending = send_from(from, &order, &sender, &peers).await;
            all.lock().remove(snapshot);
            store.submit(Input::Done(Completion::SnapshotSent { range: order.range(), snapshot, ending }));
        });
        running.tasks.insert(snapshot, (from, task.abort_handle()));
        *running.assigned.entry(from).or_default() += 1;
    }

    pub fn cancel(&self, snapshot: SnapshotId) {
        self.running.lock().remove(snapshot).inspect(|task| task.abort());
    }

    /// One without damage first, then one in the receiver's zone, then the least busy, then the leader.
    fn choose_sender(&self, order: &Order, stand_ins: &[NodeId], running: &Running) -> NodeId {
        let cluster = &self.peers.cluster;
        let zone = |node| cluster.node(node).map(|node| node.zone);
        let rank = |node: &NodeId| {
            let reported = if *node == cluster.me {
                self.sender.load()
            } else {
                cluster.of_other(*node, |other| other.snapshots)
            };
            (
                cluster.ailments_of(*node, |ailments| !ailments.damage.is_empty()),
                zone(*node) != zone(order.to.node),
                reported.max(running.assigned.get(node).copied().unwrap_or(0)),
            )
        };
        let followers = stand_ins.iter().copied().filter(|node| cluster.is_up(*node));
        std::iter::once(cluster.me).chain(followers).min_by_key(rank).unwrap_or(cluster.me)
    }
}

async fn send_from(from: NodeId, order: &Order, sender: &Arc<Sender>, peers: &Peers) -> Ending {
    if from != peers.cluster.me {
        let delegate = async {
            peers.client(from, Lane::Control)?.delegate_snapshot(order.to_wire(peers.caller(from))).await
        };
        match peers.while_up(from, delegate).await {
            Ok(reply) => return reply.get_ref().ending(),
            Err(status) => {
                tracing::warn!(
                    range = order.range().0,
                    "node {from} cannot send the snapshot, so the leader will: {}",
                    status.message()
                )
            }
        }
    }
    send_here(order, sender, peers).await.unwrap_or(Ending::Failed)
}

/// An error means that another replica might do better.
pub(super) async fn send_here(order: &Order, sender: &Arc<Sender>, peers: &Peers) -> Result<Ending, Status> {
    let (range, to) = (order.range(), order.to.node);
    let link = Link { client: peers.client(to, Lane::Snapshots)?, caller: peers.caller(to) };
    let outcome = sender.send(order, link).await;
    match &outcome {
        Ok(Ending::Delivered) => tracing::info!(range = range.0, to = to.0, "delivered a snapshot"),
        Ok(_) => {}
        Err(error) => tracing::warn!(range = range.0, to = to.0, "could not deliver a snapshot: {error}"),
    }
    // The receiver may be the first to notice that a file of this node is damaged.
    let may_be_damage =
        |error: &SendError| !matches!(error, SendError::Receiver(status) if status.code() != Code::DataLoss);
    if outcome.as_ref().is_err_and(may_be_damage) {
        sender.verify_source(order).await;
    }
    match outcome {
        Ok(ending) => Ok(ending),
        Err(SendError::Receiver(_)) => Ok(Ending::Failed),
        Err(SendError::Source(cause)) => Err(Status::failed_precondition(cause)),
    }
}
