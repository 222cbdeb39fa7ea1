//! Timestamps for transactions. The leader of the system range issues them, and any node relays them.

mod oracle;
mod relay;
mod retention;
mod sequence;

use std::sync::Arc;

use flotilla_proto::peer::system_request::Change;
use tokio::sync::{mpsc, oneshot};
use tonic::Status;

use self::oracle::Oracle;
pub(crate) use self::oracle::skip_past;
use self::relay::Waiter;
use crate::kv::Failure;
use crate::node::Node;
use crate::system;

/// The Go client asks for up to 10,000 at once.
pub(crate) const MAX_BATCH: u32 = 1 << 14;
const MAX_WAITERS: usize = 4096;

pub(crate) struct Timestamps {
    oracle: Oracle,
    relay: mpsc::Sender<Waiter>,
}

impl Timestamps {
    /// Also returns what starts the background tasks, once there is a node.
    pub fn new() -> (Self, impl FnOnce(&Arc<Node>)) {
        let (relay, queue) = mpsc::channel(MAX_WAITERS);
        let start = |node: &Arc<Node>| {
            tokio::spawn(relay::keep_relaying(node.clone(), queue));
            tokio::spawn(oracle::keep_ahead(node.clone()));
            tokio::spawn(retention::keep_raising_safe_point(node.clone()));
        };
        (Self { oracle: Oracle::default(), relay }, start)
    }
}

pub(crate) fn check_count(count: u32) -> Result<u32, Status> {
    if (1..=MAX_BATCH).contains(&count) {
        return Ok(count);
    }
    Err(Status::invalid_argument(format!("ask for 1 to {MAX_BATCH} timestamps at once, not {count}")))
}

/// For another node's relay. It fails unless this node leads the system range.
pub(crate) async fn issue_here(node: &Node, count: u32) -> Result<u64, Status> {
    oracle::issue(node, check_count(count)?).await
}

impl Node {
    /// A timestamp above every one that was handed out, on any node, before the call.
    pub async fn timestamp(&self) -> Result<u64, Status> {
        self.timestamps(1).await
    }

    /// Returns the last of `count` consecutive timestamps. It waits through an election.
    pub async fn timestamps(&self, count: u32) -> Result<u64, Status> {
        check_count(count)?;
        if let Some(last) = oracle::issue_under_lease(self, count) {
            return Ok(last);
        }
        let (reply, outcome) = oneshot::channel();
        self.timestamps.relay.send(Waiter { count, reply }).await.map_err(|_| Failure::Stopping)?;
        outcome.await.map_err(|_| Failure::Stopping)?
    }

    /// The safe point as the system range now has it. [`crate::cluster::Cluster::safe_point`] may lag.
    pub async fn current_safe_point(self: &Arc<Self>) -> Result<u64, Status> {
        system::call(self, None).await?;
        Ok(self.cluster.safe_point())
    }

    /// Returns the safe point as it then stands, which is never lower than before.
    pub async fn raise_safe_point(self: &Arc<Self>, wanted: u64) -> Result<u64, Status> {
        let now = self.timestamp().await?;
        if wanted > now {
            return Err(Status::invalid_argument(format!(
                "the safe point {wanted} is in the future, and would refuse every read; the time is {now}"
            )));
        }
        if wanted > self.current_safe_point().await? {
            // Locks go first: the record of a lock's outcome may be dropped once the safe point has passed it.
            // A client's collector sees only some of them.
            self.settle_locks_below(wanted).await?;
            system::call(self, Some(Change::RaiseSafePoint(wanted))).await?;
        }
        Ok(self.cluster.safe_point())
    }
}
