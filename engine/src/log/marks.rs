//! How much of the shared log is known to have been synced, kept in a file beside it.
//!
//! A log alone cannot tell a torn last write, which was never acknowledged, from damage to what was.
//! Nor does it show that its first or last file is gone.
//!
//! # Invariants
//! 1. The marks never claim more than the log has. They are written after its sync, and may lag.
//! 2. They give up their claim to a file, durably, before the file goes.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::UNIX_EPOCH;

use parking_lot::Mutex;

use crate::{Error, Folder, IoContext, Result};

const NAME: &str = "MARKS";
const WAIVER: &str = "UNMARKED";
const NUMBERS: usize = 7;
/// Within one sector, so that a write of it is not torn.
const BYTES: usize = 8 * NUMBERS + 4;

/// raft-engine appends to one series of files, and moves old records to a second.
const SUFFIXES: [&str; 2] = ["raftlog", "rewrite"];

#[derive(Clone, Copy)]
pub(super) struct FileId {
    series: usize,
    number: u64,
}

impl FileId {
    /// `None` for a file that holds none of the log.
    pub fn of(path: &Path) -> Option<Self> {
        let (number, suffix) = path.file_name()?.to_str()?.split_once('.')?;
        Some(Self {
            series: SUFFIXES.iter().position(|known| *known == suffix)?,
            number: number.parse().ok()?,
        })
    }

    pub fn name(self) -> String {
        format!("{:016}.{}", self.number, SUFFIXES[self.series])
    }
}

/// The files from `first` to `last` must exist, and `last` has this many synced bytes.
#[derive(Clone, Copy, Default)]
struct Series {
    first: u64,
    last: u64,
    last_bytes: u64,
}

#[derive(Clone, Copy, Default)]
struct Contents {
    series: [Series; 2],
    age: u64,
}

impl Contents {
    fn encode(&self) -> [u8; BYTES] {
        let [a, b] = self.series;
        let mut bytes = [0; BYTES];
        let (body, checksum) = bytes.split_at_mut(8 * NUMBERS);
        let numbers = [a.first, a.last, a.last_bytes, b.first, b.last, b.last_bytes, self.age];
        body.copy_from_slice(numbers.map(u64::to_be_bytes).as_flattened());
        checksum.copy_from_slice(&crc32fast::hash(body).to_be_bytes());
        bytes
    }

    fn decode(bytes: &[u8; BYTES]) -> Option<Self> {
        let (body, checksum) = bytes.split_at(8 * NUMBERS);
        let number = |position: usize| u64::from_be_bytes(body.as_chunks().0[position]);
        let series = |at| Series { first: number(at), last: number(at + 1), last_bytes: number(at + 2) };
        (crc32fast::hash(body).to_be_bytes() == checksum)
            .then(|| Self { series: [series(0), series(3)], age: number(6) })
    }
}

pub(super) struct Marks {
    file: File,
    contents: Mutex<Contents>,
}

impl Marks {
    pub fn open(dir: &Path, has_log: bool) -> Result<Self> {
        let (path, waiver) = (dir.join(NAME), dir.join(WAIVER));
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(&path)
            .cannot("open", &path)?;
        let mut bytes = [0; BYTES];
        if let Some(contents) = file.read_exact_at(&mut bytes, 0).ok().and_then(|()| Contents::decode(&bytes))
        {
            return Ok(Self { file, contents: Mutex::new(contents) });
        }
        if has_log && fs::remove_file(&waiver).is_err() {
            let cause = format!(
                "it is missing or unreadable, so the log cannot be vouched for (if the node has the last copy \
                 of a range, create {waiver:?} to take the log as it is)"
            );
            return Err(Error::damaged(format!("file {path:?}"), cause));
        }
        // Above the age of any earlier marks, which grew by one a second.
        let age = UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        let marks = Self { file, contents: Mutex::new(Contents { age, ..Contents::default() }) };
        marks.grow_older().cannot("write", &path)?;
        Folder::sync(dir).map(|()| marks)
    }

    pub fn required_files(&self) -> impl Iterator<Item = FileId> + use<> {
        let claims = self.contents.lock().series.into_iter().enumerate().filter(|(_, claim)| claim.last > 0);
        claims.flat_map(|(series, claim)| {
            (claim.first..=claim.last).map(move |number| FileId { series, number })
        })
    }

    /// `None` for a file that was complete, and so synced to its end.
    pub fn synced_bytes(&self, file: FileId) -> Option<u64> {
        let claim = self.contents.lock().series[file.series];
        if (claim.first..claim.last).contains(&file.number) {
            return None;
        }
        Some(if file.number == claim.last { claim.last_bytes } else { 0 })
    }

    pub fn note_synced(&self, file: FileId, bytes: u64) -> io::Result<()> {
        self.change(|contents| {
            let claim = &mut contents.series[file.series];
            if claim.first == 0 {
                claim.first = file.number;
            }
            (claim.last, claim.last_bytes) = (claim.last, claim.last_bytes).max((file.number, bytes));
        })
    }

    /// Files go oldest first, so this gives up the earlier ones too.
    pub fn give_up(&self, file: FileId) -> io::Result<()> {
        self.change(|contents| {
            let claim = &mut contents.series[file.series];
            claim.first = claim.first.max(file.number.saturating_add(1));
        })?;
        self.file.sync_data()
    }

    /// Makes the marks durable, and returns a count of these calls that no crash takes back.
    pub fn grow_older(&self) -> io::Result<u64> {
        let age = self.change(|contents| {
            contents.age = contents.age.saturating_add(1);
            contents.age
        })?;
        self.file.sync_data().map(|()| age)
    }

    fn change<T>(&self, change: impl FnOnce(&mut Contents) -> T) -> io::Result<T> {
        let mut contents = self.contents.lock();
        let outcome = change(&mut contents);
        self.file.write_all_at(&contents.encode(), 0).map(|()| outcome)
    }
}
