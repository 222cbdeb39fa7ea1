//! The records that a backup holds, and how two sides tell whether they have the same one.

use std::borrow::Cow;

use bytes::Bytes;
use flotilla_proto::backup::Record;
use flotilla_proto::limits::MAX_KEY_BYTES;
use flotilla_proto::txn::Version;
use flotilla_proto::txn_keys::{self, Kind, Slot};
use flotilla_proto::{Malformed, Table};
use flotilla_txn::records::Record as _;
use ring::digest::{Context, SHA256};

pub(crate) const FINGERPRINT_BYTES: usize = 6;
/// The most records whose fingerprints go in one ask.
pub(crate) const WINDOW_RECORDS: usize = 1 << 15;

type Pair<'a> = (Cow<'a, [u8]>, Cow<'a, [u8]>);

/// Two parts of a record's SHA-256. The fingerprint is short, as one is sent for every record. Seals are
/// summed over the records whose fingerprints matched, and so prove that all of those were right.
pub(crate) struct Marks {
    pub fingerprint: [u8; FINGERPRINT_BYTES],
    pub seal: u128,
}

impl Marks {
    pub fn of(key: &[u8], value: &[u8]) -> Self {
        let mut hash = Context::new(&SHA256);
        [&(key.len() as u64).to_be_bytes()[..], key, value].into_iter().for_each(|bytes| hash.update(bytes));
        let hash = hash.finish();
        let ends = hash.as_ref().first_chunk().zip(hash.as_ref().last_chunk());
        let (fingerprint, seal) = ends.expect("a SHA-256 has 32 bytes");
        Self { fingerprint: *fingerprint, seal: u128::from_be_bytes(*seal) }
    }
}

/// What a backup at the timestamp keeps of a stored record. The version that it sees becomes the key's
/// latest, and locks, outcomes and other versions go. That keeps the records in order.
pub(crate) fn as_of<'a>(
    key: &'a [u8],
    value: &'a [u8],
    timestamp: u64,
) -> Result<Option<Pair<'a>>, Malformed> {
    let unchanged = Some((key.into(), value.into()));
    if Table::of(key) == Some(Table::Raw) {
        return Ok(unchanged);
    }
    match txn_keys::parse(key).ok_or(Malformed("a key is of neither the raw nor the txn table"))? {
        (_, Kind::Raw) => Ok(unchanged),
        (_, Kind::Txn(_, Slot::Head | Slot::Outcome(_))) => Ok(None),
        (bound, Kind::Txn(space, Slot::Latest | Slot::Past(_))) => {
            let version = Version::from_stored(&Bytes::copy_from_slice(value))?;
            let is_replaced = (1..=timestamp).contains(&version.replaced_at);
            Ok((version.commit_ts <= timestamp && !is_replaced && version.value.is_some()).then(|| {
                let key = txn_keys::record(bound, Kind::Txn(space, Slot::Latest));
                (Vec::from(key).into(), Vec::from(Version { replaced_at: 0, ..version }.to_stored()).into())
            }))
        }
    }
}

/// Whether a backup at the timestamp could hold the record.
pub fn check_restorable(Record { key, value }: &Record, timestamp: u64) -> Result<(), Malformed> {
    let is_kept = as_of(key, value, timestamp)?.is_some_and(|kept| *kept.0 == **key && *kept.1 == **value);
    // The txn table's encoding makes a key longer.
    if is_kept && key.len() <= 2 * MAX_KEY_BYTES {
        return Ok(());
    }
    Err(Malformed("a record is not of a kind that this backup can hold"))
}

#[cfg(test)]
mod tests {
    use flotilla_proto::txn::Head;
    use flotilla_proto::txn_keys::Space;

    use super::*;

    fn stored(slot: Slot, value: Bytes) -> Record {
        Record { key: txn_keys::record(&txn_keys::bound(b"k"), Kind::Txn(Space::V1, slot)), value }
    }

    fn version(commit_ts: u64, value: Option<&'static str>, replaced_at: u64) -> Record {
        let slot = if replaced_at == 0 { Slot::Latest } else { Slot::Past(commit_ts) };
        stored(
            slot,
            Version { start_ts: 1, commit_ts, value: value.map(Bytes::from), replaced_at }.to_stored(),
        )
    }

    #[test]
    fn only_the_version_that_the_timestamp_sees_is_kept() {
        let head = stored(Slot::Head, Head { guard_ts: 5, ..Head::default() }.to_stored());
        let history =
            [head, version(30, Some("new"), 0), version(20, None, 30), version(10, Some("old"), 20)];
        let kept_at = |timestamp| -> Vec<_> {
            let kept = history.iter().filter_map(|it| as_of(&it.key, &it.value, timestamp).unwrap());
            kept.map(|(key, value)| Record { key: key.to_vec().into(), value: value.to_vec().into() })
                .collect()
        };
        assert_eq!([9, 20, 29].map(kept_at), [[], [], []]);
        assert_eq!([10, 19].map(kept_at), [(); 2].map(|()| [version(10, Some("old"), 0)]));
        assert_eq!(kept_at(30), [version(30, Some("new"), 0)]);
        assert_eq!(
            history.each_ref().map(|it| check_restorable(it, 30).is_ok()),
            [false, true, false, false]
        );
    }

    #[test]
    fn nothing_is_restored_into_the_system_table_or_the_future() {
        let in_table = |table: Table| Record { key: table.stored_key(b"cluster"), value: "\0".into() };
        assert_eq!(
            Table::ALL.map(|table| check_restorable(&in_table(table), 9).is_ok()),
            [false, true, false]
        );
        assert!(check_restorable(&version(10, Some("v"), 0), 9).is_err());
    }
}
