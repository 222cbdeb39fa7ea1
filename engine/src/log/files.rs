//! The shared log's files, as raft-engine reaches them.
//!
//! Left to itself, raft-engine cuts the newest file at any damage, skips files that precede a missing
//! one, and panics when a sync fails. Here each of those becomes an error that names the file.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use raft_engine::env::{FileSystem, Handle, Permission, WriteExt};

use super::marks::{FileId, Marks};
use crate::crash::fail_sync_for_tests;
use crate::{Error, IoContext, Result};

/// A file starts with a signature, a version, and an alignment that we leave at zero.
const HEADER_BYTES: usize = 69;

thread_local! {
    /// raft-engine's errors name no file.
    static LAST_READ: Cell<Option<FileId>> = const { Cell::new(None) };
}

#[derive(Clone)]
pub(super) struct Files(Arc<Shared>);

struct Shared {
    dir: PathBuf,
    marks: Marks,
    /// After this, nothing is written or deleted. raft-engine was told that the sync succeeded.
    failed_sync: OnceLock<(PathBuf, String)>,
    /// A file that raft-engine wanted to cut below its synced length, and where.
    refused_cut: OnceLock<(PathBuf, u64)>,
}

impl Files {
    /// Fails unless every file that the marks require is there.
    pub fn audit(dir: &Path) -> Result<Self> {
        let paths = paths_in(dir)?;
        paths.iter().try_for_each(|path| check_name_and_header(path))?;
        let marks = Marks::open(dir, paths.iter().any(|path| FileId::of(path).is_some()))?;
        for id in marks.required_files() {
            let path = dir.join(id.name());
            let length = match fs::metadata(&path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {
                    return Err(damaged(&path, "it is missing"));
                }
                found => found.cannot("find", &path)?.len(),
            };
            if let Some(synced) = marks.synced_bytes(id).filter(|synced| length < *synced) {
                return Err(damaged(&path, format!("it has {length} bytes, and {synced} were synced")));
            }
        }
        let (failed_sync, refused_cut) = Default::default();
        Ok(Self(Arc::new(Shared { dir: dir.to_owned(), marks, failed_sync, refused_cut })))
    }

    pub fn marks(&self) -> &Marks {
        &self.0.marks
    }

    pub fn dir(&self) -> &Path {
        &self.0.dir
    }

    /// To be asked after every write, before it counts as done.
    pub fn check_syncs(&self) -> Result<()> {
        let failure = self.0.failed_sync.get();
        failure.map_or(Ok(()), |(path, cause)| Err(io::Error::other(cause.clone())).cannot("sync", path))
    }

    /// For an error of a call that this thread has just made.
    pub fn explain(&self, error: raft_engine::Error) -> Error {
        match (self.check_syncs(), LAST_READ.get().filter(|_| is_damage(&error))) {
            (Err(failed_sync), _) => failed_sync,
            (Ok(()), Some(id)) => damaged(&self.0.dir.join(id.name()), error),
            (Ok(()), None) => error.into(),
        }
    }

    /// Opening reads on many threads, so the damaged file is searched for afresh.
    pub fn explain_opening(&self, error: raft_engine::Error) -> Error {
        if let Some((path, offset)) = self.0.refused_cut.get() {
            return damaged(
                path,
                format!("it is unreadable from byte {offset}, and more than that was synced"),
            );
        }
        if !is_damage(&error) {
            return self.explain(error);
        }
        let is_unreadable = |path: &&PathBuf| {
            FileId::of(path).is_some()
                && !raft_engine::Engine::dump(path).is_ok_and(|mut items| items.all(|item| item.is_ok()))
        };
        damaged(
            paths_in(self.dir()).unwrap_or_default().iter().find(is_unreadable).unwrap_or(&self.0.dir),
            error,
        )
    }

    fn may_change(&self) -> io::Result<()> {
        self.check_syncs().map_err(io::Error::other)
    }

    fn give_up(&self, path: &Path) -> io::Result<()> {
        self.may_change()?;
        FileId::of(path).map_or(Ok(()), |id| self.marks().give_up(id))
    }

    fn handle(&self, path: &Path, file: File) -> LogFile {
        LogFile { file, path: path.to_owned(), id: FileId::of(path), written: 0.into(), files: self.clone() }
    }
}

fn paths_in(dir: &Path) -> Result<BTreeSet<PathBuf>> {
    fs::read_dir(dir).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect()).cannot("list", dir)
}

fn damaged(path: &Path, cause: impl ToString) -> Error {
    Error::damaged(format!("log file {path:?}"), cause)
}

fn is_damage(error: &raft_engine::Error) -> bool {
    use raft_engine::Error::{Codec, Corruption, Protobuf};
    matches!(error, Corruption(_) | Codec(_) | Protobuf(_))
}

