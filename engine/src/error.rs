use std::io;
use std::path::{Path, PathBuf};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Each message includes its cause, so none has a `source`.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("folder {dir:?} is in use by another process; stop that node or give this one its own --dir")]
    Locked { dir: PathBuf },
    #[error(
        "folder {dir:?} has format {found}, newer than the {supported} that this build reads; run a newer flotilla"
    )]
    NewerFormat { dir: PathBuf, found: u32, supported: u32 },
    #[error(
        "{file:?} is missing or does not name a Flotilla format; restore it, or start with an empty --dir"
    )]
    UnknownFormat { file: PathBuf },
    #[error(
        "data/ and wal/ in {dir:?} are not from the same node, or one was emptied; \
         restore both, or empty the folder to join as a new node"
    )]
    MismatchedStores { dir: PathBuf },
    #[error("folder {dir:?} must not be used again: {reason}")]
    Condemned { dir: PathBuf, reason: String },
    #[error("stored {what} is damaged: {cause}")]
    Damaged { what: String, cause: String },
    #[error("cannot {action} {path:?}: {cause}")]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    #[error("RocksDB failed: {0}")]
    Data(String),
    #[error("the shared log failed: {0}")]
    Log(raft_engine::Error),
}

impl Error {
    pub fn damaged(what: impl Into<String>, cause: impl ToString) -> Self {
        Self::Damaged { what: what.into(), cause: cause.to_string() }
    }

    /// Whether the node's files are at fault, so that it has to be rebuilt from other nodes.
    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Damaged { .. } | Self::Condemned { .. })
    }
}

impl From<rocksdb::Error> for Error {
    fn from(error: rocksdb::Error) -> Self {
        match error.kind() {
            rocksdb::ErrorKind::Corruption => Self::damaged("data", error),
            _ => Self::Data(error.into_string()),
        }
    }
}

impl From<raft_engine::Error> for Error {
    fn from(error: raft_engine::Error) -> Self {
        Self::Log(error)
    }
}

/// Adds the action and the path to an I/O error.
pub trait IoContext<T> {
    fn cannot(self, action: &'static str, path: &Path) -> Result<T>;
}

impl<T> IoContext<T> for io::Result<T> {
    fn cannot(self, action: &'static str, path: &Path) -> Result<T> {
        self.map_err(|cause| Error::Io { action, path: path.to_owned(), cause })
    }
}
