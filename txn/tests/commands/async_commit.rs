use flotilla_proto::tikv::kvrpcpb::*;
use flotilla_txn::NEWEST;

use crate::pessimistic::{holding_locks, lock};
use crate::store::*;

fn asynchronous(changes: &str, start_ts: u64) -> PrewriteRequest {
    let request = prewrite(changes, start_ts);
    PrewriteRequest { use_async_commit: true, primary_lock: "p".into(), secondaries: keys("s t"), ..request }
}

fn one_phase(changes: &str, start_ts: u64) -> PrewriteRequest {
    PrewriteRequest { try_one_pc: true, ..asynchronous(changes, start_ts) }
}

fn secondaries(start_version: u64) -> CheckSecondaryLocksRequest {
    CheckSecondaryLocksRequest { keys: keys("s t"), start_version, context: None }
}

#[test]
fn the_commit_timestamp_is_above_every_read_and_whatever_the_client_asks_for() {
    let cases = [(0, 0, 0, 11), (20, 0, 0, 21), (20, 30, 0, 31), (20, 30, 40, 40)];
    for (max_ts, for_update_ts, min_commit_ts, expected) in cases {
        let mut store = Store::new();
        store.max_ts = max_ts;
        let reply = store.write(PrewriteRequest { for_update_ts, min_commit_ts, ..asynchronous("p=1", 10) });
        assert_eq!(reply.unwrap(), PrewriteResponse { min_commit_ts: expected, ..Default::default() });
        assert_eq!(
            [expected - 1, expected, NEWEST].map(|version| store.get("p", version)),
            ["-", "locked", "locked"]
        );
        store.max_ts = 99;
        assert_eq!(store.write(asynchronous("p=1", 10)).unwrap().min_commit_ts, expected);
    }
}

#[test]
fn one_phase_commits_at_once_and_a_repeat_hears_the_same() {
    let mut store = Store::new();
    store.write(lock("p", 10, 12)).unwrap();
    let request =
        PrewriteRequest { pessimistic_actions: vec![0, 1], ..holding_locks(one_phase("new? p=1", 10), 12) };
    let committed = PrewriteResponse { one_pc_commit_ts: 13, ..Default::default() };
    assert_eq!(store.write(request.clone()).unwrap(), committed);
    assert_eq!([store.get("p", 12), store.get("p", 13)], ["-", "1"]);
    store.transact("p=2 new=2", 20);
    store.write(prewrite("p=3", 30)).unwrap();
    assert_eq!(store.write(request).unwrap(), committed);
}

#[test]
fn past_the_clients_limit_both_fall_back_on_plain_locks_for_good() {
    for request in [asynchronous("p=1", 10), one_phase("p=1", 10)] {
        let mut store = Store::new();
        store.max_ts = 20;
        let limited = PrewriteRequest { max_commit_ts: 20, ..request.clone() };
        assert_eq!([limited, request].map(|request| store.write(request).unwrap()), <[_; 2]>::default());
        assert!(!store.write(check("p", 10, 10)).unwrap().lock_info.unwrap().use_async_commit);
    }
}

#[test]
fn one_phase_falls_back_if_the_values_that_it_replaces_would_not_fit_an_entry() {
    let mut store = Store::new();
    let mut large = one_phase("p= s= t=", 10);
    large.mutations.iter_mut().for_each(|mutation| mutation.value = vec![0; 6 << 20].into());
    assert_eq!(store.write_once(large).unwrap().one_pc_commit_ts, 11);
    assert_eq!(store.write_once(one_phase("p- s- t-", 20)).unwrap(), PrewriteResponse::default());
    store.write_once(commit("p s t", 20, 21)).unwrap();
    assert_eq!(store.get("t", 21), "-");
}

#[test]
fn an_expired_primary_lock_stands_until_the_secondaries_have_spoken() {
    let mut store = Store::new();
    store.write(asynchronous("p=1 s=1 t=1", 10)).unwrap();
    assert_eq!(store.write(check("p", 10, NEWEST)).unwrap().lock_info.unwrap().secondaries, keys("s t"));
    let locks = store.write(secondaries(10)).unwrap().locks;
    assert_eq!(
        Vec::from_iter(locks.iter().map(|lock| (lock.min_commit_ts, lock.secondaries.len()))),
        [(11, 0); 2]
    );

    let forced =
        store.clone().write(CheckTxnStatusRequest { force_sync_commit: true, ..check("p", 10, NEWEST) });
    assert_eq!(forced.unwrap().action(), Action::TtlExpireRollback);
    store.write(commit("t", 10, 11)).unwrap();
    assert_eq!(
        store.write(secondaries(10)).unwrap(),
        CheckSecondaryLocksResponse { commit_ts: 11, ..Default::default() }
    );
}

#[test]
fn a_secondary_that_has_not_been_prewritten_never_will_be() {
    for is_locked in [false, true] {
        let mut store = Store::new();
        store.write(asynchronous("p=1 s=1", 10)).unwrap();
        if is_locked {
            store.write(lock("t", 10, 10)).unwrap();
        }
        assert_eq!(store.write(secondaries(10)).unwrap(), CheckSecondaryLocksResponse::default());
        assert!(refusal(store.write(asynchronous("t=1", 10))).conflict.is_some());
    }
}
