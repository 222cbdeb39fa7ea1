//! Takes a span's keys out of the database as files.
//!
//! *Linked files* are last-level files that lie wholly inside the span, and are used as they are. The
//! *patch* is new files with the newest version, put or delete, of the span's keys in all other files.
//! With no linked files, the patch is a plain scan of the span.

mod checkpoint;
mod excerpt;
mod merge;
mod writer;

pub(crate) use self::checkpoint::overlaps;
pub use self::checkpoint::{Checkpoint, Export};
pub use self::excerpt::Excerpt;
pub use self::merge::Merge;
pub use self::writer::{PATCH_FILE_BYTES, PatchSink, PatchWriter};
