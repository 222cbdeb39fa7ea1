use std::path::PathBuf;

use flotilla_proto::Malformed;

/// Each message includes its cause, so none has a `source`.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("another backup or restore is using {dir:?}; wait for it to end")]
    InUse { dir: PathBuf },
    #[error("there is no whole backup in {dir:?}, as it has no manifest; check the path")]
    NoBackup { dir: PathBuf },
    #[error(
        "the backup is damaged: {file:?} {fault}; put back a good copy of that file, or use another folder"
    )]
    Damaged { file: PathBuf, fault: &'static str },
    #[error("{file:?} has backup format {found}, newer than this build reads; run a newer flotilla")]
    NewerFormat { file: PathBuf, found: u32 },
    #[error("{dir:?} holds a backup of another cluster, which this one would replace; use another folder")]
    OtherCluster { dir: PathBuf },
    #[error("node {node} sent a damaged file: {cause}; run `flotilla check`")]
    BadFile { node: u64, cause: String },
    #[error(transparent)]
    Cluster(#[from] flotilla_client::Error),
    #[error(transparent)]
    Files(#[from] flotilla_engine::Error),
}

impl From<Malformed> for Error {
    fn from(error: Malformed) -> Self {
        Self::Cluster(flotilla_client::Error::Protocol(error))
    }
}

impl Error {
    /// Whether a range may only be changing, or a node restarting.
    pub(crate) fn is_passing(&self) -> bool {
        use flotilla_client::Error::{Interrupted, TimedOut, Unreachable};
        matches!(self, Self::Cluster(Interrupted { .. } | TimedOut { .. } | Unreachable { .. }))
    }
}
