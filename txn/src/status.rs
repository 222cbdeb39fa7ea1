//! Finds out whether a transaction lives, keeps it alive, or ends it if it has died.
//!
//! # Invariants
//! 1. An answer of "rolled back" is stored with it, so the transaction cannot commit afterwards.
//! 2. An async commit is decided by all its keys, so the expiry of its primary lock alone does not end it.

use bytes::Bytes;
use flotilla_proto::tikv::kvrpcpb::*;
use flotilla_proto::timestamp::has_expired;
use flotilla_proto::txn::{Head, Intent, Lock};
use prost::Message;

use crate::commit::ensure_ended;
use crate::error::{locked, txn_not_found};
use crate::locks::{describe, lock_of};
use crate::reader::{Fate, Key};
use crate::reads::ReplySize;
use crate::{Error, NEWEST, Write, Writer};

fn commit_ts_of(fate: Option<Fate>) -> u64 {
    if let Some(Fate::Committed(commit_ts)) = fate { commit_ts } else { 0 }
}

impl Write for CheckTxnStatusRequest {
    type Reply = CheckTxnStatusResponse;

    fn keys(&self) -> impl Iterator<Item = &Bytes> {
        [&self.primary_key].into_iter()
    }

    fn newest_timestamp(&self) -> u64 {
        if self.caller_start_ts == NEWEST { self.lock_ts } else { self.lock_ts.max(self.caller_start_ts) }
    }

    fn evaluate(&self, writer: &mut Writer<'_>) -> Result<CheckTxnStatusResponse, Error> {
        let key = Key::new(&self.primary_key);
        let head = writer.reader.head(&key)?;
        if let Some(lock) = lock_of(&head, self.lock_ts).cloned() {
            return judge_lock(self, writer, &key, head, lock);
        }
        let mut reply = CheckTxnStatusResponse::default();
        match writer.reader.look_up_fate(&key, &head, self.lock_ts)? {
            None if self.rollback_if_not_exist => {
                writer.roll_back(&key, head, self.lock_ts);
                reply.set_action(Action::LockNotExistRollback);
            }
            None => return Err(txn_not_found(self.lock_ts, &key.user)),
            fate => reply.commit_version = commit_ts_of(fate),
        }
        Ok(reply)
    }
}

fn judge_lock(
    request: &CheckTxnStatusRequest,
    writer: &mut Writer<'_>,
    key: &Key,
    head: Head,
    mut lock: Lock,
) -> Result<CheckTxnStatusResponse, Error> {
    let mut reply = CheckTxnStatusResponse::default();
    let is_async = lock.async_commit && !request.force_sync_commit;
    let is_dead = !is_async && has_expired(lock.start_ts, lock.ttl_ms, request.current_ts);
    // A pessimistic transaction may have changed its primary key. A prewritten secondary follows the new one.
    if lock.primary != key.user && !(is_dead && lock.intent() == Intent::Pessimistic) {
        let mismatch = PrimaryMismatch { lock_info: Some(describe(&key.user, &lock)) };
        return Err(KeyError { primary_mismatch: Some(mismatch), ..KeyError::default() }.into());
    }
    if is_dead {
        writer.roll_back(key, head, lock.start_ts);
        reply.set_action(Action::TtlExpireRollback);
        return Ok(reply);
    }
    // A client that sends no `min_commit_ts` may not know how to commit again at a later timestamp.
    if !lock.async_commit && lock.min_commit_ts != 0 && request.caller_start_ts != 0 {
        if request.caller_start_ts != NEWEST && lock.min_commit_ts <= request.caller_start_ts {
            lock.min_commit_ts = request.caller_start_ts + 1;
            writer.put_head(key, &Head { lock: Some(lock.clone()), ..head });
        }
        reply.set_action(Action::MinCommitTsPushed);
    }
    // Zero would read as a rollback.
    reply.lock_ttl = lock.ttl_ms.max(1);
    reply.lock_info = Some(describe(&key.user, &lock).into());
    Ok(reply)
}

impl Write for CheckSecondaryLocksRequest {
    type Reply = CheckSecondaryLocksResponse;

    fn keys(&self) -> impl Iterator<Item = &Bytes> {
        self.keys.iter()
    }

    fn newest_timestamp(&self) -> u64 {
        self.start_version
    }

    fn evaluate(&self, writer: &mut Writer<'_>) -> Result<CheckSecondaryLocksResponse, Error> {
        let (mut locks, mut size) = (Vec::new(), ReplySize::default());
        for key in self.keys.iter().map(Key::new) {
            let head = writer.reader.head(&key)?;
            let lock = lock_of(&head, self.start_version).filter(|lock| lock.intent() != Intent::Pessimistic);
            let Some(info) = lock.map(|lock| describe(&key.user, lock)) else {
                let commit_ts = commit_ts_of(ensure_ended(writer, &key, head, self.start_version)?);
                return Ok(CheckSecondaryLocksResponse { commit_ts, ..Default::default() });
            };
            size.add(info.encoded_len())?;
            locks.push(info);
        }
        Ok(CheckSecondaryLocksResponse { locks, ..Default::default() })
    }
}

impl Write for CleanupRequest {
    type Reply = CleanupResponse;

    fn keys(&self) -> impl Iterator<Item = &Bytes> {
        [&self.key].into_iter()
    }

    fn newest_timestamp(&self) -> u64 {
        self.start_version
    }

    fn evaluate(&self, writer: &mut Writer<'_>) -> Result<CleanupResponse, Error> {
        let key = Key::new(&self.key);
        let head = writer.reader.head(&key)?;
        if let Some(lock) = lock_of(&head, self.start_version)
            && self.current_ts != 0
            && !has_expired(lock.start_ts, lock.ttl_ms, self.current_ts)
        {
            return Err(locked(describe(&key.user, lock)).into());
        }
        let commit_version = commit_ts_of(ensure_ended(writer, &key, head, self.start_version)?);
        Ok(CleanupResponse { commit_version, ..CleanupResponse::default() })
    }
}

impl Write for TxnHeartBeatRequest {
    type Reply = TxnHeartBeatResponse;

    fn keys(&self) -> impl Iterator<Item = &Bytes> {
        [&self.primary_lock].into_iter()
    }

    fn newest_timestamp(&self) -> u64 {
        0
    }

    fn evaluate(&self, writer: &mut Writer<'_>) -> Result<TxnHeartBeatResponse, Error> {
        let key = Key::new(&self.primary_lock);
        let mut head = writer.reader.head(&key)?;
        let Some(lock) = head.lock.as_mut().filter(|lock| lock.start_ts == self.start_version) else {
            return Err(txn_not_found(self.start_version, &key.user));
        };
        let lock_ttl = lock.ttl_ms.max(self.advise_lock_ttl);
        if std::mem::replace(&mut lock.ttl_ms, lock_ttl) != lock_ttl {
            writer.put_head(&key, &head);
        }
        Ok(TxnHeartBeatResponse { lock_ttl, ..TxnHeartBeatResponse::default() })
    }
}
