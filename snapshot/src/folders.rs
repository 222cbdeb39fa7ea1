//! The node's `snapshots/` folder. Every name in it is made here, from numbers alone.

use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use flotilla_engine::{Engine, Error, IoContext, Result};
use flotilla_proto::storage::SnapshotFile;

use crate::{CHUNK_BYTES, Manifest, SnapshotId, Staging};

#[derive(Clone)]
pub struct Folders {
    pub(crate) engine: Arc<Engine>,
}

impl Folders {
    pub fn new(engine: Arc<Engine>) -> Self {
        Self { engine }
    }

    /// Deletes what earlier runs left. To be called after recovery, which may need staged files.
    pub fn sweep(&self) -> Result<()> {
        let root = self.root();
        for entry in fs::read_dir(&root).cannot("list", &root)? {
            remove(&entry.cannot("list", &root)?.path());
        }
        Ok(())
    }

    pub(crate) fn root(&self) -> PathBuf {
        self.engine.folder.snapshots()
    }

    pub(crate) fn checkpoint(&self) -> Scratch {
        Scratch(self.root().join(format!("checkpoint-{:016x}", fastrand::u64(..))))
    }

    pub(crate) fn outgoing(&self, id: SnapshotId) -> Scratch {
        Scratch(self.root().join(format!("out-{id}")))
    }

    pub(crate) fn incoming(&self, id: SnapshotId) -> PathBuf {
        self.root().join(format!("in-{id}"))
    }

    fn staged_files(&self, manifest: &Manifest) -> Vec<PathBuf> {
        let dir = self.incoming(manifest.id);
        (0..manifest.files.len()).map(|position| file_path(&dir, position)).collect()
    }
}

impl Staging for Folders {
    fn verify(&self, manifest: &Manifest) -> Result<()> {
        for (path, expected) in self.staged_files(manifest).iter().zip(&manifest.files) {
            if measure(path)? != *expected {
                return Err(Error::damaged(
                    format!("snapshot file {path:?}"),
                    "its size or checksum is wrong",
                ));
            }
        }
        Ok(())
    }

    fn ingest(&self, manifest: &Manifest) -> Result<()> {
        self.engine.data.ingest(&self.staged_files(manifest))
    }
}

/// A folder that is deleted on every path out of the code that owns it.
pub(crate) struct Scratch(pub PathBuf);

impl Drop for Scratch {
    fn drop(&mut self) {
        remove(&self.0);
    }
}

pub(crate) fn remove(dir: &Path) {
    match fs::remove_dir_all(dir) {
        Err(error) if error.kind() != ErrorKind::NotFound => tracing::warn!("cannot delete {dir:?}: {error}"),
        _ => {}
    }
}

pub(crate) fn file_path(dir: &Path, position: usize) -> PathBuf {
    dir.join(format!("{position}.sst"))
}

pub(crate) fn measure(path: &Path) -> Result<SnapshotFile> {
    let mut file = File::open(path).cannot("open", path)?;
    let (mut size, mut checksum, mut buffer) = (0, crc32fast::Hasher::new(), vec![0; CHUNK_BYTES]);
    loop {
        let read = file.read(&mut buffer).cannot("read", path)?;
        if read == 0 {
            return Ok(SnapshotFile { size, crc32: checksum.finalize() });
        }
        checksum.update(&buffer[..read]);
        size += read as u64;
    }
}
