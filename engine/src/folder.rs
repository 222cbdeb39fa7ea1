//! A node's folder: its layout, its lock and its format version.

use std::fs::{self, File, TryLockError};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use crate::{Error, IoContext, Reserve, Result};

/// Covers everything in the folder: both stores, their records and staged snapshots.
const FORMAT: u32 = 1;
const FORMAT_PREFIX: &str = "flotilla ";

const DATA: &str = "data";
const WAL: &str = "wal";
const SNAPSHOTS: &str = "snapshots";
const CONDEMNED: &str = "CONDEMNED";

pub struct Folder {
    root: PathBuf,
    pub reserve: Reserve,
    _lock: File,
}

impl Folder {
    pub(crate) fn open(root: &Path, reserve_bytes: Option<u64>) -> Result<Self> {
        fs::create_dir_all(root).cannot("create", root)?;
        let _lock = lock(root)?;
        if let Ok(reason) = fs::read(root.join(CONDEMNED)) {
            return Err(Error::Condemned {
                dir: root.to_owned(),
                reason: String::from_utf8_lossy(&reason).into(),
            });
        }
        // Nothing is changed in a folder that this build does not understand.
        Self::check_format(root)?;
        let folder = Self { root: root.to_owned(), reserve: Reserve::open(root, reserve_bytes)?, _lock };
        for dir in [folder.data(), folder.wal(), folder.snapshots()] {
            fs::create_dir_all(&dir).cannot("create", &dir)?;
        }
        Self::sync(root)?;
        Ok(folder)
    }

    /// Keeps the folder from ever being opened again, and returns the error that says so.
    pub fn condemn(&self, reason: &str) -> Error {
        let file = self.root.join(CONDEMNED);
        let written = fs::write(&file, reason).cannot("write", &file);
        if let Err(error) = written.and_then(|()| Self::sync(&file)).and_then(|()| Self::sync(&self.root)) {
            tracing::warn!("{error}");
        }
        Error::Condemned { dir: self.root.clone(), reason: reason.to_owned() }
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub(crate) fn data(&self) -> PathBuf {
        self.root.join(DATA)
    }

    pub(crate) fn wal(&self) -> PathBuf {
        self.root.join(WAL)
    }

    pub fn snapshots(&self) -> PathBuf {
        self.root.join(SNAPSHOTS)
    }

    /// Makes a file's contents, or a folder's list of names, durable.
    pub fn sync(path: &Path) -> Result<()> {
        File::open(path).and_then(|file| file.sync_all()).cannot("sync", path)
    }

    fn check_format(root: &Path) -> Result<()> {
        let file = root.join("FORMAT");
        let text = match fs::read(&file) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Self::write_format(root, &file),
            text => text.cannot("read", &file)?,
        };
        let version = str::from_utf8(&text).ok().and_then(|text| text.trim().strip_prefix(FORMAT_PREFIX));
        match version.and_then(|version| version.parse().ok()) {
            Some(FORMAT) => Ok(()),
            Some(found) if found > FORMAT => {
                Err(Error::NewerFormat { dir: root.to_owned(), found, supported: FORMAT })
            }
            _ => Err(Error::UnknownFormat { file }),
        }
    }

    fn write_format(root: &Path, file: &Path) -> Result<()> {
        // The format is written first, so these belong to something else, or the format was lost.
        if [DATA, WAL, SNAPSHOTS].iter().any(|name| holds_files(&root.join(name))) {
            return Err(Error::UnknownFormat { file: file.to_owned() });
        }
        let draft = file.with_extension("new");
        File::create(&draft)
            .and_then(|mut out| writeln!(out, "{FORMAT_PREFIX}{FORMAT}").and_then(|()| out.sync_all()))
            .and_then(|()| fs::rename(&draft, file))
            .cannot("write", file)?;
        Self::sync(root)
    }
}

fn holds_files(dir: &Path) -> bool {
    fs::read_dir(dir).is_ok_and(|entries| entries.flatten().any(|entry| entry.file_name() != "lost+found"))
}

fn lock(root: &Path) -> Result<File> {
    let path = root.join("LOCK");
    let file = File::create(&path).cannot("create", &path)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(Error::Locked { dir: root.to_owned() }),
        Err(TryLockError::Error(cause)) => Err(cause).cannot("lock", &path),
    }
}
