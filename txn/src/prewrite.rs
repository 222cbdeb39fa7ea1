//! The first phase of a commit, which may also be the only one.
//!
//! # Invariants
//! 1. All of a request's keys are locked, or none.
//! 2. A transaction's first lock on a key, or its one-phase commit, finds no commit that it has not seen.
//! 3. A commit timestamp picked here is above `max_ts`, so it changes nothing that has been read.

use bytes::Bytes;
use flotilla_proto::limits::{MAX_VALUE_BYTES, MAX_WRITE_BYTES};
use flotilla_proto::tikv::kvrpcpb::*;
use flotilla_proto::txn::{Head, Intent, Lock, Version};

use crate::error::{abort, already_exists, locked, too_large};
use crate::locks::{describe, lock_of};
use crate::reader::{Fate, Key};
use crate::{Error, Reader, Write, Writer};

/// A client resolves these and tries again, so it need not hear of more.
const LOCKS_REPORTED: usize = 256;

/// A transaction that wants to lock keys.
pub(crate) struct Claim<'a> {
    pub start_ts: u64,
    pub primary: &'a Bytes,
    /// The transaction has seen, or does not mind, commits up to here.
    pub seen_ts: u64,
    pub reason: ConflictReason,
}

impl Claim<'_> {
    /// For a key on which the transaction has no lock.
    pub fn check(
        &self,
        key: &Key,
        head: &Head,
        latest: Option<&Version>,
        fate: Option<Fate>,
    ) -> Result<(), Error> {
        let (writer, written_at) = latest.map_or((0, 0), |latest| (latest.start_ts, latest.commit_ts));
        let (conflict_ts, conflict_commit_ts, reason) = match fate {
            Some(Fate::RolledBack) => (self.start_ts, self.start_ts, ConflictReason::SelfRolledBack),
            Some(Fate::Committed(commit_ts)) => (self.start_ts, commit_ts, self.reason),
            None if written_at > self.seen_ts => (writer, written_at, self.reason),
            None if head.guard_ts > self.seen_ts => (head.newest_outcome, head.guard_ts, self.reason),
            None => {
                return head
                    .lock
                    .as_ref()
                    .map_or(Ok(()), |lock| Err(locked(describe(&key.user, lock)).into()));
            }
        };
        let (start_ts, key, primary) = (self.start_ts, key.user.clone(), self.primary.clone());
        Err(WriteConflict { start_ts, conflict_ts, key, primary, conflict_commit_ts, reason: reason.into() }
            .into())
    }
}

/// What a prewrite finds on one key.
#[allow(clippy::large_enum_variant)]
enum Finding {
    Free(Free),
    /// The mutation was only a check.
    Passed,
    /// These two come of an earlier copy of the request.
    Prewritten {
        key: Key,
        async_commit_ts: Option<u64>,
    },
    Committed(u64),
}

struct Free {
    key: Key,
    /// With the transaction's pessimistic lock, if it has one.
    head: Head,
    latest: Option<Version>,
    intent: Intent,
    value: Bytes,
}

/// What it finds on all of them.
#[derive(Default)]
struct Survey {
    free: Vec<Free>,
    /// The size of the values that a commit would move into the past.
    replaced_bytes: usize,
    prewritten: Vec<Key>,
    has_plain_locks: bool,
    promised_ts: u64,
    committed_at: Option<u64>,
}

impl Write for PrewriteRequest {
    type Reply = PrewriteResponse;

    fn keys(&self) -> impl Iterator<Item = &Bytes> {
        self.mutations.iter().map(|mutation| &mutation.key)
    }

    fn named_keys(&self) -> impl Iterator<Item = &Bytes> {
        [&self.primary_lock].into_iter().chain(&self.secondaries)
    }

    fn newest_timestamp(&self) -> u64 {
        self.reads_at().max(self.min_commit_ts.saturating_sub(1))
    }

    fn reads_at(&self) -> u64 {
        self.start_version.max(self.for_update_ts)
    }

    fn picks_commit_ts(&self) -> bool {
        self.use_async_commit || self.try_one_pc
    }

    fn adds_data(&self) -> bool {
        self.mutations.iter().any(|mutation| matches!(mutation.op(), Op::Put | Op::Insert))
    }

