//! A backup's folder. Every name in it is made here, from a constant, a number or a hash.

use std::collections::HashSet;
use std::fs::{self, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use flotilla_engine::{IoContext, Merge, verify_file};
use flotilla_proto::Span;
use flotilla_proto::backup::{File, Layer, Manifest, Part};
use ring::digest::{Context, SHA256, SHA256_OUTPUT_LEN};

use crate::manifest::{self, Backup};
use crate::{Error, Result};

const LOCK: &str = "backup.lock";
const MANIFEST: &str = "backup.manifest";
const NEXT_MANIFEST: &str = "backup.manifest.partial";
const FILES: &str = "files";
const WHOLE: &str = ".sst";
const PARTIAL: &str = ".partial";
const READ_BYTES: usize = 256 << 10;

pub(crate) struct Folder {
    pub root: PathBuf,
    _lock: Option<fs::File>,
}

impl Folder {
    /// Creates the folder if need be, and keeps everybody else out.
    pub fn for_writing(root: &Path) -> Result<Self> {
        let (files, path) = (root.join(FILES), root.join(LOCK));
        let is_new = |dir: &&Path| !dir.as_os_str().is_empty() && !dir.exists();
        let created: Vec<_> = files.ancestors().take_while(is_new).collect();
        fs::create_dir_all(&files).cannot("create", &files)?;
        created.into_iter().try_for_each(|dir| sync(&dir.join("..")))?;
        let lock = fs::File::options().create(true).append(true).open(&path).cannot("open", &path)?;
        Self::locked(root, lock, fs::File::try_lock)
    }

    /// Writes nothing, and keeps only backups out.
    pub fn for_reading(root: &Path) -> Result<Self> {
        let path = root.join(LOCK);
        match unless_missing(fs::File::open(&path)).cannot("open", &path)? {
            Some(lock) => Self::locked(root, lock, fs::File::try_lock_shared),
            None => Ok(Self { root: root.to_owned(), _lock: None }),
        }
    }

    fn locked(root: &Path, lock: fs::File, take: fn(&fs::File) -> Result<(), TryLockError>) -> Result<Self> {
        match take(&lock) {
            Err(TryLockError::WouldBlock) => return Err(Error::InUse { dir: root.to_owned() }),
            outcome => outcome.map_err(io::Error::from).cannot("lock", &root.join(LOCK))?,
        }
        Ok(Self { root: root.to_owned(), _lock: Some(lock) })
    }

    pub fn backup(&self) -> Result<Option<Backup>> {
        let path = self.root.join(MANIFEST);
        let bytes = unless_missing(fs::read(&path)).cannot("read", &path)?;
        bytes.map(|bytes| Backup::decode(&bytes, &path)).transpose()
    }

    /// Makes this the folder's backup, in one step. A manifest that could not be restored is refused.
    pub fn commit(&self, manifest: &Manifest) -> Result<Backup> {
        let (bytes, next) = (manifest::encode(manifest), self.root.join(NEXT_MANIFEST));
        let backup = Backup::decode(&bytes, &next)?;
        sync(&self.root.join(FILES))?;
        unless_missing(fs::remove_file(&next)).cannot("delete", &next)?;
        let mut file = fs::File::create_new(&next).cannot("create", &next)?;
        file.write_all(&bytes).and_then(|()| file.sync_all()).cannot("write", &next)?;
        fs::rename(&next, self.root.join(MANIFEST)).cannot("rename", &next)?;
        sync(&self.root)?;
        Ok(backup)
    }

    /// Deletes the files of ours that the folder's backup does not need.
    pub fn sweep(&self, backup: Option<&Backup>) -> Result<()> {
        // An interrupted run may have renamed its manifest and not synced that.
        sync(&self.root)?;
        let files = backup.map(Backup::files).unwrap_or_default();
        let needed: HashSet<_> = files.into_values().map(|file| self.path(file)).collect();
        let dir = self.root.join(FILES);
        for entry in fs::read_dir(&dir).cannot("list", &dir)? {
            let path = entry.cannot("list", &dir)?.path();
            if is_ours(&path) && !needed.contains(&path) {
                fs::remove_file(&path).cannot("delete", &path)?;
            }
        }
        Ok(())
    }

    pub fn path(&self, file: &File) -> PathBuf {
        self.root.join(FILES).join(hex::encode(&file.sha256) + WHOLE)
    }

    /// Where to write a new file.
    pub fn partial_path(&self) -> PathBuf {
        self.root.join(FILES).join(hex::encode(fastrand::u64(..).to_be_bytes()) + PARTIAL)
    }

    /// Checks a new file's blocks and keys, and works out its name.
    pub fn describe(partial: &Path, span: &Span, is_linked: bool) -> flotilla_engine::Result<File> {
        let (first_key, last_key) = verify_file(partial, span, is_linked)?;
        let (size, sha256) = measure(partial).cannot("read", partial)?;
        Ok(File { sha256, size, first_key: first_key.into(), last_key: last_key.into() })
    }

    pub fn keep(&self, partial: &Path, file: &File) -> flotilla_engine::Result<()> {
        sync(partial)?;
        fs::rename(partial, self.path(file)).cannot("rename", partial)
    }

    pub fn verify(&self, file: &File) -> Result<()> {
        let path = self.path(file);
        let fault = match unless_missing(measure(&path)).cannot("read", &path)? {
            None => "is missing",
            Some((size, _)) if size != file.size => "has the wrong size",
            Some((_, sha256)) if sha256 != file.sha256 => "does not match its checksum",
            Some(_) => return Ok(()),
        };
        Err(Error::Damaged { file: path, fault })
    }

    /// Visits a part's records in key order.
    pub fn read(&self, part: &Part, mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>) -> Result<()> {
        let paths = |layer: &Layer| layer.files.iter().map(|file| self.path(file)).collect();
        let (runs, span) = (part.layers.iter().rev().map(paths).collect(), manifest::span_of(part));
        Merge::new(runs, &span).try_visit(|key, value| value.map_or(Ok(()), |value| visit(key, value)))
    }
}

fn is_ours(path: &Path) -> bool {
    let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
    let is_hex = |suffix: &str, bytes: usize| {
        name.strip_suffix(suffix).is_some_and(|stem| hex::decode(stem).is_ok_and(|it| it.len() == bytes))
    };
    is_hex(WHOLE, SHA256_OUTPUT_LEN) || is_hex(PARTIAL, size_of::<u64>())
}

fn unless_missing<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

fn sync(path: &Path) -> flotilla_engine::Result<()> {
    fs::File::open(path).and_then(|file| file.sync_all()).cannot("sync", path)
}

/// The size and the SHA-256.
fn measure(path: &Path) -> io::Result<(u64, Bytes)> {
    let (mut file, mut buffer) = (fs::File::open(path)?, vec![0; READ_BYTES]);
    let (mut size, mut hash) = (0, Context::new(&SHA256));
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok((size, Bytes::copy_from_slice(hash.finish().as_ref()))),
            read => {
                hash.update(&buffer[..read]);
                size += read as u64;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backup_has_the_folder_alone_and_restores_share_it() {
        let dir = tempfile::tempdir().unwrap();
        let is_in_use = |opened: Result<Folder>| matches!(opened, Err(Error::InUse { .. }));
        let writing = Folder::for_writing(dir.path()).unwrap();
        assert!(is_in_use(Folder::for_writing(dir.path())) && is_in_use(Folder::for_reading(dir.path())));
        drop(writing);
        let _reading = [(); 2].map(|()| Folder::for_reading(dir.path()).unwrap());
        assert!(is_in_use(Folder::for_writing(dir.path())));
    }

    #[test]
    fn a_sweep_spares_the_files_of_others() {
        let dir = tempfile::tempdir().unwrap();
        let folder = Folder::for_writing(&dir.path().join("new/deeper")).unwrap();
        let orphan = folder.path(&File { sha256: vec![1; 32].into(), ..File::default() });
        let foreign = ["000012.sst", "notes.partial"].map(|name| folder.root.join(FILES).join(name));
        let paths = [&folder.partial_path(), &orphan, &foreign[0], &foreign[1]];
        paths.iter().for_each(|path| fs::write(path, "").unwrap());
        folder.sweep(None).unwrap();
        assert_eq!(paths.map(|path| path.exists()), [false, false, true, true]);
    }
}
