//! The stored keys of the `txn` table: the table's tag, the user's key in memcomparable form, a byte for
//! the kind of record, and for some kinds a timestamp.
//!
//! # Invariants
//! 1. No encoded key is a prefix of another, so the records of one user key lie together, from its
//!    [`bound`] on. Ranges begin only at such bounds.
//! 2. The three kinds of client have records of their own, even for the same key. So a span may hold
//!    records of all three, and must not be cleared with a range delete on behalf of one.
//! 3. The value of a transactional record starts with the last timestamp at which anybody needs it.
//!    Whether it is garbage depends on no other record.

use bytes::Bytes;

use crate::{Span, Table, memcomparable};

const RAW: u8 = 0;
const TIMESTAMP_BYTES: usize = 8;

/// Whose transactions a record belongs to. An API v1 key may look like one with a keyspace prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Space {
    V1 = 0x10,
    V2 = 0x20,
}

/// The transactional records of one key, in stored order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Slot {
    /// The lock, and what tells a writer that it is too late.
    Head,
    /// The newest committed put or delete.
    Latest,
    /// A version that has been replaced, by its commit timestamp. The newest comes first.
    Past(u64),
    /// How a transaction that left no version ended, by its start timestamp.
    Outcome(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// An API v2 raw value, stored as in the `raw` table.
    Raw,
    Txn(Space, Slot),
}

/// The stored key just below all records of a user's key, at which a range may begin.
pub fn bound(key: &[u8]) -> Bytes {
    Table::Txn.stored_key(&memcomparable::encode(key))
}

/// The records of the user's keys from `start` to `end`, where an empty bound is no bound.
pub fn span(start: &[u8], end: &[u8]) -> Span {
    let encode = |key: &[u8]| if key.is_empty() { Vec::new() } else { memcomparable::encode(key) };
    Table::Txn.span(&encode(start), &encode(end))
}

/// The stored key of one record of the user's key that has this [`bound`].
pub fn record(bound: &[u8], kind: Kind) -> Bytes {
    let (byte, timestamp) = match kind {
        Kind::Raw => (RAW, None),
        Kind::Txn(space, Slot::Head) => (space as u8, None),
        Kind::Txn(space, Slot::Latest) => (space as u8 + 1, None),
        Kind::Txn(space, Slot::Past(commit_ts)) => (space as u8 + 2, Some(commit_ts)),
        Kind::Txn(space, Slot::Outcome(start_ts)) => (space as u8 + 3, Some(start_ts)),
    };
    let timestamp = timestamp.map(|timestamp| (!timestamp).to_be_bytes());
    [bound, &[byte], timestamp.as_ref().map_or(&[], |bytes| bytes)].concat().into()
}

/// Where an API v2 raw key is stored. The key includes its keyspace prefix.
pub fn raw(key: &[u8]) -> Bytes {
    record(&bound(key), Kind::Raw)
}

/// The [`bound`] that a stored key starts with, which is where to split instead of at that key.
pub fn bound_of(stored_key: &[u8]) -> Option<&[u8]> {
    let encoded = stored_key.strip_prefix(&[Table::Txn as u8])?;
    Some(&stored_key[..1 + memcomparable::length(encoded)?])
}

/// The user's key of a record or a bound.
pub fn user_key(stored_key: &[u8]) -> Option<Vec<u8>> {
    memcomparable::decode(&bound_of(stored_key)?[1..])
}

/// Undoes [`record`].
pub fn parse(stored_key: &[u8]) -> Option<(&[u8], Kind)> {
    let bound = bound_of(stored_key)?;
    let (byte, rest) = stored_key[bound.len()..].split_first()?;
    if *byte == RAW {
        return rest.is_empty().then_some((bound, Kind::Raw));
    }
    let space = [Space::V1, Space::V2].into_iter().find(|space| *space as u8 == byte & 0xf0)?;
    let timestamp = || rest.try_into().ok().map(|bytes| !u64::from_be_bytes(bytes));
    let slot = match byte & 0x0f {
        0 if rest.is_empty() => Slot::Head,
        1 if rest.is_empty() => Slot::Latest,
        2 => Slot::Past(timestamp()?),
        3 => Slot::Outcome(timestamp()?),
        _ => return None,
    };
    Some((bound, Kind::Txn(space, slot)))
}

/// A record is garbage once the safe point is above this. `None` for all but transactional records.
pub fn needed_until(stored_key: &[u8], value: &[u8]) -> Option<u64> {
    let (_, Kind::Txn(..)) = parse(stored_key)? else { return None };
    value.first_chunk::<TIMESTAMP_BYTES>().map(|bytes| u64::from_be_bytes(*bytes))
}

/// Whether no read or write at or above the safe point can tell if the record is there.
pub fn is_garbage(stored_key: &[u8], value: &[u8], safe_point: u64) -> bool {
    needed_until(stored_key, value).is_some_and(|until| until < safe_point)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kinds() -> Vec<Kind> {
        let slots = [Slot::Head, Slot::Latest, Slot::Past(u64::MAX), Slot::Past(0), Slot::Outcome(7)];
        let of = |space| slots.map(|slot| Kind::Txn(space, slot));
        [&[Kind::Raw][..], &of(Space::V1), &of(Space::V2)].concat()
    }

    #[test]
    fn records_sort_by_user_key_and_then_by_kind() {
        let keys: [&[u8]; 5] = [b"a", b"a\0", b"abcdefgh", b"abcdefgh\0", b"b"];
        let records = |key| kinds().into_iter().map(move |kind| record(&bound(key), kind));
        let stored: Vec<_> =
            keys.into_iter().flat_map(|key| [bound(key)].into_iter().chain(records(key))).collect();
        assert!(stored.is_sorted_by(|one, next| one < next));
    }

    #[test]
    fn a_stored_key_gives_back_its_parts() {
        for key in [&b"k"[..], b"12345678", &[0xff; 17]] {
            for kind in kinds() {
                let stored = record(&bound(key), kind);
                assert_eq!(parse(&stored), Some((&bound(key)[..], kind)));
                assert_eq!(user_key(&stored).as_deref(), Some(key));
                assert_eq!(parse(&stored[..stored.len() - 1]), None);
                assert!(span(key, &[key, b"\0"].concat()).contains(&stored));
            }
        }
    }

    #[test]
    fn only_transactional_records_become_garbage() {
        let (past, value) = (record(&bound(b"k"), Kind::Txn(Space::V1, Slot::Past(3))), 9u64.to_be_bytes());
        assert_eq!([9, 10].map(|safe_point| is_garbage(&past, &value, safe_point)), [false, true]);
        assert!(!is_garbage(&raw(b"k"), &value, 10));
        assert!(!is_garbage(&Table::Raw.stored_key(&past[1..]), &value, 10));
    }
}
