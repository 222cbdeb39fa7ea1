//! Multi-version data and Percolator's commands, as functions from a view of the data to a reply and the
//! mutations to log. Nothing here does I/O, waits or reads a clock.
//!
//! The commands are the protocol's own requests. Each is a [`Read`] or a [`Write`].
//!
//! # What the caller owes
//! 1. The view shows every acknowledged write.
//! 2. No other write to a command's keys runs from its evaluation until its mutations are applied, all at once.
//! 3. `max_ts` is at or above the version of every read that may miss the write.
//! 4. The view has lost no garbage above the reader's safe point, also by the time that the command ends.
//!
//! In return every write may be repeated, at any later time, without a second effect.

mod clearing;
mod commit;
mod error;
mod locks;
mod pessimistic;
mod prewrite;
mod reader;
mod reads;
pub mod records;
mod scan;
mod status;
mod view;
mod writer;

use bytes::Bytes;
use flotilla_proto::Span;
pub use flotilla_proto::txn_keys::Space;

pub use crate::clearing::Clearing;
pub use crate::error::Error;
pub use crate::locks::{LockEntry, all_locks, decisions};
pub use crate::reader::{Reader, check_key};
pub use crate::scan::scanned_span;
pub use crate::view::{View, Visitor, apply};
pub use crate::writer::{Changes, Writer};

/// The version at which a read asks for whatever is newest.
pub const NEWEST: u64 = u64::MAX;

pub trait Read {
    type Reply;

    /// `range` is the span of the range that serves the read. Scans stop at its bounds.
    fn read(&self, reader: &Reader<'_>, range: &Span) -> Result<Self::Reply, Error>;
}

pub trait Write {
    type Reply;

    /// The user's keys that the command reads or writes.
    fn keys(&self) -> impl Iterator<Item = &Bytes>;

    /// The keys that its locks name. A lock that names an impossible one could never be resolved.
    fn named_keys(&self) -> impl Iterator<Item = &Bytes> {
        std::iter::empty()
    }

    /// The highest timestamp that the command may store. One from the future would block its keys.
    fn newest_timestamp(&self) -> u64;

    /// The version at which the command finds out what its keys hold, which counts as a read.
    fn reads_at(&self) -> u64 {
        0
    }

    /// Whether the command works out a commit timestamp from `max_ts`.
    fn picks_commit_ts(&self) -> bool {
        false
    }

    /// Whether the command can be refused for want of disk space. Ending a transaction or deleting cannot.
    fn adds_data(&self) -> bool {
        false
    }

    /// After an error, the writer's changes must be dropped.
    fn evaluate(&self, writer: &mut Writer<'_>) -> Result<Self::Reply, Error>;

    /// Narrows the command to the keys in [`Changes::unfinished`], for it to be evaluated again.
    fn resume(&mut self, _unfinished: Vec<Bytes>) {}
}