    fn evaluate(&self, writer: &mut Writer<'_>) -> Result<PrewriteResponse, Error> {
        writer.reader.check_safe_point(self.start_version)?;
        check_request(self)?;
        let survey = survey(self, &writer.reader)?;
        if let Some(commit_ts) = survey.committed_at {
            return Ok(reply(self, commit_ts));
        }
        let commit_ts = pick_commit_ts(self, &survey, writer.max_ts);
        // The earlier copy's outcome may have been unknown, so that nobody has heard of these.
        survey.prewritten.iter().for_each(|key| writer.report_lock(key, self.start_version));
        for Free { key, head, latest, intent, value } in survey.free {
            let pushed_to = head.lock.as_ref().map_or(0, |lock| lock.min_commit_ts);
            let async_commit = commit_ts.is_some();
            let is_listing = async_commit && !self.try_one_pc && key.user == self.primary_lock;
            let lock = Lock {
                intent: intent.into(),
                start_ts: self.start_version,
                primary: self.primary_lock.clone(),
                ttl_ms: self.lock_ttl.max(head.lock.as_ref().map_or(0, |lock| lock.ttl_ms)),
                value,
                for_update_ts: self.for_update_ts,
                min_commit_ts: commit_ts.unwrap_or(self.min_commit_ts.max(pushed_to)),
                txn_size: self.txn_size,
                async_commit,
                secondaries: if is_listing { self.secondaries.clone() } else { Vec::new() },
            };
            match commit_ts {
                Some(commit_ts) if self.try_one_pc => writer.commit(&key, head, latest, &lock, commit_ts)?,
                _ => writer.lock(&key, head, lock),
            }
            check_entry_size(writer)?;
        }
        Ok(reply(self, commit_ts.unwrap_or(0)))
    }
}

pub(crate) fn check_entry_size(writer: &Writer<'_>) -> Result<(), Error> {
    if writer.bytes > MAX_WRITE_BYTES {
        let cause = format!(
            "the write is too large: over {MAX_WRITE_BYTES} bytes as stored; send fewer keys at once"
        );
        return Err(Error::Invalid(cause));
    }
    Ok(())
}

fn check_request(request: &PrewriteRequest) -> Result<(), Error> {
    let (mutations, actions) = (request.mutations.len(), request.pessimistic_actions.len());
    // The Rust client divides its mutations among requests, but not its actions, which are all alike.
    if actions != 0 && actions < mutations {
        return Err(Error::Invalid(format!(
            "the prewrite has {mutations} keys but {actions} pessimistic actions"
        )));
    }
    match request.mutations.iter().map(|mutation| mutation.value.len()).max() {
        Some(size) if size > MAX_VALUE_BYTES => Err(too_large("value", size, MAX_VALUE_BYTES)),
        _ => Ok(()),
    }
}

/// Looks at every key even after an obstacle, since a later one may show that the transaction has committed.
fn survey(request: &PrewriteRequest, reader: &Reader<'_>) -> Result<Survey, Error> {
    let (mut survey, mut locks, mut refusal) = (Survey::default(), Vec::new(), None);
    for (index, mutation) in request.mutations.iter().enumerate() {
        match examine(request, index, mutation, reader) {
            Ok(Finding::Free(mut free)) => {
                survey.replaced_bytes +=
                    free.latest.iter().flat_map(|latest| &latest.value).map(Bytes::len).sum::<usize>();
                if !request.try_one_pc || survey.replaced_bytes > MAX_WRITE_BYTES / 2 {
                    free.latest = None;
                }
                survey.free.push(free);
            }
            Ok(Finding::Passed) => {}
            Ok(Finding::Prewritten { key, async_commit_ts }) => {
                survey.prewritten.push(key);
                survey.has_plain_locks |= async_commit_ts.is_none();
                survey.promised_ts = survey.promised_ts.max(async_commit_ts.unwrap_or(0));
            }
            Ok(Finding::Committed(commit_ts)) => {
                return Ok(Survey { committed_at: Some(commit_ts), ..Survey::default() });
            }
            Err(Error::Keys(errors)) if errors.iter().all(|error| error.locked.is_some()) => {
                locks.extend(errors.into_iter().take(LOCKS_REPORTED - locks.len()));
            }
            Err(error @ Error::Keys(_)) => refusal = refusal.or(Some(error)),
            Err(error) => return Err(error),
        }
    }
    refusal.or((!locks.is_empty()).then_some(Error::Keys(locks))).map_or(Ok(survey), Err)
}

