use flotilla_proto::tikv::kvrpcpb::{ResolveLockRequest, ScanLockRequest};
use flotilla_tests::{Cluster, wait_for};
use futures::future::join_all;

use super::bare::{commit, now, prewrite, send};
use super::*;

#[tokio::test]
async fn a_waiter_gets_the_lock_of_a_holder_that_gives_up_and_a_conflict_from_one_that_commits() {
    let cluster = Cluster::start(1).await;
    let client = connect(&cluster).await;
    for commits in [false, true] {
        let mut holder = client.begin_with_options(pessimistic()).await.unwrap();
        let mut waiter = client.begin_with_options(pessimistic()).await.unwrap();
        holder.put("k".to_owned(), "held").await.unwrap();
        let waits = cluster.node(1).metric("flotilla_txn_lock_waits_total").await;
        let release = async {
            cluster.node(1).wait_for_metric("flotilla_txn_lock_waits_total", |now| now > waits).await;
            if commits { holder.commit().await.map(drop) } else { holder.rollback().await }.unwrap();
        };
        let (outcome, ()) = tokio::join!(waiter.get_for_update("k".to_owned()), release);
        if commits {
            assert_fails_with(outcome, "conflict: Some");
            assert_eq!(waiter.get_for_update("k".to_owned()).await.unwrap().unwrap(), b"held");
        } else {
            assert_eq!(outcome.unwrap(), None);
        }
        waiter.rollback().await.unwrap();
    }
}

#[tokio::test]
async fn a_deadlock_across_three_nodes_costs_only_its_youngest_transaction() {
    let cluster = Cluster::start(3).await;
    let (client, keys) = (connect(&cluster).await, ["a", "b", "c"]);
    let mut txns = Vec::new();
    for (index, range) in split(&cluster, &keys).await.into_iter().enumerate() {
        cluster.transfer_leader(range, index as u64 + 1).await;
        txns.push(client.begin_with_options(pessimistic()).await.unwrap());
    }
    for (txn, key) in txns.iter_mut().zip(keys) {
        txn.lock_keys([key.to_owned()]).await.unwrap();
    }
    let reach_for_next = txns.iter_mut().enumerate().map(async |(index, txn)| {
        let outcome = txn.lock_keys([keys[(index + 1) % 3].to_owned()]).await;
        txn.rollback().await.unwrap();
        outcome
    });
    let mut outcomes = join_all(reach_for_next).await;
    assert_fails_with(outcomes.pop().unwrap(), "deadlock: Some");
    assert!(outcomes.iter().all(Result::is_ok), "{outcomes:?}");
}

#[tokio::test]
async fn readers_finish_what_a_dead_client_had_decided_and_undo_what_it_had_not() {
    let cluster = Cluster::start(3).await;
    let client = connect(&cluster).await;
    split(&cluster, &["m"]).await;
    put(&client, &[("a", "old"), ("b", "old"), ("n", "old"), ("o", "old")]).await;
    assert_eq!(contents(&client).await.len(), 4);
    let (decided, undecided) = (now(&client).await, now(&client).await);
    for (key, primary, start_ts) in
        [("a", "a", decided), ("n", "a", decided), ("b", "b", undecided), ("o", "b", undecided)]
    {
        assert_eq!(send(&cluster, key, prewrite(&[key], primary, start_ts)).await.errors, []);
    }
    assert_eq!(send(&cluster, "a", commit("a", decided, now(&client).await)).await.key_error, None);

    assert_eq!(contents(&client).await, ["a=new", "b=old", "n=new", "o=old"]);
    let too_late = send(&cluster, "b", commit("b", undecided, now(&client).await)).await;
    assert!(too_late.key_error.unwrap().retryable.contains("TxnLockNotFound"));
}

#[tokio::test]
async fn every_lock_is_found_whether_it_came_before_or_after_a_change_of_leader() {
    let cluster = Cluster::start(3).await;
    let (client, range) = (connect(&cluster).await, split(&cluster, &["a"]).await[0]);
    let (start_ts, other_ts) = (now(&client).await, now(&client).await);
    let keys: Vec<_> = (0..6000).map(|number| format!("k{number:04}")).collect();
    let locked_keys = async |limit| {
        let scan = ScanLockRequest { max_version: other_ts, limit, ..Default::default() };
        Vec::from_iter(send(&cluster, "k", scan).await.locks.into_iter().map(|lock| lock.key))
    };
    for (part, leader) in [(1, 1), (2, 2), (3, 2)] {
        cluster.transfer_leader(range, leader).await;
        assert_eq!(send(&cluster, "k", prewrite(&keys[..2000 * part], "k0000", start_ts)).await.errors, []);
        assert_eq!(locked_keys(0).await, keys[..2000 * part]);
    }
    assert_eq!(locked_keys(5000).await, keys[..5000]);

    send(&cluster, "l", prewrite(&["l"], "l", other_ts)).await;
    let resolve = ResolveLockRequest {
        start_version: start_ts,
        commit_version: now(&client).await,
        ..Default::default()
    };
    assert_eq!(send(&cluster, "k", resolve).await.key_error, None);
    assert_eq!(locked_keys(0).await, ["l"]);
    assert_eq!(contents(&client).await.len(), keys.len());
}

#[tokio::test]
async fn a_lock_whose_primary_key_was_never_prewritten_does_not_stop_readers_for_ever() {
    let cluster = Cluster::start(1).await;
    let client = connect(&cluster).await;
    let start_ts = now(&client).await;
    assert_eq!(send(&cluster, "s", prewrite(&["s"], "p", start_ts)).await.errors, []);
    let read = async || {
        let mut snapshot = client.snapshot(client.current_timestamp().await?, optimistic());
        Ok(snapshot.get("s".to_owned()).await?)
    };
    assert_eq!(wait_for("the key can be read", read).await, None);
    assert!(send(&cluster, "p", prewrite(&["p"], "p", start_ts)).await.errors[0].conflict.is_some());
}
