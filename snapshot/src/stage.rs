//! Writes a snapshot's chunks to disk, checking them against its manifest.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;

use flotilla_engine::{Folder, IoContext};
use flotilla_proto::peer::SnapshotChunk;
use flotilla_proto::storage::SnapshotFile;
use tonic::Status;

use crate::folders::file_path;

pub(crate) struct Stager {
    dir: PathBuf,
    files: Vec<SnapshotFile>,
    /// The file being written, and how far it has come.
    position: usize,
    offset: u64,
    open: Option<(File, crc32fast::Hasher)>,
}

fn disk_failure(error: flotilla_engine::Error) -> Status {
    Status::internal(error.to_string())
}

impl Stager {
    pub fn create(dir: PathBuf, files: Vec<SnapshotFile>) -> Result<Self, Status> {
        fs::create_dir(&dir).cannot("create", &dir).map_err(disk_failure)?;
        Ok(Self { dir, files, position: 0, offset: 0, open: None })
    }

    pub fn is_complete(&self) -> bool {
        self.position == self.files.len()
    }

    pub fn write(&mut self, chunk: &SnapshotChunk) -> Result<(), Status> {
        let follows = (chunk.file as usize, chunk.offset) == (self.position, self.offset);
        let fits =
            |listed: &&SnapshotFile| (1..=listed.size - self.offset).contains(&(chunk.data.len() as u64));
        let Some(&listed) = self.files.get(self.position).filter(|_| follows).filter(fits) else {
            return Err(Status::invalid_argument(
                "a snapshot chunk is empty, out of order or past the end of its file",
            ));
        };
        let path = file_path(&self.dir, self.position);
        let (mut file, mut checksum) = match self.open.take() {
            Some(open) => open,
            None => {
                (File::create(&path).cannot("create", &path).map_err(disk_failure)?, crc32fast::Hasher::new())
            }
        };
        file.write_all(&chunk.data).cannot("write", &path).map_err(disk_failure)?;
        checksum.update(&chunk.data);
        self.offset += chunk.data.len() as u64;
        if self.offset < listed.size {
            self.open = Some((file, checksum));
            return Ok(());
        }
        if checksum.finalize() != listed.crc32 {
            return Err(Status::data_loss(format!(
                "file {} of the snapshot does not match its checksum",
                self.position
            )));
        }
        (self.position, self.offset) = (self.position + 1, 0);
        file.sync_all().cannot("sync", &path).map_err(disk_failure)
    }

    /// Makes the names of the files as durable as their contents.
    pub fn finish(&self) -> Result<(), Status> {
        self.dir.ancestors().take(2).try_for_each(Folder::sync).map_err(disk_failure)
    }
}