fn examine(
    request: &PrewriteRequest,
    index: usize,
    mutation: &Mutation,
    reader: &Reader<'_>,
) -> Result<Finding, Error> {
    let (intent, must_be_new) = match Op::try_from(mutation.op) {
        Ok(Op::Put) => (Some(Intent::Put), false),
        Ok(Op::Del) => (Some(Intent::Delete), false),
        Ok(Op::Lock) => (Some(Intent::Guard), false),
        Ok(Op::Insert) => (Some(Intent::Put), true),
        Ok(Op::CheckNotExists) => (None, true),
        _ => return Err(Error::Invalid(format!("a prewrite cannot have operation {}", mutation.op))),
    };
    let (key, start_ts) = (Key::new(&mutation.key), request.start_version);
    let head = reader.head(&key)?;
    if let Some(lock) = lock_of(&head, start_ts).filter(|lock| lock.intent() != Intent::Pessimistic) {
        return Ok(Finding::Prewritten {
            key,
            async_commit_ts: lock.async_commit.then_some(lock.min_commit_ts),
        });
    }
    let latest = reader.latest(&key)?;
    if lock_of(&head, start_ts).is_none() {
        let fate = reader.fate(&key, &head, latest.as_ref(), start_ts)?;
        if let Some(Fate::Committed(commit_ts)) = fate {
            return Ok(Finding::Committed(commit_ts));
        }
        let action = request.pessimistic_actions.get(index).copied().unwrap_or_default();
        let seen_ts = match PessimisticAction::try_from(action) {
            Ok(PessimisticAction::DoPessimisticCheck) => return Err(pessimistic_lock_lost(start_ts, &key)),
            Ok(PessimisticAction::SkipPessimisticCheck) => start_ts.max(request.for_update_ts),
            Ok(PessimisticAction::DoConstraintCheck) | Err(_) => start_ts,
        };
        let claim =
            Claim { start_ts, primary: &request.primary_lock, seen_ts, reason: ConflictReason::Optimistic };
        claim.check(&key, &head, latest.as_ref(), fate)?;
    }
    if must_be_new && latest.as_ref().is_some_and(|latest| latest.value.is_some()) {
        return Err(already_exists(&key.user));
    }
    let value = if intent == Some(Intent::Put) { mutation.value.clone() } else { Bytes::new() };
    Ok(intent.map_or(Finding::Passed, |intent| Finding::Free(Free { key, head, latest, intent, value })))
}

fn pessimistic_lock_lost(start_ts: u64, key: &Key) -> Error {
    abort(format!(
        "PessimisticLockNotFound: transaction {start_ts} no longer has its lock on key \"{}\"; it may have expired",
        key.user.escape_ascii()
    ))
}

/// `None` leaves the transaction to commit in two phases.
fn pick_commit_ts(request: &PrewriteRequest, survey: &Survey, max_ts: u64) -> Option<u64> {
    let has_locks = !survey.prewritten.is_empty();
    let is_past_one_phase = has_locks || survey.replaced_bytes > MAX_WRITE_BYTES / 2;
    if !request.picks_commit_ts() || survey.has_plain_locks || (request.try_one_pc && is_past_one_phase) {
        return None;
    }
    // Whoever resolves the transaction works its timestamp out from the locks, so the reply must match them.
    if has_locks && survey.free.is_empty() {
        return Some(survey.promised_ts);
    }
    let held = survey.free.iter().flat_map(|free| &free.head.lock);
    let floor =
        held.map(|lock| lock.min_commit_ts.max(lock.for_update_ts.saturating_add(1))).max().unwrap_or(0);
    let commit_ts =
        max_ts.max(request.newest_timestamp()).saturating_add(1).max(floor).max(survey.promised_ts);
    (request.max_commit_ts == 0 || commit_ts <= request.max_commit_ts).then_some(commit_ts)
}

fn reply(request: &PrewriteRequest, commit_ts: u64) -> PrewriteResponse {
    let mut reply = PrewriteResponse::default();
    if request.try_one_pc {
        reply.one_pc_commit_ts = commit_ts;
    } else if request.use_async_commit {
        reply.min_commit_ts = commit_ts;
    }
    reply
}
