//! Ends the transactions that dead clients have left behind, before the safe point passes them.
//!
//! Afterwards the record of a primary key's commit may be gone, and with it the fate of the other keys.

use std::collections::BTreeMap;

use flotilla_proto::tikv::kvrpcpb::*;
use flotilla_proto::timestamp::has_expired;
use flotilla_proto::{Table, txn_keys};
use flotilla_txn::Space;
use tonic::Status;

use super::remote::{Remote, key_at};
use crate::node::Node;

pub(super) const PAGE_LOCKS: u32 = 256;

pub(super) fn accepted(error: Option<impl std::fmt::Debug>) -> Result<(), Status> {
    error
        .map_or(Ok(()), |error| Err(Status::failed_precondition(format!("cannot resolve a lock: {error:?}"))))
}

pub(super) struct Settler<'a> {
    pub node: &'a Node,
    pub space: Space,
    pub now: u64,
}

impl Node {
    /// Resolves every lock in the cluster that started below `timestamp`. Fails if one's transaction lives.
    pub async fn settle_locks_below(&self, timestamp: u64) -> Result<(), Status> {
        let (now, max_version) = (self.timestamp().await?, timestamp.saturating_sub(1));
        for space in [Space::V1, Space::V2] {
            let (settler, mut rest) = (Settler { node: self, space, now }, Table::Txn.whole());
            while !rest.is_empty() {
                let start_key = key_at(&rest.start);
                let scan =
                    ScanLockRequest { max_version, start_key, limit: PAGE_LOCKS, ..Default::default() };
                let (found, range) = self.ask_range(space, &rest.start, |_| scan.clone()).await?;
                accepted(found.key_error)?;
                if found.locks.is_empty() {
                    rest.start = range.end;
                }
                settler.settle(found.locks).await?;
            }
        }
        Ok(())
    }
}

impl Settler<'_> {
    pub async fn ask<R: Remote + Clone>(&self, key: &[u8], request: R) -> Result<R::Reply, Status> {
        Ok(self.node.ask_range(self.space, &txn_keys::bound(key), |_| request.clone()).await?.0)
    }

    async fn settle(&self, locks: Vec<LockInfo>) -> Result<(), Status> {
        let (pessimistic, prewritten): (Vec<_>, Vec<_>) =
            locks.into_iter().partition(|lock| lock.lock_type() == Op::PessimisticLock);
        for (start_version, lock) in
            BTreeMap::from_iter(prewritten.into_iter().map(|lock| (lock.lock_version, lock)))
        {
            let commit_version = self.decide(&lock).await?;
            let resolve = ResolveLockRequest { start_version, commit_version, ..Default::default() };
            accepted(self.ask(&lock.key, resolve).await?.key_error)?;
        }
        // Such a lock may name a primary key that its transaction has given up, so it speaks only for itself.
        for lock in pessimistic {
            let status = self.check_primary(&lock, false).await?;
            accepted(status.key_error.filter(|error| error.primary_mismatch.is_none()))?;
            status.lock_info.map_or(Ok(()), |primary| self.check_expired(&primary))?;
            let (start_version, keys) = (lock.lock_version, vec![lock.key.clone()]);
            let give_up =
                PessimisticRollbackRequest { start_version, keys, for_update_ts: u64::MAX, context: None };
            accepted(self.ask(&lock.key, give_up).await?.errors.first())?;
        }
        Ok(())
    }

    async fn check_primary(
        &self,
        lock: &LockInfo,
        force_sync_commit: bool,
    ) -> Result<CheckTxnStatusResponse, Status> {
        let check = CheckTxnStatusRequest {
            primary_key: lock.primary_lock.clone(),
            lock_ts: lock.lock_version,
            current_ts: self.now,
            rollback_if_not_exist: true,
            force_sync_commit,
            ..Default::default()
        };
        self.ask(&lock.primary_lock, check).await
    }

    fn check_expired(&self, primary: &LockInfo) -> Result<(), Status> {
        if primary.use_async_commit && has_expired(primary.lock_version, primary.lock_ttl, self.now) {
            return Ok(());
        }
        Err(Status::failed_precondition(format!("transaction {} is still running", primary.lock_version)))
    }

    /// Returns the transaction's commit timestamp, or zero if it is rolled back.
    pub async fn decide(&self, lock: &LockInfo) -> Result<u64, Status> {
        let mut force_sync_commit = false;
        loop {
            let status = self.check_primary(lock, force_sync_commit).await?;
            accepted(status.key_error)?;
            let Some(primary) = status.lock_info else { return Ok(status.commit_version) };
            self.check_expired(&primary)?;
            match self.decide_async(&primary).await? {
                Some(commit_ts) => return Ok(commit_ts),
                None => force_sync_commit = true,
            }
        }
    }

    /// `None` if the transaction has fallen back on two phases, so that its primary key decides after all.
    async fn decide_async(&self, primary: &LockInfo) -> Result<Option<u64>, Status> {
        let mut commit_ts = primary.min_commit_ts;
        for key in &primary.secondaries {
            let (start_version, keys) = (primary.lock_version, vec![key.clone()]);
            let found =
                self.ask(key, CheckSecondaryLocksRequest { start_version, keys, context: None }).await?;
            accepted(found.key_error)?;
            match found.locks.first() {
                None => return Ok(Some(found.commit_ts)),
                Some(lock) if lock.use_async_commit => commit_ts = commit_ts.max(lock.min_commit_ts),
                Some(_) => return Ok(None),
            }
        }
        Ok(Some(commit_ts))
    }
}
