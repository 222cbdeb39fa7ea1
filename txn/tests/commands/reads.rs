use flotilla_proto::tikv::kvrpcpb::*;
use flotilla_proto::txn_keys;
use flotilla_txn::{NEWEST, Read, Space};

use crate::store::*;

#[test]
fn a_read_sees_the_newest_commit_at_or_below_its_version() {
    let mut store = Store::new();
    for (change, start_ts) in [("k=1", 10), ("k-", 20), ("k=", 30), ("k=4", 40)] {
        store.transact(change, start_ts);
    }
    let seen = [10, 11, 20, 21, 31, 41, NEWEST].map(|version| store.get("k", version));
    assert_eq!(seen, ["-", "1", "1", "-", "", "4", "4"]);
}

#[test]
fn only_a_lock_that_could_commit_below_the_version_stops_a_read() {
    let mut store = Store::new();
    store.transact("p=1 s=1 g=1", 10);
    store.write(PrewriteRequest { min_commit_ts: 25, ..prewrite("p=2 s- g!", 20) }).unwrap();
    assert_eq!([19, 24, 25, NEWEST].map(|version| store.get("p", version)), ["1", "1", "locked", "1"]);
    assert_eq!([store.get("s", NEWEST), store.get("g", 30)], ["locked", "1"]);

    let read_knowing = |resolved_locks, committed_locks| {
        let context = Some(TxnContext { resolved_locks, committed_locks, ..Default::default() });
        show(&store.read(BatchGetRequest { keys: keys("p s g x"), version: 30, context }).unwrap().pairs)
    };
    assert_eq!(read_knowing(vec![7], vec![8]), "p:locked s:locked g=1");
    assert_eq!(read_knowing(vec![99, 98, 20], vec![]), "p=1 s=1 g=1");
    assert_eq!(read_knowing(vec![], vec![99, 98, 20]), "p=2 g=1");
}

#[test]
fn scans_keep_to_their_bounds_range_limit_and_space_across_long_histories() {
    let mut store = Store::new();
    for start_ts in (10..=500).step_by(10) {
        for space in [Space::V2, Space::V1] {
            store.space = space;
            store.transact(&format!("a={start_ts} b={start_ts} d={start_ts}"), start_ts);
        }
    }
    store.data.insert(txn_keys::raw(b"c"), "raw".into());
    store.space = Space::V2;
    store.transact("b- e=v2", 600);
    store.write(prewrite("c=1", 700)).unwrap();
    let found = |store: &Store, request| show(&store.read::<ScanRequest>(request).unwrap().pairs);
    let reverse = |high, low, version| ScanRequest { reverse: true, ..scan(high, low, version) };

    assert_eq!(found(&store, scan("", "", 800)), "a=500 c:locked d=500 e=v2");
    assert_eq!(found(&store, reverse("", "", 800)), "e=v2 d=500 c:locked a=500");
    assert_eq!(found(&store, scan("b", "e", 25)), "b=20 d=20");
    assert_eq!(found(&store, reverse("d", "a", 25)), "b=20 a=20");
    assert_eq!(found(&store, ScanRequest { limit: 2, key_only: true, ..scan("", "", 800) }), "a= c:locked");
    assert_eq!(found(&store, ScanRequest { limit: 0, ..scan("", "", 800) }), "");
    assert_eq!(found(&store, scan("d", "a", 800)), "");
    store.space = Space::V1;
    assert_eq!(found(&store, scan("", "", 800)), "a=500 b=500 d=500");
    assert_eq!(found(&store, reverse("", "", 800)), "d=500 b=500 a=500");
    let clipped = scan("", "", 800).read(&store.reader(), &txn_keys::span(b"b", b"d"));
    assert_eq!(show(&clipped.unwrap().pairs), "b=500");
}

#[test]
fn reads_and_new_locks_below_the_safe_point_are_refused() {
    let mut store = Store::new();
    store.transact("k=1", 10);
    store.write(prewrite("left=1", 15)).unwrap();
    store.safe_point = 20;
    assert_eq!(store.get("k", 20), "1");
    assert_invalid(store.read(GetRequest { key: "k".into(), version: 19, context: None }), "safe point");
    assert_invalid(store.read(BatchGetRequest { keys: keys("k"), version: 19, context: None }), "safe point");
    assert_invalid(store.read(scan("", "", 19)), "safe point");
    assert_invalid(store.write(prewrite("k=2", 19)), "safe point");
    assert_invalid(store.write(crate::pessimistic::lock("k", 19, 30)), "safe point");
    assert_invalid(store.write(commit("k", 5, 30)), "safe point");
    store.write(commit("left", 15, 30)).unwrap();
}

#[test]
fn dropping_a_delete_before_the_versions_under_it_uncovers_none() {
    let mut store = Store::new();
    store.transact("k=old", 10);
    store.transact("k-", 20);
    store.safe_point = 30;
    let (delete, value) = store.data.pop_first().unwrap();
    assert!(txn_keys::is_garbage(&delete, &value, 30) && store.data.len() == 1);
    assert_eq!(store.get("k", 30), "-");
    store.transact("k+new", 40);
    assert_eq!([store.get("k", 30), show(&store.read(scan("", "", 30)).unwrap().pairs)], ["-", ""]);
}

#[test]
fn a_damaged_record_is_an_error_and_not_an_absent_key() {
    let mut store = Store::new();
    store.transact("k=1", 10);
    store.data.values_mut().for_each(|value| value.truncate(10));
    assert_invalid(store.read(scan("", "", 20)), "damaged");
    assert_invalid(store.write(prewrite("k=2", 20)), "damaged");
}
