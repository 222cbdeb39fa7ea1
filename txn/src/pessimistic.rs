//! Locks that a transaction takes as it goes, so that its prewrite cannot conflict.

use bytes::Bytes;
use flotilla_proto::tikv::kvrpcpb::*;
use flotilla_proto::txn::{Intent, Lock};

use crate::error::{abort, already_exists};
use crate::locks::lock_of;
use crate::prewrite::{Claim, check_entry_size};
use crate::reader::{Fate, Key};
use crate::reads::ReplySize;
use crate::{Error, Write, Writer};

impl Write for PessimisticLockRequest {
    type Reply = PessimisticLockResponse;

    fn keys(&self) -> impl Iterator<Item = &Bytes> {
        self.mutations.iter().map(|mutation| &mutation.key)
    }

    fn named_keys(&self) -> impl Iterator<Item = &Bytes> {
        [&self.primary_lock].into_iter()
    }

    fn newest_timestamp(&self) -> u64 {
        self.reads_at().max(self.min_commit_ts.saturating_sub(1))
    }

    fn reads_at(&self) -> u64 {
        self.start_version.max(self.for_update_ts)
    }

    fn adds_data(&self) -> bool {
        true
    }

    fn evaluate(&self, writer: &mut Writer<'_>) -> Result<PessimisticLockResponse, Error> {
        writer.reader.check_safe_point(self.start_version)?;
        if self.wake_up_mode != 0 {
            return Err(Error::Invalid(
                "locking despite a conflict is not served; turn fair locking off".into(),
            ));
        }
        let (mut reply, mut size) = (PessimisticLockResponse::default(), ReplySize::default());
        for mutation in &self.mutations {
            let value = lock_key(self, mutation, writer)?;
            check_entry_size(writer)?;
            if self.return_values || self.check_existence {
                reply.not_founds.push(value.is_none());
            }
            if self.return_values {
                size.add(value.as_ref().map_or(0, Bytes::len))?;
                reply.values.push(value.unwrap_or_default());
            }
        }
        Ok(reply)
    }
}

/// Returns the key's latest value.
fn lock_key(
    request: &PessimisticLockRequest,
    mutation: &Mutation,
    writer: &mut Writer<'_>,
) -> Result<Option<Bytes>, Error> {
    let (key, start_ts, reader) = (Key::new(&mutation.key), request.start_version, writer.reader);
    let for_update_ts = request.for_update_ts.max(start_ts);
    let (head, latest) = (reader.head(&key)?, reader.latest(&key)?);
    let held = lock_of(&head, start_ts);
    let too_late = |cause: &str| {
        abort(format!("transaction {start_ts} cannot lock key \"{}\": {cause}", key.user.escape_ascii()))
    };
    match held {
        Some(lock) if lock.intent() == Intent::Pessimistic => {}
        Some(_) => return Err(too_late("it has already prewritten it")),
        // Its own commit would be above `for_update_ts`, so past versions need no look.
        None => match reader.fate(&key, &head, None, start_ts)? {
            Some(Fate::RolledBack) => return Err(too_late("it has been rolled back")),
            fate => {
                let (primary, reason) = (&request.primary_lock, ConflictReason::PessimisticRetry);
                Claim { start_ts, primary, seen_ts: for_update_ts, reason }.check(
                    &key,
                    &head,
                    latest.as_ref(),
                    fate,
                )?;
            }
        },
    }
    let value = latest.and_then(|latest| latest.value);
    if mutation.assertion() == Assertion::NotExist && value.is_some() {
        return Err(already_exists(&key.user));
    }
    let is_held = held.is_some_and(|lock| lock.for_update_ts >= for_update_ts);
    if !is_held && (value.is_some() || !request.lock_only_if_exists) {
        let lock = Lock {
            intent: Intent::Pessimistic.into(),
            start_ts,
            primary: request.primary_lock.clone(),
            ttl_ms: request.lock_ttl.max(held.map_or(0, |lock| lock.ttl_ms)),
            for_update_ts,
            min_commit_ts: request.min_commit_ts.max(held.map_or(0, |lock| lock.min_commit_ts)),
            ..Lock::default()
        };
        writer.lock(&key, head, lock);
    } else if held.is_some() {
        writer.report_lock(&key, start_ts);
    }
    Ok(value)
}

impl Write for PessimisticRollbackRequest {
    type Reply = PessimisticRollbackResponse;

    fn keys(&self) -> impl Iterator<Item = &Bytes> {
        self.keys.iter()
    }

    fn newest_timestamp(&self) -> u64 {
        0
    }

    fn evaluate(&self, writer: &mut Writer<'_>) -> Result<PessimisticRollbackResponse, Error> {
        // A lock that the transaction has taken again since is not the one that it gave up.
        let newest = self.for_update_ts.max(self.start_version);
        let is_given_up = |lock: &Lock| lock.intent() == Intent::Pessimistic && lock.for_update_ts <= newest;
        writer.for_each_key(&self.keys, |writer, key| {
            let head = writer.reader.head(key)?;
            if lock_of(&head, self.start_version).is_some_and(is_given_up) {
                writer.unlock(key, head, self.start_version);
            }
            Ok(())
        })?;
        Ok(PessimisticRollbackResponse::default())
    }

    fn resume(&mut self, unfinished: Vec<Bytes>) {
        self.keys = unfinished;
    }
}
