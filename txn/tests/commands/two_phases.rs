use flotilla_proto::limits::{MAX_VALUE_BYTES, MAX_WRITE_BYTES};
use flotilla_proto::tikv::kvrpcpb::*;
use flotilla_proto::txn_keys;
use flotilla_txn::{Clearing, Error, Space, Write, Writer};

use crate::store::*;

#[test]
fn a_commit_since_the_start_conflicts_even_if_it_only_deleted_or_locked() {
    for change in ["k=1", "k-", "k!"] {
        let mut store = Store::new();
        store.transact(change, 10);
        let conflict = refusal(store.write(prewrite("j=2 k=2", 9))).conflict.unwrap();
        assert_eq!((conflict.key, conflict.conflict_ts, conflict.conflict_commit_ts), ("k".into(), 10, 11));
        assert_eq!(store.get("j", 20), "-");
        store.write(prewrite("k=2", 11)).unwrap();
    }
}

#[test]
fn a_lock_only_commit_leaves_the_value_alone() {
    let mut store = Store::new();
    store.transact("k=1", 10);
    store.transact("k!", 20);
    assert_eq!(store.get("k", 30), "1");
    assert_eq!(store.write(check("k", 20, 30)).unwrap().commit_version, 21);
}

#[test]
fn a_prewrite_hears_of_every_lock_in_its_way() {
    let mut store = Store::new();
    store.write(prewrite("a=1", 10)).unwrap();
    store.write(prewrite("c=1", 30)).unwrap();
    let Err(Error::Keys(errors)) = store.write(prewrite("a=2 b=2 c=2", 20)) else { panic!() };
    assert_eq!(Vec::from_iter(errors.into_iter().map(|error| error.locked.unwrap().lock_version)), [10, 30]);
}

#[test]
fn inserts_and_checks_need_the_key_to_be_absent() {
    let mut store = Store::new();
    store.transact("here= gone=1", 10);
    store.transact("gone-", 20);
    for change in ["here+2", "here?"] {
        assert_eq!(refusal(store.write(prewrite(change, 30))).already_exist.unwrap().key, "here");
    }
    store.write(prewrite("gone+2 new?", 30)).unwrap();
    assert_eq!([store.get("gone", 40), store.get("new", 40)], ["locked", "-"]);
}

#[test]
fn a_rollback_bars_a_late_prewrite_and_commit_and_disturbs_nobody_else() {
    let mut store = Store::new();
    store.write(prewrite("k=other", 5)).unwrap();
    store.write(rollback("k", 10)).unwrap();
    // The other transaction commits at the very timestamp that was rolled back.
    store.write(commit("k", 5, 10)).unwrap();
    assert_eq!(store.get("k", 10), "other");
    assert_eq!(
        refusal(store.write(prewrite("k=late", 10))).conflict.unwrap().reason(),
        ConflictReason::SelfRolledBack
    );
    assert!(refusal(store.write(commit("k", 10, 12))).retryable.contains("TxnLockNotFound"));

    store.write(rollback("k", 30)).unwrap();
    store.transact("k=older", 20);
}

#[test]
fn a_committed_transaction_stays_so_under_later_versions_and_locks() {
    let mut store = Store::new();
    for start_ts in [10, 20, 30] {
        store.transact(&format!("k={start_ts}"), start_ts);
    }
    store.write(prewrite("k=40", 40)).unwrap();
    let before = store.data.clone();
    store.write(prewrite("k=10", 10)).unwrap();
    assert_eq!(store.write(commit("k", 10, 50)).unwrap().commit_version, 11);
    assert!(refusal(store.write(rollback("k", 10))).abort.contains("committed at 11"));
    assert_eq!(store.data, before);
}

#[test]
fn malformed_and_oversized_writes_are_told_why() {
    let mut store = Store::new();
    store.write(prewrite("k=1", 10)).unwrap();
    assert_invalid(store.write(commit("k", 10, 10)), "not after its start");
    let with = |change: &dyn Fn(&mut Mutation)| {
        let mut request = prewrite("a= b= c= d=", 10);
        request.mutations.iter_mut().for_each(change);
        request
    };
    assert_invalid(store.write(with(&|mutation| mutation.op = 3)), "operation 3");
    assert_invalid(
        store.write(with(&|mutation| mutation.value = vec![0; MAX_VALUE_BYTES + 1].into())),
        "value",
    );
    assert_invalid(
        store.write(with(&|mutation| mutation.value = vec![0; MAX_WRITE_BYTES / 4].into())),
        "fewer keys",
    );
    assert_invalid(
        store.write(PrewriteRequest { pessimistic_actions: vec![1], ..with(&|_| ()) }),
        "4 keys but 1",
    );
}

#[test]
fn a_large_commit_takes_several_entries_and_its_primary_key_goes_first() {
    let mut store = Store::new();
    let mut request = prewrite("z= a= b=", 10);
    request.mutations.iter_mut().for_each(|mutation| mutation.value = vec![b'v'; 5 << 20].into());
    store.write_once(request).unwrap();
    let mut writer = Writer::new(store.reader(), 0);
    commit("a b z", 10, 11).evaluate(&mut writer).unwrap();
    assert_eq!(writer.changes.unfinished, keys("b a"));
    store.write_once(commit("a b z", 10, 11)).unwrap();
    assert_eq!((store.entries, store.stored_locks().len(), store.get("a", 11).len()), (4, 0, 5 << 20));
}

#[test]
fn clearing_takes_versions_and_locks_of_its_own_space_only() {
    let mut store = Store::new();
    store.data.insert(txn_keys::raw(b"b"), "raw".into());
    store.transact("a=1 b=1 d=1", 10);
    let before = store.data.clone();
    store.space = Space::V2;
    store.transact("b=2 c=2", 10);
    store.transact("b=3", 20);
    store.write(prewrite("c=4", 30)).unwrap();
    let step = Clearing::plan(&store.reader(), &txn_keys::span(b"a", b"")).unwrap();
    store.write(step).unwrap();
    assert_eq!(store.data, before);
}
