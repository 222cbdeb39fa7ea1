use flotilla_proto::tikv::kvrpcpb::*;

use crate::store::*;

const START: u64 = at_ms(1000);
const ALIVE: u64 = at_ms(1100);
const DEAD: u64 = at_ms(1101);

fn locked(request: PrewriteRequest) -> Store {
    let mut store = Store::new();
    store.write(request).unwrap();
    store
}

#[test]
fn a_primary_lock_is_rolled_back_only_once_its_heartbeats_have_run_out() {
    let mut store = locked(prewrite("p=1 s=1", START));
    let beat = |advise_lock_ttl| TxnHeartBeatRequest {
        primary_lock: "p".into(),
        start_version: START,
        advise_lock_ttl,
        context: None,
    };
    let alive = store.write(check("p", START, ALIVE)).unwrap();
    assert_eq!((alive.lock_ttl, alive.lock_info.unwrap().lock_version), (100, START));
    assert_eq!([200, 50].map(|ttl| store.write(beat(ttl)).unwrap().lock_ttl), [200, 200]);
    assert_eq!(store.write(check("p", START, DEAD)).unwrap().lock_ttl, 200);

    let dead = store.write(check("p", START, at_ms(1201))).unwrap();
    assert_eq!(
        dead,
        CheckTxnStatusResponse { action: Action::TtlExpireRollback.into(), ..Default::default() }
    );
    assert!(refusal(store.write(beat(300))).txn_not_found.is_some());
    assert!(refusal(store.write(prewrite("p=1", START))).conflict.is_some());
}

#[test]
fn a_live_lock_with_no_ttl_does_not_pass_for_a_rollback() {
    let mut store = locked(PrewriteRequest { lock_ttl: 0, ..prewrite("p=1", START) });
    assert_eq!(store.write(check("p", START, START)).unwrap().lock_ttl, 1);
}

#[test]
fn a_missing_primary_is_rolled_back_only_on_request() {
    let mut store = Store::new();
    assert!(refusal(store.write(check("p", START, DEAD))).txn_not_found.is_some());
    store.write(CheckTxnStatusRequest { rollback_if_not_exist: true, ..check("p", START, DEAD) }).unwrap();
    assert_eq!(store.write(check("p", START, DEAD)).unwrap(), CheckTxnStatusResponse::default());
    assert!(refusal(store.write(prewrite("p=1", START))).conflict.is_some());
}

#[test]
fn a_secondary_lock_never_decides() {
    let mut store = locked(prewrite("p=1 s=1", START));
    assert!(refusal(store.write(check("s", START, DEAD))).primary_mismatch.is_some());
    store.write(commit("p s", START, DEAD)).unwrap();
}

#[test]
fn a_reader_pushes_the_commit_above_itself_if_the_client_can_follow() {
    let push = CheckTxnStatusRequest { caller_start_ts: ALIVE, ..check("p", START, ALIVE) };
    assert_eq!(locked(prewrite("p=1", START)).write(push.clone()).unwrap().action(), Action::NoAction);

    let mut store = locked(PrewriteRequest { min_commit_ts: START + 1, ..prewrite("p=1", START) });
    assert_eq!(store.write(push).unwrap().action(), Action::MinCommitTsPushed);
    assert_eq!(
        refusal(store.write(commit("p", START, ALIVE))).commit_ts_expired.unwrap().min_commit_ts,
        ALIVE + 1
    );
    store.write(commit("p", START, ALIVE + 1)).unwrap();
}

#[test]
fn cleanup_spares_a_live_lock_unless_it_is_given_no_time() {
    let cleanup =
        |current_ts| CleanupRequest { key: "p".into(), start_version: START, current_ts, context: None };
    for current_ts in [DEAD, 0] {
        let mut store = locked(prewrite("p=1", START));
        assert!(refusal(store.write(cleanup(ALIVE))).locked.is_some());
        assert_eq!(store.write(cleanup(current_ts)).unwrap().commit_version, 0);
        assert_eq!(store.get("p", DEAD), "-");
    }
    let mut store = Store::new();
    store.transact("p=1", START);
    assert_eq!(store.write(cleanup(0)).unwrap().commit_version, START + 1);
}

#[test]
fn resolving_touches_only_the_transactions_named() {
    let mut store = locked(prewrite("a=1", 10));
    store.write(prewrite("b=1", 20)).unwrap();
    store.write(prewrite("c=1", 30)).unwrap();
    store.write(crate::pessimistic::lock("d", 10, 10)).unwrap();
    let described = store.reader().describe_locks(&keys("a b c d e"), 20, 9).unwrap();
    assert_eq!(Vec::from_iter(described.into_iter().map(|lock| lock.key)), keys("a b d"));

    let txn_infos = vec![TxnInfo { txn: 10, status: 15 }, TxnInfo { txn: 20, status: 0 }];
    store.write(ResolveLockRequest { txn_infos, keys: keys("a b c d e"), ..Default::default() }).unwrap();
    assert_eq!(show(&store.read(scan("", "", 40)).unwrap().pairs), "a=1 c:locked");
    assert_eq!(store.stored_locks().len(), 1);
}
