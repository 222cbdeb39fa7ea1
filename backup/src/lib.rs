//! Backup and restore. [`take`] and [`restore`] run in the command, and [`serve`] on a range's leader.
//!
//! A backup covers the key space with *parts*, each a stack of *layers* of files. The first layers are cut
//! as a snapshot is. Each later backup adds one with the records that differ. It finds them by content, so
//! it does not matter how the ranges have been compacted, split, merged or moved meanwhile.
//!
//! # Invariants
//! 1. A transactional key is stored as the one version that the backup's timestamp sees. Every commit
//!    at or below it is in the data before copying starts, and the safe point is still not above it afterwards.
//! 2. All parts of a range come from one image of it.
//! 3. A file is synced before a manifest names it, and is deleted only after a manifest without it is durable.

mod error;
mod folder;
mod job;
mod manifest;
mod records;
mod restore;
mod serve;
mod take;

use flotilla_proto::{Span, Table};

pub use crate::error::Error;
pub use crate::records::check_restorable;
pub use crate::restore::{Restored, restore};
pub use crate::serve::{Asker, Conversation, CopyOrder, Pieces, serve};
pub use crate::take::{Taken, take};

/// How long one request to hold the safe point lasts.
pub const HOLD: std::time::Duration = std::time::Duration::from_secs(300);

type Result<T, E = Error> = std::result::Result<T, E>;

/// The stored keys that a backup covers.
pub fn user_keys() -> Span {
    Span { start: Table::Raw.whole().start, end: Table::Txn.whole().end }
}
