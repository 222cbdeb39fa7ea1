//! What a leader must find out before it serves a range's transactions, and what it keeps meanwhile.
//!
//! A tenure lasts as long as a read permit does. So a new one begins with each election, restart, split,
//! merge and change of members, and after each write with an unknown outcome.
//!
//! # Invariants
//! 1. Within a tenure, `max_ts` covers the reads that earlier leaders of its keys have served.
//! 2. Within a tenure, the node knows a safe point at or above any by which the range's data has been
//!    collected, here or on a node that it came from.

use std::sync::Arc;
use std::time::Duration;

use flotilla_proto::RangeId;
use flotilla_raftstore::Permit;
use parking_lot::RwLock;
use rustc_hash::FxHashMap;
use tokio::sync::OnceCell;

use super::horizon::from_system_range;
use super::lock_index::{IndexedBytes, LockIndex};
use crate::kv::{Failure, confirm};
use crate::node::Node;

const FORGET_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Tenures {
    by_range: RwLock<FxHashMap<RangeId, Arc<Tenure>>>,
    indexed_bytes: IndexedBytes,
}

pub(super) struct Tenure {
    pub permit: Permit,
    pub locks: LockIndex,
    caught_up: OnceCell<()>,
}

impl Tenures {
    pub fn current(&self, range: RangeId) -> Option<Arc<Tenure>> {
        self.by_range.read().get(&range).filter(|tenure| tenure.permit.still_holds()).cloned()
    }

    /// Of two permits that hold at one moment, neither outlasts the other.
    fn of(&self, permit: &Permit) -> Result<Arc<Tenure>, Failure> {
        let range = permit.descriptor().id;
        if let Some(tenure) = self.current(range) {
            return confirm(permit).map(|()| tenure);
        }
        let mut by_range = self.by_range.write();
        let current = by_range.get(&range).filter(|tenure| tenure.permit.still_holds()).cloned();
        confirm(permit)?;
        Ok(current.unwrap_or_else(|| {
            let locks = LockIndex::new(self.indexed_bytes.clone());
            let tenure = Arc::new(Tenure { permit: permit.clone(), locks, caught_up: OnceCell::new() });
            by_range.insert(range, tenure.clone());
            tenure
        }))
    }
}

impl Node {
    pub(super) async fn tenure(self: &Arc<Self>, permit: &Permit) -> Result<Arc<Tenure>, Failure> {
        let tenure = self.transactions.tenures.of(permit)?;
        if !tenure.caught_up.initialized() {
            Box::pin(tenure.caught_up.get_or_try_init(|| self.catch_up())).await?;
        }
        Ok(tenure)
    }

    async fn catch_up(self: &Arc<Self>) -> Result<(), Failure> {
        let (now, _) =
            tokio::try_join!(self.fetch_timestamp(), from_system_range(self.current_safe_point()))?;
        self.transactions.promises.note_read(now);
        Ok(())
    }
}

pub(super) async fn keep_forgetting(node: Arc<Node>) {
    loop {
        tokio::time::sleep(FORGET_INTERVAL).await;
        node.transactions.tenures.by_range.write().retain(|_, tenure| tenure.permit.still_holds());
    }
}
