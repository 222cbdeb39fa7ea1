//! The client's side of a transaction, on any [`Cluster`]: a simulated one, or real nodes under test.
//!
//! Tests cannot use `tikv-client` for this. It runs only on sockets and a real clock, and does not safely
//! finish an async commit whose client has died. Applications should use a TiKV client: this one sends
//! to one range at a time, and does not keep the locks of a long transaction alive.
//!
//! Any future here may be dropped at any point, as if the client had died.

mod calls;
mod resolve;
mod snapshot;
mod transaction;

use bytes::Bytes;
use flotilla_proto::tikv::kvrpcpb::{KeyError, TxnContext};

pub use crate::calls::{Reply, Request};
pub use crate::resolve::force_end;
pub use crate::snapshot::Snapshot;
pub use crate::transaction::{Commit, Locking, Options, Transaction};

/// After either, a commit may or may not have taken effect.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    NoAnswer(String),
    /// A sound cluster does not say this to a sound client, whatever the faults.
    #[error("unexpected answer: {0}")]
    Unexpected(String),
}

impl From<Box<KeyError>> for Error {
    fn from(error: Box<KeyError>) -> Self {
        Self::Unexpected(format!("{error:?}"))
    }
}

/// What became of a transaction. It never changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Committed(u64),
    RolledBack,
}

/// Callers wait for ever unless one of these fails, or they are dropped.
pub trait Cluster {
    /// How to reach a range's leader.
    type Link;

    /// Above every one that was handed out before the call.
    fn timestamp(&self) -> impl Future<Output = Result<u64, Error>>;

    /// The route's bounds hold the key, but may be out of date.
    fn locate(&self, key: &Bytes) -> impl Future<Output = Result<Route<Self::Link>, Error>>;

    /// Makes one attempt.
    fn send(&self, link: Self::Link, request: Request) -> impl Future<Output = Result<Answer, Error>>;

    /// Gives a transaction that is in the way time to end.
    fn pause(&self) -> impl Future<Output = ()>;
}

pub struct Route<L> {
    pub link: L,
    pub context: TxnContext,
    /// An empty bound is no bound.
    pub start: Bytes,
    pub end: Bytes,
}

impl<L> Route<L> {
    pub fn holds(&self, key: &Bytes) -> bool {
        self.start <= key && (self.end.is_empty() || *key < self.end)
    }
}

#[derive(Clone, Debug)]
pub enum Answer {
    Done(Reply),
    Refused(Box<KeyError>),
    /// The route was wrong, or the outcome is unknown. Every request is safe to repeat.
    Again,
}
