//! Whether the disk has room for a snapshot, counting those already on their way.

use std::sync::atomic::{AtomicU64, Ordering};

use flotilla_proto::units::rounded_size;
use tonic::Status;

use super::stage::disk_failure;
use crate::Folders;

#[derive(Default)]
pub(super) struct Room {
    promised: AtomicU64,
}

/// Room set aside for bytes that have not been written yet.
pub(super) struct Promise<'a> {
    room: &'a Room,
    bytes: u64,
}

impl Room {
    pub fn promise(&self, folders: &Folders, bytes: u64) -> Result<Promise<'_>, Status> {
        let dir = folders.root();
        let spare = folders.engine.folder.reserve.spare_bytes().map_err(disk_failure)?;
        let within_spare =
            |promised: u64| promised.checked_add(bytes).filter(|total| *total <= spare && spare > 0);
        match self.promised.fetch_update(Ordering::Relaxed, Ordering::Relaxed, within_spare) {
            Ok(_) => Ok(Promise { room: self, bytes }),
            Err(promised) => Err(Status::resource_exhausted(format!(
                "the receiver has no room: the snapshot needs {}, and {dir:?} has {} to spare; free space there or choose another node",
                rounded_size(bytes),
                rounded_size(spare.saturating_sub(promised)),
            ))),
        }
    }
}

impl Promise<'_> {
    /// Returns whether the promise covered the bytes.
    pub fn spend(&mut self, bytes: u64) -> bool {
        let covered = bytes.min(self.bytes);
        self.bytes -= covered;
        self.room.promised.fetch_sub(covered, Ordering::Relaxed);
        covered == bytes
    }
}

impl Drop for Promise<'_> {
    fn drop(&mut self) {
        self.spend(self.bytes);
    }
}
