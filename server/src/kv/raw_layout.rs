//! Where raw keys are stored, which depends on the version of the API that they come through.

use bytes::Bytes;
use flotilla_proto::limits::MAX_KEY_BYTES;
use flotilla_proto::txn_keys::{self, Kind};
use flotilla_proto::{Span, Table};

use super::{Failure, too_large};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RawLayout {
    /// As they are, in the `raw` table.
    V1,
    /// Encoded, among the records of the `txn` table. A key starts with `r` and its keyspace's id.
    V2,
}

impl RawLayout {
    pub fn table(self) -> Table {
        match self {
            Self::V1 => Table::Raw,
            Self::V2 => Table::Txn,
        }
    }

    pub(super) fn stored_key(self, key: &[u8]) -> Result<Bytes, Failure> {
        match (self, key) {
            (_, []) => Err(Failure::Invalid("the key is empty; a key needs at least one byte".into())),
            _ if key.len() > MAX_KEY_BYTES => Err(too_large("key", key.len(), MAX_KEY_BYTES)),
            (Self::V1, _) => Ok(Table::Raw.stored_key(key)),
            (Self::V2, [b'r', _, _, _, ..]) => Ok(txn_keys::raw(key)),
            (Self::V2, _) => Err(Failure::Invalid(
                "an API v2 raw key must start with 'r' and a keyspace id; give the client a keyspace".into(),
            )),
        }
    }

    /// `None` for a record that belongs to a transaction.
    pub(super) fn user_key(self, stored_key: &[u8]) -> Option<Bytes> {
        match self {
            Self::V1 => Some(Bytes::copy_from_slice(stored_key.get(1..)?)),
            Self::V2 => {
                let (bound, _) = txn_keys::parse(stored_key).filter(|(_, kind)| *kind == Kind::Raw)?;
                txn_keys::user_key(bound).map(Bytes::from)
            }
        }
    }

    /// An empty `end` is unbounded.
    pub fn span(self, start: &[u8], end: &[u8]) -> Span {
        match self {
            Self::V1 => Table::Raw.span(start, end),
            Self::V2 => txn_keys::span(start, end).intersection(&txn_keys::span(b"r", b"s")),
        }
    }
}
