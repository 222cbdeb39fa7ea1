//! Writes a snapshot's chunks to disk, and checks each file once it is whole.
//!
//! Nothing is recorded about a transfer but its files. What is on disk is offered to the sender by
//! size and checksum, so bytes that a crash has torn are simply sent again.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use flotilla_engine::{Folder, IoContext, crash_point, verify_file};
use flotilla_proto::Span;
use flotilla_proto::peer::SnapshotChunk;
use flotilla_proto::storage::SnapshotFile;
use tonic::Status;

use crate::folders::{file_path, measure};
use crate::manifest::MAX_FILES;

pub(super) fn disk_failure(error: flotilla_engine::Error) -> Status {
    Status::data_loss(error.to_string())
}

pub(super) struct Stager {
    dir: PathBuf,
    /// What earlier attempts left of each file.
    pub staged: Vec<SnapshotFile>,
    /// The position of the file being written.
    position: usize,
    open: Option<Partial>,
}

struct Partial {
    file: File,
    size: u64,
    checksum: crc32fast::Hasher,
}

/// A file that has arrived whole, and has been neither verified nor synced.
pub(super) struct Arrival {
    path: PathBuf,
    listed: SnapshotFile,
}

impl Stager {
    pub fn open(dir: PathBuf) -> Result<Self, Status> {
        fs::create_dir_all(&dir).cannot("create", &dir).map_err(disk_failure)?;
        // A file with a second name has been ingested, and must never be written to.
        let is_ours = |path: &PathBuf| fs::metadata(path).is_ok_and(|file| file.nlink() == 1);
        let found = (0..MAX_FILES).map(|position| file_path(&dir, position)).take_while(is_ours);
        let staged = found.map_while(|path| measure(&path, u64::MAX).ok());
        let staged = staged.map(|(size, crc32)| SnapshotFile { size, crc32, linked: false }).collect();
        Ok(Self { dir, staged, position: 0, open: None })
    }

    pub fn write(&mut self, chunk: &SnapshotChunk) -> Result<Option<Arrival>, Status> {
        let path = file_path(&self.dir, self.position);
        let mut partial = match self.open.take() {
            _ if chunk.file as usize != self.position || self.position >= MAX_FILES => {
                return Err(out_of_order());
            }
            Some(partial) if partial.size == chunk.offset => partial,
            Some(_) => return Err(out_of_order()),
            None => self.begin_file(&path, chunk.offset)?,
        };
        partial.file.write_all(&chunk.data).cannot("write", &path).map_err(disk_failure)?;
        start_writeback(&partial.file, chunk);
        partial.checksum.update(&chunk.data);
        partial.size += chunk.data.len() as u64;
        let Some(listed) = chunk.whole else {
            self.open = Some(partial);
            return Ok(None);
        };
        if (partial.size, partial.checksum.finalize()) != (listed.size, listed.crc32) {
            return Err(Status::data_loss(format!(
                "file {} of the snapshot does not match its checksum",
                self.position
            )));
        }
        self.position += 1;
        Ok(Some(Arrival { path, listed }))
    }

    fn begin_file(&self, path: &Path, offset: u64) -> Result<Partial, Status> {
        let (file, crc32) = match self.staged.get(self.position) {
            _ if offset == 0 => {
                let _ = fs::remove_file(path);
                (File::create_new(path), 0)
            }
            Some(staged) if staged.size == offset => (File::options().append(true).open(path), staged.crc32),
            _ => return Err(out_of_order()),
        };
        let file = file.cannot("write", path).map_err(disk_failure)?;
        Ok(Partial { file, size: offset, checksum: crc32fast::Hasher::new_with_initial(crc32) })
    }

    /// Makes the names of the files as durable as their contents.
    pub fn finish(&self) -> Result<(), Status> {
        if self.open.is_some() {
            return Err(Status::invalid_argument("the snapshot ends in the middle of a file"));
        }
        self.dir.ancestors().take(2).try_for_each(Folder::sync).map_err(disk_failure)
    }
}

fn out_of_order() -> Status {
    Status::invalid_argument("a snapshot chunk is out of order")
}

/// Spreads the writing out, so that the log's syncs never queue behind a whole file.
fn start_writeback(file: &File, chunk: &SnapshotChunk) {
    // This advice starts the writing of dirty pages, and does not drop them.
    #[cfg(target_os = "linux")]
    if let Some(length) = std::num::NonZeroU64::new(chunk.data.len() as u64) {
        let _ = rustix::fs::fadvise(file, chunk.offset, Some(length), rustix::fs::Advice::DontNeed);
    }
}

/// Checks files as they arrive, so that nothing bad is found after the old data has gone.
pub(super) struct Inspector {
    span: Span,
    pub files: Vec<SnapshotFile>,
    last_key: Vec<u8>,
}

impl Inspector {
    pub fn new(span: Span) -> Self {
        Self { span, files: Vec::new(), last_key: Vec::new() }
    }

    pub fn inspect(&mut self, Arrival { path, listed }: Arrival) -> Result<(), Status> {
        let (first_key, last_key) = verify_file(&path, &self.span, listed.linked).map_err(disk_failure)?;
        let follows = match self.files.last() {
            Some(previous) if previous.linked == listed.linked => self.last_key < first_key,
            Some(previous) => previous.linked,
            None => true,
        };
        if !follows {
            return Err(Status::invalid_argument("the snapshot's files are out of order"));
        }
        Folder::sync(&path).map_err(disk_failure)?;
        crash_point("receive-file-staged");
        self.files.push(listed);
        self.last_key = last_key;
        Ok(())
    }
}
