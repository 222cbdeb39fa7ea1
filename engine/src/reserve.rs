//! Keeps a node alive on a disk that fills up.
//!
//! A file holds the reserve while there is room. When less than that again is free, the file is
//! deleted, and its space pays for restarts, deletes and the compactions that deletes need.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use rustix::fs::FallocateFlags;

use crate::{IoContext, Result};

/// By default the reserve is a fiftieth of the disk, within these.
const USUAL_BYTES: (u64, u64) = (32 << 20, 512 << 20);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Room {
    /// The reserve is nearly spent too.
    Exhausted,
    /// The node lives on its reserve.
    Full,
    Ample,
}

#[derive(Clone, Copy, Debug)]
pub struct Space {
    pub free: u64,
    pub size: u64,
}

impl Space {
    pub(crate) fn of(dir: &Path) -> Result<Self> {
        let disk = rustix::fs::statvfs(dir).map_err(io::Error::from).cannot("measure", dir)?;
        let [free, size] = [disk.f_bavail, disk.f_blocks].map(|blocks| blocks.saturating_mul(disk.f_frsize));
        Ok(Self { free, size })
    }
}

pub struct Reserve {
    dir: PathBuf,
    file: PathBuf,
    bytes: u64,
}

impl Reserve {
    pub const LEAST_BYTES: u64 = 8 << 20;

    /// Gives the reserve up at once if the disk is full, since opening the stores writes to it.
    pub(crate) fn open(dir: &Path, bytes: Option<u64>) -> Result<Self> {
        let space = Space::of(dir)?;
        let bytes = bytes.unwrap_or((space.size / 50).clamp(USUAL_BYTES.0, USUAL_BYTES.1));
        let reserve = Self { dir: dir.to_owned(), file: dir.join("RESERVE"), bytes };
        if space.free < bytes || !reserve.is_held() {
            reserve.release()?;
        }
        Ok(reserve)
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// What is in memory must still be flushed when the disk is full.
    pub(crate) fn largest_memtable(&self) -> usize {
        (self.bytes / 3) as usize
    }

    /// Enough to take the reserve back and not be full again at once.
    pub fn bytes_to_recover(&self) -> u64 {
        (self.bytes / 2).saturating_mul(5)
    }

    pub fn space(&self) -> Result<Space> {
        Space::of(&self.dir)
    }

    /// What may still be written before the disk counts as full.
    pub fn spare_bytes(&self) -> Result<u64> {
        let kept = if self.is_held() { self.bytes } else { self.bytes_to_recover() };
        Ok(self.space()?.free.saturating_sub(kept))
    }

    pub(crate) fn room_for_compactions(&self) -> Result<u64> {
        Ok(self.space()?.free.saturating_sub(self.bytes / 4))
    }

    /// Takes or gives up the reserve, as the free space asks.
    pub(crate) fn adjust(&self) -> Result<Room> {
        if self.spare_bytes()? > 0 && (self.is_held() || self.take().is_ok()) {
            return Ok(Room::Ample);
        }
        self.release()?;
        Ok(if self.space()?.free < self.bytes / 2 { Room::Exhausted } else { Room::Full })
    }

    fn is_held(&self) -> bool {
        fs::metadata(&self.file).is_ok_and(|file| file.len() == self.bytes)
    }

    fn take(&self) -> io::Result<()> {
        let mut file = File::create(&self.file)?;
        match rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, self.bytes) {
            Err(rustix::io::Errno::OPNOTSUPP) => {
                // Random, as a file system that cannot allocate may well compress.
                let block: Vec<_> = std::iter::repeat_with(|| fastrand::u8(..)).take(1 << 20).collect();
                (0..self.bytes >> 20).try_for_each(|_| file.write_all(&block))?;
                file.set_len(self.bytes)
            }
            allocated => Ok(allocated?),
        }
    }

    fn release(&self) -> Result<()> {
        match fs::remove_file(&self.file) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed.cannot("delete", &self.file),
        }
    }
}
