//! The node's `snapshots/` folder. Every name in it is made here, from numbers alone.
//!
//! | Name | Holds | Lasts |
//! |---|---|---|
//! | `checkpoint-*` | Links to all the node's files | While ranges are cut from it |
//! | `out-*` | One snapshot's linked files and patch | Until its transfer ends |
//! | `in-RANGE-ID` | Staged files | Until the install is flushed, or no resumption comes |

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use flotilla_engine::{Engine, Error, Imported, IoContext, Result};
use flotilla_proto::RangeId;
use flotilla_proto::storage::SnapshotFile;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{CHUNK_BYTES, Manifest, Metrics, STALL, SnapshotId, Staging};

const MAX_AWAITING_RESUMPTION: usize = 8;
/// An empty file in a staging folder. A crash may come between an intent's end and the folder's.
const INSTALLED_MARK: &str = "installed";

pub(crate) type StagingKey = (RangeId, SnapshotId);

#[derive(Clone)]
pub struct Folders {
    pub(crate) engine: Arc<Engine>,
    pub(crate) metrics: Metrics,
    /// Since when each staging folder has been idle. `None` while a transfer or an install needs it.
    staged: Arc<Mutex<BTreeMap<StagingKey, Option<Instant>>>>,
}

impl Folders {
    pub fn new(engine: Arc<Engine>, metrics: Metrics) -> Self {
        Self { engine, metrics, staged: Arc::default() }
    }

    /// Deletes what earlier runs left, but for transfers that may resume. To be called after recovery.
    pub fn sweep(&self) -> Result<()> {
        let root = self.root();
        for entry in fs::read_dir(&root).cannot("list", &root)? {
            let path = entry.cannot("list", &root)?.path();
            match staging_key(&path).filter(|key| self.incoming(*key) == path) {
                Some(key) => self.release(key),
                None if path.ends_with("lost+found") => {}
                None => remove(&path),
            }
        }
        Ok(())
    }

    pub(crate) fn root(&self) -> PathBuf {
        self.engine.folder.snapshots()
    }

    pub(crate) fn scratch(&self, kind: &str) -> Scratch {
        Scratch(self.root().join(format!("{kind}-{:016x}", fastrand::u64(..))))
    }

    pub(crate) fn incoming(&self, (range, id): StagingKey) -> PathBuf {
        self.root().join(format!("in-{range}-{id}"))
    }

    /// Takes a staging folder for one transfer. Returns false if it is in use.
    pub(crate) fn claim(&self, key: StagingKey) -> bool {
        self.staged.lock().insert(key, None) != Some(None)
    }

    /// Keeps an idle staging folder from ageing while its transfer waits for a turn.
    pub(crate) fn renew(&self, key: StagingKey) {
        if let Some(Some(idle_since)) = self.staged.lock().get_mut(&key) {
            *idle_since = Instant::now();
        }
    }

    /// Leaves a staging folder for a later attempt, unless that could gain nothing from it.
    pub(crate) fn release(&self, key @ (range, id): StagingKey) {
        let dir = self.incoming(key);
        if file_path(&dir, 0).exists() && !dir.join(INSTALLED_MARK).exists() {
            self.staged.lock().insert(key, Some(Instant::now()));
        } else {
            self.discard(range, id);
        }
    }

    /// Deletes the idle staging folders that are too old, too many, or that `is_obsolete` picks.
    pub(crate) fn prune(&self, is_obsolete: impl Fn(StagingKey) -> bool) {
        let mut staged = self.staged.lock();
        let mut idle: Vec<_> =
            staged.iter().filter_map(|(key, since)| Some((since.as_ref()?.elapsed(), *key))).collect();
        idle.sort_unstable();
        let is_due = |(newer, (age, key)): &(usize, _)| {
            *newer >= MAX_AWAITING_RESUMPTION || STALL <= *age || is_obsolete(*key)
        };
        let due: Vec<_> = idle.into_iter().enumerate().filter(is_due).map(|(_, (_, key))| key).collect();
        staged.extend(due.iter().map(|key| (*key, None)));
        drop(staged);
        due.into_iter().for_each(|(range, id)| self.discard(range, id));
    }

    fn staged_files(&self, manifest: &Manifest) -> impl Iterator<Item = (PathBuf, SnapshotFile)> {
        let dir = self.incoming((manifest.range(), manifest.id));
        manifest.files.iter().enumerate().map(move |(position, file)| (file_path(&dir, position), *file))
    }
}

impl Staging for Folders {
    fn verify(&self, manifest: &Manifest) -> Result<()> {
        for (path, listed) in self.staged_files(manifest) {
            if measure(&path, u64::MAX)? != (listed.size, listed.crc32) {
                return Err(Error::damaged(
                    format!("snapshot file {path:?}"),
                    "its size or checksum is wrong",
                ));
            }
        }
        Ok(())
    }

    fn ingest(&self, manifest: &Manifest) -> Result<()> {
        let paths = |linked| {
            self.staged_files(manifest)
                .filter(|(_, file)| file.linked == linked)
                .map(|(path, _)| path)
                .collect::<Vec<_>>()
        };
        let imported =
            self.engine.data.import(&manifest.state.descriptor.span, &paths(true), &paths(false))?;
        self.metrics.rewrites.inc_by(u64::from(imported == Imported::Rewritten));
        // Without the mark, the folder would only last until it is too old.
        let _ = File::create(self.incoming((manifest.range(), manifest.id)).join(INSTALLED_MARK));
        Ok(())
    }

    fn discard(&self, range: RangeId, id: SnapshotId) {
        remove(&self.incoming((range, id)));
        self.staged.lock().remove(&(range, id));
    }
}

fn staging_key(path: &Path) -> Option<StagingKey> {
    let (range, id) = path.file_name()?.to_str()?.strip_prefix("in-")?.split_once('-')?;
    Some((RangeId(range.parse().ok()?), SnapshotId(u64::from_str_radix(id, 16).ok()?)))
}

/// A folder that is deleted on every path out of the code that owns it.
pub(crate) struct Scratch(pub PathBuf);

impl Drop for Scratch {
    fn drop(&mut self) {
        let dir = std::mem::take(&mut self.0);
        match tokio::runtime::Handle::try_current() {
            Ok(runtime) => drop(runtime.spawn_blocking(move || remove(&dir))),
            Err(_) => remove(&dir),
        }
    }
}

fn remove(path: &Path) {
    match if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) } {
        Err(error) if error.kind() != ErrorKind::NotFound => {
            tracing::warn!("cannot delete {path:?}: {error}")
        }
        _ => {}
    }
}

pub(crate) fn file_path(dir: &Path, position: usize) -> PathBuf {
    dir.join(format!("{position}.sst"))
}

/// The size and checksum of a file's first `limit` bytes.
pub(crate) fn measure(path: &Path, limit: u64) -> Result<(u64, u32)> {
    let mut file = File::open(path).cannot("open", path)?.take(limit);
    let (mut size, mut checksum, mut buffer) = (0, crc32fast::Hasher::new(), vec![0; CHUNK_BYTES / 4]);
    loop {
        let read = file.read(&mut buffer).cannot("read", path)?;
        if read == 0 {
            return Ok((size, checksum.finalize()));
        }
        checksum.update(&buffer[..read]);
        size += read as u64;
    }
}
