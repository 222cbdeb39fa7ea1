//! Writes of raw keys. Conditions and expiry times are worked out here, on the leader, and the
//! log carries only the resulting mutations.
//!
//! These futures must be run to their end: a latch has to be held until its write is answered.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use flotilla_engine::Direction;
use flotilla_engine::raw_value::RawValue;
use flotilla_proto::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES, MAX_WRITE_BYTES};
use flotilla_proto::storage::Mutation;
use flotilla_proto::storage::mutation::Action;
use flotilla_proto::{Descriptor, RangeId, Span};
use flotilla_raftstore::{Command, Input, Proposal, Refusal, WriteError};
use tokio::sync::OwnedRwLockReadGuard;

use super::raw_reads::check_count;
use super::{Failure, RawLayout, Route, Scan, too_large};
use crate::node::Node;

const MAX_TTL_SECONDS: u64 = 1000 * 365 * 24 * 3600;
/// With the longest keys, this many still make one write.
const KEYS_DELETED_AT_ONCE: usize = MAX_WRITE_BYTES / MAX_KEY_BYTES;

pub(crate) struct Put<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    /// Zero for none.
    pub ttl_seconds: u64,
}

pub(crate) struct Swap {
    pub swapped: bool,
    pub previous: Option<Bytes>,
}

/// A write that has been checked and holds its latch.
pub(crate) struct ReadyWrite {
    range: RangeId,
    command: Command,
    latch: OwnedRwLockReadGuard<()>,
}

impl ReadyWrite {
    /// The proposal holds the latch, so nobody need wait for its end.
    pub fn into_proposal(self, done: impl FnOnce(Result<(), WriteError>) + Send + 'static) -> Proposal {
        let Self { range, command, latch } = self;
        let reply = move |outcome| {
            drop(latch);
            done(outcome);
        };
        Proposal::new(range, command, Box::new(reply))
    }
}

impl Put<'_> {
    fn mutation(&self, layout: RawLayout) -> Result<Mutation, Failure> {
        let key = layout.stored_key(self.key)?;
        if self.value.len() > MAX_VALUE_BYTES {
            return Err(too_large("value", self.value.len(), MAX_VALUE_BYTES));
        }
        if self.ttl_seconds > MAX_TTL_SECONDS {
            return Err(Failure::Invalid("the TTL is too large: over 1000 years; give 0 for none".into()));
        }
        let expires_at =
            (self.ttl_seconds > 0).then(|| SystemTime::now() + Duration::from_secs(self.ttl_seconds));
        Ok(Mutation { key, action: Some(Action::Put(RawValue { value: self.value, expires_at }.encode())) })
    }
}

impl Node {
    /// `None` if the put would have to wait, or fails. Then [`Self::raw_put`] serves or explains it.
    pub fn ready_put(&self, route: Route, put: Put<'_>) -> Option<ReadyWrite> {
        let (mutation, standing) = (put.mutation(route.layout).ok()?, self.standing(route.range).ok()?);
        route.check(&standing.descriptor, [&mutation.key]).ok().filter(|()| standing.leading)?;
        self.check_room(&standing.descriptor).ok()?;
        let latch = self.guards.try_latch_shared(&mutation.key)?;
        self.load.note(route.range, &mutation.key);
        let command = Command::write(route.bounds_version, vec![mutation]).ok()?;
        Some(ReadyWrite { range: route.range, command, latch })
    }

