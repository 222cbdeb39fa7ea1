//! The second phase: commits and rollbacks, by the transaction itself or by whoever meets its locks.

use std::borrow::Cow;

use bytes::Bytes;
use flotilla_proto::tikv::kvrpcpb::*;
use flotilla_proto::txn::{Head, Intent, Lock};

use crate::error::{abort, lock_not_found};
use crate::locks::{decisions, lock_of};
use crate::reader::{Fate, Key};
use crate::{Error, Reader, Write, Writer};

impl Reader<'_> {
    /// As [`Reader::fate`], for a caller that has not read the latest version.
    pub(crate) fn look_up_fate(&self, key: &Key, head: &Head, start_ts: u64) -> Result<Option<Fate>, Error> {
        self.fate(key, head, self.latest(key)?.as_ref(), start_ts)
    }

    /// The primary key decides, so it must not be left for a later log entry than any other.
    fn primary_first<'k>(&self, keys: &'k [Bytes], start_ts: u64) -> Result<Cow<'k, [Bytes]>, Error> {
        let mut keys = Cow::from(keys);
        if keys.len() > 1
            && let Some(lock) = lock_of(&self.head(&Key::new(&keys[0]))?, start_ts)
            && let Some(position @ 1..) = keys.iter().position(|key| *key == lock.primary)
        {
            keys.to_mut().swap(0, position);
        }
        Ok(keys)
    }
}

fn commit_lock(
    writer: &mut Writer<'_>,
    key: &Key,
    head: &Head,
    lock: &Lock,
    commit_ts: u64,
) -> Result<(), Error> {
    if commit_ts < lock.min_commit_ts {
        let expired = CommitTsExpired {
            start_ts: lock.start_ts,
            attempted_commit_ts: commit_ts,
            key: key.user.clone(),
            min_commit_ts: lock.min_commit_ts,
        };
        return Err(KeyError { commit_ts_expired: Some(expired), ..KeyError::default() }.into());
    }
    writer.commit(key, head.clone(), writer.reader.latest(key)?, lock, commit_ts)
}

impl Write for CommitRequest {
    type Reply = CommitResponse;

    fn keys(&self) -> impl Iterator<Item = &Bytes> {
        self.keys.iter()
    }

    fn newest_timestamp(&self) -> u64 {
        self.commit_version
    }

    fn evaluate(&self, writer: &mut Writer<'_>) -> Result<CommitResponse, Error> {
        let (reader, start_ts, mut commit_version) = (writer.reader, self.start_version, self.commit_version);
        writer.for_each_key(&reader.primary_first(&self.keys, start_ts)?, |writer, key| {
            let head = reader.head(key)?;
            if let Some(lock) = lock_of(&head, start_ts).filter(|lock| lock.intent() != Intent::Pessimistic) {
                return commit_lock(writer, key, &head, lock, self.commit_version);
            }
            match reader.look_up_fate(key, &head, start_ts)? {
                Some(Fate::Committed(commit_ts)) => commit_version = commit_ts,
                Some(Fate::RolledBack) => return Err(lock_not_found(start_ts, &key.user)),
                None => {
                    // The record of its commit may have been collected, and a client repeats on "not found".
                    reader.check_safe_point(start_ts)?;
                    return Err(lock_not_found(start_ts, &key.user));
                }
            }
            Ok(())
        })?;
        Ok(CommitResponse { commit_version, ..CommitResponse::default() })
    }

    fn resume(&mut self, unfinished: Vec<Bytes>) {
        self.keys = unfinished;
    }
}

/// Rolls the transaction back on the key, unless it has ended there. Returns how it had, if so.
pub(crate) fn ensure_ended(
    writer: &mut Writer<'_>,
    key: &Key,
    head: Head,
    start_ts: u64,
) -> Result<Option<Fate>, Error> {
    let is_locked = lock_of(&head, start_ts).is_some();
    let fate = if is_locked { None } else { writer.reader.look_up_fate(key, &head, start_ts)? };
    if fate.is_none() {
        writer.roll_back(key, head, start_ts);
    }
    Ok(fate)
}

impl Write for BatchRollbackRequest {
    type Reply = BatchRollbackResponse;

    fn keys(&self) -> impl Iterator<Item = &Bytes> {
        self.keys.iter()
    }

    fn newest_timestamp(&self) -> u64 {
        self.start_version
    }

    fn evaluate(&self, writer: &mut Writer<'_>) -> Result<BatchRollbackResponse, Error> {
        let (reader, start_ts) = (writer.reader, self.start_version);
        writer.for_each_key(
            &reader.primary_first(&self.keys, start_ts)?,
            |writer, key| match ensure_ended(writer, key, reader.head(key)?, start_ts)? {
                Some(Fate::Committed(commit_ts)) => Err(abort(format!(
                    "transaction {start_ts} cannot be rolled back: it committed at {commit_ts}"
                ))),
                Some(Fate::RolledBack) | None => Ok(()),
            },
        )?;
        Ok(BatchRollbackResponse::default())
    }

    fn resume(&mut self, unfinished: Vec<Bytes>) {
        self.keys = unfinished;
    }
}

/// Resolves only the keys that it lists. For a whole range, the caller fills in those that have locks.
impl Write for ResolveLockRequest {
    type Reply = ResolveLockResponse;

    fn keys(&self) -> impl Iterator<Item = &Bytes> {
        self.keys.iter()
    }

    fn newest_timestamp(&self) -> u64 {
        decisions(self).into_values().max().unwrap_or(0)
    }

    fn evaluate(&self, writer: &mut Writer<'_>) -> Result<ResolveLockResponse, Error> {
        let decisions = decisions(self);
        writer.for_each_key(&self.keys, |writer, key| {
            let head = writer.reader.head(key)?;
            let Some(lock) = head.lock.clone() else { return Ok(()) };
            match decisions.get(&lock.start_ts) {
                None => {}
                Some(0) => writer.roll_back(key, head, lock.start_ts),
                // The transaction committed without this key.
                Some(_) if lock.intent() == Intent::Pessimistic => writer.unlock(key, head, lock.start_ts),
                Some(commit_ts) => commit_lock(writer, key, &head, &lock, *commit_ts)?,
            }
            Ok(())
        })?;
        Ok(ResolveLockResponse::default())
    }

    fn resume(&mut self, unfinished: Vec<Bytes>) {
        self.keys = unfinished;
    }
}
