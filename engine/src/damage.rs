//! Finds damage in RocksDB's files, and remembers it.
//!
//! Every block has a checksum, so a read that meets damage fails. Reading the files through finds it
//! before a client does.

use std::path::{Path, PathBuf};

use flotilla_proto::Span;

use crate::export::overlaps;
use crate::native::Table;
use crate::options::DATA;
use crate::{Data, Error, Result};

pub struct DataFile {
    path: PathBuf,
    pub bytes: u64,
}

impl Data {
    /// The first damage found since the start.
    pub fn damage(&self) -> Option<&str> {
        self.damage.get().map(String::as_str)
    }

    /// For the outcome of every read.
    pub(crate) fn noting_damage<T>(&self, outcome: Result<T, impl Into<Error>>) -> Result<T> {
        outcome.map_err(Into::into).inspect_err(|error| {
            if error.is_damage() {
                self.damage.get_or_init(|| error.to_string());
            }
        })
    }

    /// All of them, or those that hold keys of a span.
    pub fn files(&self, span: Option<&Span>) -> Result<Vec<DataFile>> {
        let files = self.db.live_files()?.into_iter();
        let wanted = files
            .filter(|file| span.is_none_or(|span| file.column_family_name == DATA && overlaps(file, span)));
        let path = |name: &str| self.db.path().join(name.trim_start_matches('/'));
        Ok(wanted.map(|file| DataFile { path: path(&file.name), bytes: file.size as u64 }).collect())
    }

    /// Reads a file through. One that a compaction has replaced meanwhile counts as sound.
    pub fn verify(&self, DataFile { path, .. }: &DataFile) -> Result<()> {
        let Err(error) = Table::open(path).and_then(|mut table| table.verify()) else { return Ok(()) };
        if !self.files(None)?.iter().any(|live| live.path == *path) {
            return Ok(());
        }
        // A file that cannot be opened for want of handles or memory is not damaged.
        let error = match std::fs::File::open(path) {
            Err(cause) if cause.kind() == std::io::ErrorKind::NotFound => damaged(path, "it is missing"),
            Err(cause) => Error::Io { action: "open", path: path.clone(), cause },
            Ok(_) if error.is_damage() => error,
            Ok(_) => damaged(path, error),
        };
        self.noting_damage(Err(error))
    }
}

fn damaged(path: &Path, cause: impl ToString) -> Error {
    Error::damaged(format!("file {path:?}"), cause)
}

/// RocksDB would take such a folder for a new one, and delete the tables in it.
pub(crate) fn check_current_file(dir: &Path) -> Result<()> {
    let is_table = |entry: std::fs::DirEntry| entry.path().extension().is_some_and(|kind| kind == "sst");
    let (current, has_tables) =
        (dir.join("CURRENT"), std::fs::read_dir(dir).is_ok_and(|all| all.flatten().any(is_table)));
    if has_tables && !current.exists() { Err(damaged(&current, "it is missing")) } else { Ok(()) }
}