    pub async fn raw_put(&self, route: Route, puts: &[Put<'_>]) -> Result<(), Failure> {
        let mutations = puts.iter().map(|put| put.mutation(route.layout)).collect::<Result<_, _>>()?;
        self.write_keys(route, mutations, puts.iter().map(|put| put.key.len() + put.value.len()).sum()).await
    }

    pub async fn raw_delete(&self, route: Route, keys: &[Bytes]) -> Result<(), Failure> {
        let delete = |key: &Bytes| {
            Ok(Mutation { key: route.layout.stored_key(key)?, action: Some(Action::Delete(true)) })
        };
        let mutations = keys.iter().map(delete).collect::<Result<_, Failure>>()?;
        self.write_keys(route, mutations, keys.iter().map(Bytes::len).sum()).await
    }

    /// An empty `end` is unbounded.
    pub async fn raw_delete_range(&self, route: Route, start: &[u8], end: &[u8]) -> Result<(), Failure> {
        // One byte more, so that a bound can lie just past the longest key.
        let (longest, span) = (start.len().max(end.len()), route.layout.span(start, end));
        if longest > MAX_KEY_BYTES + 1 {
            return Err(too_large("key", longest, MAX_KEY_BYTES));
        }
        if span.is_empty() {
            return Ok(());
        }
        if route.layout == RawLayout::V2 {
            return self.delete_key_by_key(route, span).await;
        }
        let mutation = Mutation { key: span.start, action: Some(Action::DeleteUntil(span.end)) };
        self.write(route, vec![mutation], self.guards.all_slots()).await
    }

    /// Spares the records of transactions that lie between the keys. A failure may leave a part deleted.
    async fn delete_key_by_key(&self, route: Route, mut span: Span) -> Result<(), Failure> {
        let permit = self.through_election(|| self.read_permit(route.range)).await?;
        route.check(permit.descriptor(), [&span.start])?;
        check_end(permit.descriptor(), &span.end)?;
        loop {
            let (spans, direction) = (vec![span.clone()], Direction::Forward);
            let scan = Scan { spans, limit: KEYS_DELETED_AT_ONCE, direction, keys_only: true };
            let keys: Vec<_> = self.raw_scan(route, scan).await?.into_iter().map(|(key, _)| key).collect();
            let Some(last) = keys.last() else { return Ok(()) };
            self.raw_delete(route, &keys).await?;
            span.start = route.layout.span(&[last, &b"\0"[..]].concat(), b"").start;
        }
    }

    pub async fn raw_compare_and_swap(
        &self,
        route: Route,
        expected: Option<Bytes>,
        put: Put<'_>,
    ) -> Result<Swap, Failure> {
        let mutation = put.mutation(route.layout)?;
        let attempt = || async {
            let _latch = self.guards.latch_alone(&mutation.key).await;
            let (found, permit) = self.get_under_permit(route, &mutation.key).await?;
            let previous = found.map(|found| found.value);
            let swapped = previous == expected;
            if swapped {
                self.check_room(permit.descriptor())?;
                let command = Command::write(route.bounds_version, vec![mutation.clone()])?;
                self.propose(|reply| Proposal::new(route.range, command, reply).after_read(&permit)).await?;
            }
            Ok(Swap { swapped, previous })
        };
        self.through_election(attempt).await
    }

    async fn write_keys(&self, route: Route, mutations: Vec<Mutation>, bytes: usize) -> Result<(), Failure> {
        check_count(mutations.len())?;
        if bytes > MAX_WRITE_BYTES {
            return Err(too_large("batch", bytes, MAX_WRITE_BYTES));
        }
        let slots = self.guards.slots(mutations.iter().map(|mutation| &mutation.key));
        self.write(route, mutations, slots).await
    }

    async fn write(&self, route: Route, mutations: Vec<Mutation>, slots: Vec<usize>) -> Result<(), Failure> {
        let attempt = || async {
            let standing = self.standing(route.range)?;
            if !standing.leading {
                // It may be asleep, and the client may be here because the leader is out of reach.
                self.store.submit(Input::Wake(route.range));
                return Err(Refusal::NotLeader(standing.leader).into());
            }
            route.check(&standing.descriptor, mutations.iter().map(|mutation| &mutation.key))?;
            if let [Mutation { action: Some(Action::DeleteUntil(end)), .. }] = &mutations[..] {
                check_end(&standing.descriptor, end)?;
            }
            if mutations.iter().any(|mutation| matches!(mutation.action, Some(Action::Put(_)))) {
                self.check_room(&standing.descriptor)?;
            }
            fastrand::choice(&mutations).inspect(|mutation| self.load.note(route.range, &mutation.key));
            let command = Command::write(route.bounds_version, mutations.clone())?;
            let _latches = self.guards.latch_shared(&slots).await;
            self.propose(|reply| Proposal::new(route.range, command, reply)).await
        };
        self.through_election(attempt).await
    }
}

fn check_end(range: &Arc<Descriptor>, end: &Bytes) -> Result<(), Failure> {
    if *end > range.span.end {
        return Err(Failure::OutsideRange { stored_key: end.clone(), range: range.clone() });
    }
    Ok(())
}
