//! Why a command is refused, in the forms that clients act on.

use bytes::Bytes;
use flotilla_proto::Malformed;
use flotilla_proto::tikv::kvrpcpb::{AlreadyExist, KeyError, LockInfo, TxnNotFound, WriteConflict};

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    /// What the keys hold stands in the way. There are several only if all are locks.
    #[error("refused: {0:?}")]
    Keys(Vec<KeyError>),
    /// Repeating the request would not help.
    #[error("{0}")]
    Invalid(String),
    #[error(
        "timestamp {timestamp} is below the GC safe point, {safe_point}, so its versions may be gone; \
         start a new transaction"
    )]
    BelowSafePoint { timestamp: u64, safe_point: u64 },
    #[error("{0}")]
    Unreadable(String),
    /// From a view that must not wait for the disk.
    #[error("the data is not in memory")]
    NeedsDisk,
}

impl From<KeyError> for Error {
    fn from(error: KeyError) -> Self {
        Self::Keys(vec![error])
    }
}

impl From<Malformed> for Error {
    fn from(error: Malformed) -> Self {
        Self::Unreadable(error.to_string())
    }
}

impl From<WriteConflict> for Error {
    fn from(conflict: WriteConflict) -> Self {
        KeyError { conflict: Some(conflict), ..KeyError::default() }.into()
    }
}

impl Error {
    /// The lock that is in the way, or the first of them.
    pub fn lock(&self) -> Option<&LockInfo> {
        let Self::Keys(errors) = self else { return None };
        errors.first()?.locked.as_ref()
    }
}

pub(crate) fn locked(lock: LockInfo) -> KeyError {
    KeyError { locked: Some(lock), ..KeyError::default() }
}

pub(crate) fn abort(cause: String) -> Error {
    KeyError { abort: cause, ..KeyError::default() }.into()
}

pub(crate) fn already_exists(key: &Bytes) -> Error {
    KeyError { already_exist: Some(AlreadyExist { key: key.clone() }), ..KeyError::default() }.into()
}

pub(crate) fn txn_not_found(start_ts: u64, primary: &Bytes) -> Error {
    let missing = TxnNotFound { start_ts, primary_key: primary.clone() };
    KeyError { txn_not_found: Some(missing), ..KeyError::default() }.into()
}

/// Clients look for the first word.
pub(crate) fn lock_not_found(start_ts: u64, key: &[u8]) -> Error {
    let retryable = format!(
        "TxnLockNotFound: transaction {start_ts} has no lock to commit on key \"{}\"; it may have expired",
        key.escape_ascii()
    );
    KeyError { retryable, ..KeyError::default() }.into()
}

pub(crate) fn too_large(what: &str, size: usize, limit: usize) -> Error {
    Error::Invalid(format!("the {what} is too large: {size}, where the limit is {limit}"))
}
