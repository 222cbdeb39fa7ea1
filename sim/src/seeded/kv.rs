//! A model of how the server serves a get, a put, a delete and a compare-and-swap.
//!
//! In the history a read lasts from asking for its permit, and a write from its proposal, until the
//! node has the answer. Adding the way to and from the client could only excuse more.

use std::time::Duration;

use bytes::Bytes;
use flotilla_proto::storage::Mutation;
use flotilla_proto::storage::mutation::Action;
use flotilla_proto::{Descriptor, RangeId, Table};
use flotilla_raftstore::{Command, Input, Permit, Refusal, WriteError};
use tokio::sync::{RwLock, Semaphore};

use super::Context;
use crate::Event;
use crate::checks::Operation;
use crate::cluster::slot;

pub(super) const KEYS: usize = 12;

/// For one key on one node.
pub(super) struct Guards {
    /// The cost of checking a history doubles with each request that runs beside the others.
    admission: Semaphore,
    /// Plain writes share it. A conditional one has it alone, from its read until it is applied.
    latch: RwLock<()>,
}

impl Default for Guards {
    fn default() -> Self {
        Self { admission: Semaphore::new(4), latch: RwLock::default() }
    }
}

/// Every other letter, so that a split falls on a key or between two.
pub(super) fn stored_key(key: usize) -> Bytes {
    Table::Raw.stored_key(&[b'b' + 2 * key as u8])
}

#[derive(Clone, Copy)]
pub(super) enum Request {
    Get,
    Write(Option<u64>),
    Swap { from: Option<u64>, to: u64 },
}

/// The range that a client takes a key to be in.
#[derive(Clone, Copy)]
pub(super) struct Route {
    pub range: RangeId,
    pub bounds_version: u64,
}

impl Route {
    pub fn to(range: &Descriptor) -> Self {
        Self { range: range.id, bounds_version: range.bounds_version }
    }

    fn check(self, range: &Descriptor, key: usize) -> Result<(), Refusal> {
        let is_right = range.bounds_version == self.bounds_version && range.span.contains(&stored_key(key));
        if is_right { Ok(()) } else { Err(Refusal::Changed(range.clone().into())) }
    }
}

impl Context {
    /// Returns the value that the key was left with.
    pub async fn serve(&self, route: Route, key: usize, request: Request) -> Result<Option<u64>, WriteError> {
        let Guards { admission, latch } = &self.guards[slot(self.node())][key];
        let _admitted = admission.try_acquire().map_err(|_| Refusal::NotYet("the key is busy".into()))?;
        match request {
            Request::Get => Ok(self.read(route, key).await?.0),
            Request::Write(value) => {
                self.check_lead(route, key)?;
                let _latch = self.watch(Duration::MAX, || latch.try_read().ok()).await;
                self.write(route, key, Operation::Write(value), None).await?;
                self.note(if value.is_some() { Event::Put } else { Event::Delete });
                Ok(value)
            }
            Request::Swap { from, to } => {
                let _latch = self.watch(Duration::MAX, || latch.try_write().ok()).await;
                let (found, permit) = self.read(route, key).await?;
                if found != from {
                    self.note(Event::Mismatch);
                    return Ok(found);
                }
                let leads = || self.sim().standing(self.node(), route.range).is_some_and(|seen| seen.leading);
                self.lose_the_processor_until(0.1, || !permit.still_holds() && leads()).await;
                self.write(route, key, Operation::Swap { from, to }, Some(&permit)).await?;
                self.note(Event::Swap);
                Ok(Some(to))
            }
        }
    }

    fn check_lead(&self, route: Route, key: usize) -> Result<(), Refusal> {
        let standing = self.sim().standing(self.node(), route.range).ok_or(Refusal::NoReplica)?;
        if !standing.leading {
            self.sim().submit(self.node(), Input::Wake(route.range));
            return Err(Refusal::NotLeader(standing.leader));
        }
        route.check(&standing.descriptor, key)
    }

    async fn read(&self, route: Route, key: usize) -> Result<(Option<u64>, Permit), Refusal> {
        let called = self.history.borrow_mut().now();
        let (permit, is_leased) = self.read_permit(route.range).await?;
        route.check(permit.descriptor(), key)?;
        self.lose_the_processor().await;
        self.lose_the_processor_until(0.01, || self.sim().state(self.node(), route.range).is_none()).await;
        let stored = self.sim().node(self.node()).disk.data.borrow().keys.get(&stored_key(key)).cloned();
        self.lose_the_processor().await;
        if !permit.still_holds() {
            self.note(Event::VoidedRead);
            return Err(Refusal::NotLeader(None));
        }
        self.note(if is_leased { Event::LeaseRead } else { Event::IndexRead });
        let decode = |value: Bytes| u64::from_be_bytes(value[..].try_into().expect("values are numbers"));
        let found = stored.map(decode);
        self.history.borrow_mut().complete(called, key, Operation::Read(found));
        Ok((found, permit))
    }

    async fn write(
        &self,

        route: Route,
        key: usize,
        operation: Operation,
        after: Option<&Permit>,
    ) -> Result<(), WriteError> {
        let put = |value: u64| Action::Put(Bytes::copy_from_slice(&value.to_be_bytes()));
        let action = operation.writes().map_or(Action::Delete(true), put);
        let command = Command::write(
            route.bounds_version,
            vec![Mutation { key: stored_key(key), action: Some(action) }],
        );
        self.lose_the_processor().await;
        let called = self.history.borrow_mut().attempt(key, operation);
        let outcome = self.propose(route.range, command.expect("the command is well-formed"), after).await;
        match outcome {
            Err(WriteError::NotDone(_)) => self.history.borrow_mut().refuse(called),
            Err(WriteError::Unknown) => self.note(Event::UnknownOutcome),
            Ok(()) => self.history.borrow_mut().complete(called, key, operation),
        }
        outcome
    }

    /// A request's thread can stall between any two of its steps.
    pub async fn lose_the_processor(&self) {
        if self.chance(0.02) {
            self.sleep_ms(1..=2000).await;
        }
    }

    /// The worst such stall lasts until the world has changed in one certain way.
    async fn lose_the_processor_until(&self, chance: f64, has_changed: impl Fn() -> bool) {
        if self.chance(chance) {
            self.watch(Duration::from_secs(6), || has_changed().then_some(())).await;
        }
    }

    pub fn note(&self, event: Event) {
        self.sim().note(event, self.node());
    }
}
