//! Keys and records of the `txn` table.

use std::fmt::Debug;

use bytes::Bytes;
use flotilla_proto::txn::{Head, Lock, Outcome, Version};
use flotilla_proto::txn_keys::{self, Kind, Slot, Space};
use flotilla_txn::records::Record;
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;

use crate::damage::{bytes, counter, damaged_bytes, edge_number};
use crate::runner::{for_all, for_all_doubtful};

fn key_and_kind() -> impl Strategy<Value = (Vec<u8>, Kind)> {
    let slot = prop_oneof![
        select(&[Slot::Head, Slot::Latest][..]),
        edge_number().prop_map(Slot::Past),
        edge_number().prop_map(Slot::Outcome),
    ];
    let kind = option::of((select(&[Space::V1, Space::V2][..]), slot));
    (bytes(20), kind.prop_map(|kind| kind.map_or(Kind::Raw, |(space, slot)| Kind::Txn(space, slot))))
}

fn stored_key((key, kind): &(Vec<u8>, Kind)) -> Vec<u8> {
    txn_keys::record(&txn_keys::bound(key), *kind).into()
}

#[test]
fn a_stored_key_comes_back() {
    for_all(key_and_kind(), |original| {
        let stored = stored_key(&original);
        assert_eq!(
            txn_keys::user_key(&stored).zip(txn_keys::parse(&stored).map(|(_, kind)| kind)),
            Some(original)
        );
    });
}

pub fn any_stored_key() -> impl Strategy<Value = Vec<u8>> {
    key_and_kind().prop_map(|parts| stored_key(&parts))
}

pub fn check_key(stored: &[u8]) -> bool {
    txn_keys::parse(stored)
        .inspect(|(bound, kind)| assert_eq!(txn_keys::record(bound, *kind), stored))
        .is_some()
}

#[test]
fn a_damaged_key_that_is_accepted_is_the_key_of_its_parts() {
    for_all_doubtful(damaged_bytes(any_stored_key()), |stored| check_key(&stored));
}

/// The compaction filter reads only a record's first bytes, so those must agree with the rest.
pub fn check_record<R: Record>(stored: &[u8]) -> bool {
    let key = stored_key(&(b"k".to_vec(), Kind::Txn(Space::V1, Slot::Latest)));
    R::from_stored(&Bytes::copy_from_slice(stored))
        .inspect(|record| assert_eq!(Some(record.needed_until()), txn_keys::needed_until(&key, stored)))
        .is_ok()
}

fn check_records<R: Record + PartialEq + Debug + 'static>(records: BoxedStrategy<R>) {
    for_all(records.clone(), |record| assert_eq!(R::from_stored(&record.to_stored()), Ok(record)));
    let damaged = damaged_bytes(records.prop_map(|record| record.to_stored().into()));
    for_all_doubtful(damaged, |stored| check_record::<R>(&stored));
}

fn text() -> impl Strategy<Value = Bytes> {
    bytes(12).prop_map(Bytes::from)
}

pub fn head() -> BoxedStrategy<Head> {
    let lock = (1..=4, [edge_number(), edge_number(), edge_number()], [text(), text()], vec(text(), 0..3))
        .prop_map(|(intent, [start_ts, ttl_ms, min_commit_ts], [primary, value], secondaries)| Lock {
            async_commit: !secondaries.is_empty(),
            for_update_ts: start_ts,
            txn_size: 1,
            intent,
            start_ts,
            primary,
            ttl_ms,
            value,
            min_commit_ts,
            secondaries,
        });
    let head = |(lock, guard_ts, newest_outcome)| Head { lock, guard_ts, newest_outcome };
    (option::of(lock), edge_number(), edge_number()).prop_map(head).boxed()
}

#[test]
fn heads_come_back_and_damage_to_them_is_an_error() {
    check_records(head());
}

pub fn version() -> BoxedStrategy<Version> {
    let version = |(start_ts, took, value, lasted): (u64, u64, _, Option<u64>)| {
        let commit_ts = start_ts + took;
        Version { start_ts, commit_ts, value, replaced_at: lasted.map_or(0, |lasted| commit_ts + lasted) }
    };
    (counter(), counter(), option::of(text()), option::of(counter())).prop_map(version).boxed()
}

#[test]
fn versions_come_back_and_damage_to_them_is_an_error() {
    check_records(version());
}

pub fn outcome() -> BoxedStrategy<Outcome> {
    let outcome = |(start_ts, took): (u64, Option<u64>)| Outcome {
        start_ts,
        commit_ts: took.map_or(0, |took| start_ts + took),
    };
    (counter(), option::of(counter())).prop_map(outcome).boxed()
}

#[test]
fn outcomes_come_back_and_damage_to_them_is_an_error() {
    check_records(outcome());
}
