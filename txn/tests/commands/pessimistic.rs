use flotilla_proto::tikv::kvrpcpb::*;

use crate::store::*;

/// The first key is the primary.
pub fn lock(names: &str, start_version: u64, for_update_ts: u64) -> PessimisticLockRequest {
    let mutation = |key| Mutation { op: Op::PessimisticLock.into(), key, ..Default::default() };
    let (primary_lock, mutations) = (keys(names).remove(0), keys(names).into_iter().map(mutation).collect());
    PessimisticLockRequest {
        mutations,
        primary_lock,
        start_version,
        for_update_ts,
        lock_ttl: 100,
        ..Default::default()
    }
}

pub fn holding_locks(request: PrewriteRequest, for_update_ts: u64) -> PrewriteRequest {
    let pessimistic_actions = vec![PessimisticAction::DoPessimisticCheck.into(); request.mutations.len()];
    PrewriteRequest { pessimistic_actions, for_update_ts, ..request }
}

fn unlock(names: &str, start_version: u64, for_update_ts: u64) -> PessimisticRollbackRequest {
    PessimisticRollbackRequest { keys: keys(names), start_version, for_update_ts, context: None }
}

#[test]
fn a_lock_reads_what_is_newest_and_keeps_out_writers_but_not_readers() {
    let mut store = Store::new();
    store.transact("k=1", 20);
    assert_eq!(
        refusal(store.write(lock("k", 10, 20))).conflict.unwrap().reason(),
        ConflictReason::PessimisticRetry
    );
    let reply = store.write(PessimisticLockRequest { return_values: true, ..lock("j k", 10, 30) }).unwrap();
    assert_eq!((reply.values, reply.not_founds), (vec![bytes(""), bytes("1")], vec![true, false]));
    assert_eq!(store.get("k", 40), "1");
    assert!(refusal(store.write(lock("k", 35, 35))).locked.is_some());
    assert!(refusal(store.write(prewrite("k=3", 35))).locked.is_some());

    assert!(refusal(store.write(commit("k", 10, 40))).retryable.contains("TxnLockNotFound"));
    store.write(holding_locks(prewrite("j=2 k=2", 10), 30)).unwrap();
    assert!(refusal(store.write(lock("k", 10, 30))).abort.contains("already prewritten"));
    assert_invalid(store.write(commit("k", 10, 21)), "latest version");
    store.write(commit("j k", 10, 40)).unwrap();
    assert!(refusal(store.write(lock("k", 10, 30))).conflict.is_some());
}

#[test]
fn giving_up_a_lock_spares_one_taken_since_and_a_prewritten_one() {
    let mut store = Store::new();
    store.write(lock("a b c", 10, 20)).unwrap();
    store.write(lock("b", 10, 30)).unwrap();
    store.write(holding_locks(prewrite("c=1", 10), 20)).unwrap();
    store.write(unlock("a b c", 10, 20)).unwrap();
    assert_eq!(store.stored_locks().len(), 2);
    assert!(
        refusal(store.write(holding_locks(prewrite("a=1", 10), 20)))
            .abort
            .contains("PessimisticLockNotFound")
    );
    store.write(lock("a", 10, 40)).unwrap();
}

#[test]
fn a_transaction_whose_primary_lock_expired_cannot_take_it_again() {
    let mut store = Store::new();
    store.write(lock("k", 10, 10)).unwrap();
    assert_eq!(store.write(check("k", 10, at_ms(101))).unwrap().action(), Action::TtlExpireRollback);
    assert!(refusal(store.write(lock("k", 10, at_ms(102)))).abort.contains("rolled back"));
}

#[test]
fn a_lock_may_depend_on_whether_the_key_exists() {
    let mut store = Store::new();
    store.transact("here=1", 10);
    let mut insert = lock("here", 20, 20);
    insert.mutations[0].set_assertion(Assertion::NotExist);
    assert!(refusal(store.write(insert)).already_exist.is_some());
    let if_exists = PessimisticLockRequest {
        lock_only_if_exists: true,
        check_existence: true,
        ..lock("here no", 20, 20)
    };
    assert_eq!(store.write(if_exists).unwrap().not_founds, [false, true]);
    assert_eq!(store.stored_locks().len(), 1);
}

#[test]
fn a_key_that_was_never_locked_is_checked_for_conflicts() {
    let mut store = Store::new();
    store.transact("k=1", 20);
    let unlocked = |action: PessimisticAction, for_update_ts| PrewriteRequest {
        pessimistic_actions: vec![action.into()],
        for_update_ts,
        ..prewrite("k=2", 10)
    };
    assert!(refusal(store.write(unlocked(PessimisticAction::DoConstraintCheck, 30))).conflict.is_some());
    assert!(refusal(store.write(unlocked(PessimisticAction::SkipPessimisticCheck, 15))).conflict.is_some());
    store.write(unlocked(PessimisticAction::SkipPessimisticCheck, 30)).unwrap();
}