/// raft-engine panics on a name that is not ASCII, and trusts the alignment, which has no checksum.
fn check_name_and_header(path: &Path) -> Result<()> {
    if !path.file_name().is_some_and(|name| name.is_ascii()) {
        return Err(io::Error::other("it is no file of the log; move it away")).cannot("read", path);
    }
    let mut header = [0; HEADER_BYTES];
    let has_header = FileId::of(path).is_some()
        && File::open(path).and_then(|mut file| file.read_exact(&mut header)).is_ok();
    if has_header && !header.ends_with(&[0; 8]) {
        return Err(damaged(path, "its header is wrong"));
    }
    Ok(())
}

impl FileSystem for Files {
    type Handle = LogFile;
    type Reader = Cursor;
    type Writer = Cursor;

    fn create<P: AsRef<Path>>(&self, path: P) -> io::Result<LogFile> {
        self.may_change()?;
        let file = File::options().read(true).write(true).create(true).truncate(false).open(&path)?;
        Ok(self.handle(path.as_ref(), file))
    }

    fn open<P: AsRef<Path>>(&self, path: P, permission: Permission) -> io::Result<LogFile> {
        let file = File::options().read(true).write(permission == Permission::ReadWrite).open(&path)?;
        // After a failed sync, the system's cache shows bytes that are not on the disk.
        #[cfg(target_os = "linux")]
        if permission == Permission::ReadWrite {
            let _ = rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed);
        }
        Ok(self.handle(path.as_ref(), file))
    }

    fn delete<P: AsRef<Path>>(&self, path: P) -> io::Result<()> {
        self.give_up(path.as_ref()).and_then(|()| fs::remove_file(path))
    }

    fn rename<P: AsRef<Path>>(&self, from: P, to: P) -> io::Result<()> {
        self.give_up(from.as_ref()).and_then(|()| fs::rename(from, to))
    }

    fn new_reader(&self, handle: Arc<LogFile>) -> io::Result<Cursor> {
        Ok(Cursor { handle, position: 0 })
    }

    fn new_writer(&self, handle: Arc<LogFile>) -> io::Result<Cursor> {
        self.new_reader(handle)
    }
}

pub(super) struct LogFile {
    file: File,
    path: PathBuf,
    id: Option<FileId>,
    /// Where the last whole write ended.
    written: AtomicU64,
    files: Files,
}

impl LogFile {
    fn sync_and_mark(&self) -> io::Result<()> {
        let written = self.written.load(Ordering::Acquire);
        fail_sync_for_tests()?;
        self.file.sync_data()?;
        // A new file's header is synced before its name is.
        let id = self.id.filter(|_| written > HEADER_BYTES as u64);
        id.map_or(Ok(()), |id| self.files.marks().note_synced(id, written))
    }
}

impl Handle for LogFile {
    /// Only recovery calls this, to drop what it cannot read.
    fn truncate(&self, offset: usize) -> io::Result<()> {
        let (offset, synced) =
            (offset as u64, self.id.map_or(Some(0), |id| self.files.marks().synced_bytes(id)));
        if synced.is_none_or(|synced| offset < synced) {
            let _ = self.files.0.refused_cut.set((self.path.clone(), offset));
            return Err(io::ErrorKind::InvalidData.into());
        }
        self.file.set_len(offset)
    }

    fn file_size(&self) -> io::Result<usize> {
        Ok(self.file.metadata()?.len() as usize)
    }

    fn sync(&self) -> io::Result<()> {
        let failed_sync = &self.files.0.failed_sync;
        if failed_sync.get().is_none()
            && let Err(cause) = self.sync_and_mark()
        {
            let _ = failed_sync.set((self.path.clone(), cause.to_string()));
        }
        Ok(())
    }
}

pub(super) struct Cursor {
    handle: Arc<LogFile>,
    position: u64,
}

impl Read for Cursor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        LAST_READ.set(self.handle.id);
        let read = self.handle.file.read_at(buffer, self.position)?;
        self.position += read as u64;
        Ok(read)
    }
}

impl Write for Cursor {
    fn write(&mut self, buffer: &[u8]) -> io::Result<usize> {
        self.handle.files.may_change()?;
        self.handle.file.write_all_at(buffer, self.position)?;
        self.position += buffer.len() as u64;
        self.handle.written.store(self.position, Ordering::Release);
        Ok(buffer.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for Cursor {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.position = match to {
            SeekFrom::Start(position) => position,
            SeekFrom::Current(step) => self.position.saturating_add_signed(step),
            SeekFrom::End(step) => self.handle.file.metadata()?.len().saturating_add_signed(step),
        };
        Ok(self.position)
    }
}

impl WriteExt for Cursor {
    fn truncate(&mut self, offset: usize) -> io::Result<()> {
        self.position = offset as u64;
        self.handle.file.set_len(self.position)
    }

    fn allocate(&mut self, offset: usize, size: usize) -> io::Result<()> {
        Ok(rustix::fs::fallocate(
            &self.handle.file,
            rustix::fs::FallocateFlags::empty(),
            offset as u64,
            size as u64,
        )?)
    }
}
