//! Finds out what became of a transaction, and ends it if it has run out of time.
//!
//! # Invariants
//! 1. The primary key decides, except in an async commit.
//! 2. An async commit has committed once all its keys are locked for it, at the highest timestamp that they
//!    promise. So it is only ever rolled back by barring a key that it has not locked yet.

use bytes::Bytes;
use flotilla_proto::tikv::kvrpcpb::*;
use flotilla_proto::timestamp;

use crate::calls::{call, call_first_range};
use crate::{Cluster, Error, Fate};

/// A time at which every lock has expired.
const END_OF_TIME: u64 = u64::MAX;

pub(crate) enum Status {
    Ended(Fate),
    Running,
    /// It runs, and will commit too late for the reader who asked.
    Pushed,
}

impl Fate {
    fn from_wire(commit_ts: u64) -> Self {
        if commit_ts == 0 { Self::RolledBack } else { Self::Committed(commit_ts) }
    }
}

/// Rolls a transaction back unless it has committed. Its other locks stay until somebody meets them.
pub async fn force_end(cluster: &impl Cluster, primary: &Bytes, start_ts: u64) -> Result<Fate, Error> {
    let lock = LockInfo { primary_lock: primary.clone(), lock_version: start_ts, ..LockInfo::default() };
    match status(cluster, &lock, 0, END_OF_TIME).await? {
        Status::Ended(fate) => Ok(fate),
        _ => Err(Error::Unexpected(format!("transaction {start_ts} outlives its locks' time"))),
    }
}

/// Takes the lock away if its transaction has ended. `read_ts` is zero for a writer.
pub(crate) async fn resolve(cluster: &impl Cluster, lock: &LockInfo, read_ts: u64) -> Result<Status, Error> {
    let status = status(cluster, lock, read_ts, cluster.timestamp().await?).await?;
    if let Status::Ended(fate) = status {
        let request = ResolveLockRequest {
            start_version: lock.lock_version,
            commit_version: if let Fate::Committed(commit_ts) = fate { commit_ts } else { 0 },
            keys: vec![lock.key.clone()],
            ..Default::default()
        };
        call(cluster, &lock.key, request).await??;
    }
    Ok(status)
}

async fn status(cluster: &impl Cluster, lock: &LockInfo, read_ts: u64, now: u64) -> Result<Status, Error> {
    let mut request = CheckTxnStatusRequest {
        primary_key: lock.primary_lock.clone(),
        lock_ts: lock.lock_version,
        caller_start_ts: read_ts,
        current_ts: now,
        rollback_if_not_exist: has_expired(lock, now),
        ..Default::default()
    };
    loop {
        let reply = match call(cluster, &lock.primary_lock, request.clone()).await? {
            // The primary key's prewrite may be on its way.
            Err(refusal) if refusal.txn_not_found.is_some() => return Ok(Status::Running),
            outcome => outcome?,
        };
        match &reply.lock_info {
            None => return Ok(Status::Ended(Fate::from_wire(reply.commit_version))),
            Some(primary) if primary.use_async_commit && has_expired(primary, now) => {
                match fate_of_async_commit(cluster, primary).await? {
                    Some(fate) => return Ok(Status::Ended(fate)),
                    None => request.force_sync_commit = true,
                }
            }
            Some(_) if reply.action() == Action::MinCommitTsPushed => return Ok(Status::Pushed),
            Some(_) => return Ok(Status::Running),
        }
    }
}

/// `None` if one of its ranges declined, so that it fell back to two phases.
async fn fate_of_async_commit(cluster: &impl Cluster, primary: &LockInfo) -> Result<Option<Fate>, Error> {
    let (mut keys, mut commit_ts) = (primary.secondaries.clone(), primary.min_commit_ts);
    let check =
        |keys| CheckSecondaryLocksRequest { keys, start_version: primary.lock_version, context: None };
    while !keys.is_empty() {
        let served = call_first_range(cluster, &keys, check).await?;
        let reply = served.outcome?;
        if reply.locks.is_empty() {
            return Ok(Some(Fate::from_wire(reply.commit_ts)));
        }
        if reply.locks.iter().any(|lock| !lock.use_async_commit) {
            return Ok(None);
        }
        commit_ts = reply.locks.iter().map(|lock| lock.min_commit_ts).fold(commit_ts, u64::max);
        keys = served.rest;
    }
    Ok(Some(Fate::Committed(commit_ts)))
}

fn has_expired(lock: &LockInfo, now: u64) -> bool {
    timestamp::has_expired(lock.lock_version, lock.lock_ttl, now)
}
