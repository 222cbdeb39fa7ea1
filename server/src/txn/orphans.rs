//! Ends a transaction whose client died after prewriting a secondary key and before the primary one.
//!
//! It is for whoever meets the lock to ask for that rollback, but TiKV's Rust client 0.4.0 never does, and so
//! could never read the key again. A rollback on a primary key is always safe, as it bars the commit.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use flotilla_proto::tikv::kvrpcpb::{CheckTxnStatusRequest, CheckTxnStatusResponse};
use flotilla_txn::Error;
use parking_lot::Mutex;

use super::Target;
use crate::kv::Failure;
use crate::node::Node;

/// How long a primary key's prewrite may lag behind the first question about it.
const PATIENCE: Duration = Duration::from_secs(5);
const REMEMBERED: usize = 4096;

/// When each transaction, by its start timestamp, was first found to have no primary lock.
#[derive(Default)]
pub(super) struct Orphans(Mutex<BTreeMap<u64, Instant>>);

impl Orphans {
    fn has_been_missing_too_long(&self, start_ts: u64) -> bool {
        let mut missing = self.0.lock();
        if missing.len() >= REMEMBERED && !missing.contains_key(&start_ts) {
            missing.pop_first();
        }
        missing.entry(start_ts).or_insert_with(Instant::now).elapsed() >= PATIENCE
    }
}

impl Node {
    pub async fn txn_check_status(
        self: &Arc<Self>,
        target: Target,
        request: CheckTxnStatusRequest,
    ) -> Result<CheckTxnStatusResponse, Failure> {
        let outcome = self.txn_write(target, request.clone()).await;
        // A pessimistic lock may name a key that is no longer its transaction's primary one.
        if let Err(Failure::Txn(Error::Keys(errors))) = &outcome
            && errors.iter().any(|error| error.txn_not_found.is_some())
            && !request.resolving_pessimistic_lock
            && self.transactions.orphans.has_been_missing_too_long(request.lock_ts)
        {
            return self
                .txn_write(target, CheckTxnStatusRequest { rollback_if_not_exist: true, ..request })
                .await;
        }
        outcome
    }
}
