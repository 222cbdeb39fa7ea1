//! Carries out the store's orders to send snapshots, and reports how each one ends.

use std::collections::HashMap;
use std::sync::Arc;

use flotilla_raftstore::{Completion, Input};
use flotilla_snapshot::{Link, Order, SendError, Sender, SnapshotId};
use tokio::task::AbortHandle;

use super::{Lane, Peers};
use crate::driver::StoreHandle;

pub(crate) struct Transfers {
    sender: Arc<Sender>,
    peers: Arc<Peers>,
    running: HashMap<SnapshotId, AbortHandle>,
}

impl Transfers {
    pub fn new(sender: Arc<Sender>, peers: Arc<Peers>) -> Self {
        Self { sender, peers, running: HashMap::new() }
    }

    pub fn start(&mut self, order: Order, store: StoreHandle) {
        self.running.retain(|_, task| !task.is_finished());
        let (snapshot, sender, peers) = (order.id, self.sender.clone(), self.peers.clone());
        let task = tokio::spawn(async move {
            let (range, to) = (order.range(), order.to.node);
            let outcome: Result<(), SendError> = async {
                let link = Link { client: peers.client(to, Lane::Snapshots)?, caller: peers.caller(to) };
                sender.send(&order, link).await
            }
            .await;
            match &outcome {
                Ok(()) => tracing::info!(%range, %to, "delivered a snapshot"),
                Err(error) => {
                    tracing::warn!(%range, %to, "could not deliver a snapshot, and will try again: {error}")
                }
            }
            store.submit(Input::Done(Completion::SnapshotSent {
                range,
                snapshot,
                delivered: outcome.is_ok(),
            }));
        });
        self.running.insert(snapshot, task.abort_handle());
    }

    pub fn cancel(&mut self, snapshot: SnapshotId) {
        self.running.remove(&snapshot).inspect(|task| task.abort());
    }
}
