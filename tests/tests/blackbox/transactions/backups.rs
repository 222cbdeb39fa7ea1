//! A backup has the transactions up to one timestamp, whole, and no others.

use std::cell::Cell;

use flotilla_client::{NodeId, RangeId};
use flotilla_proto::tikv::kvrpcpb::PrewriteRequest;
use flotilla_tests::{Cluster, wait_for, wait_until};
use futures::future::join_all;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::{TempDir, tempdir};
use tikv_client::{RawClient, Timestamp, TimestampExt};

use super::bare::{commit, get, now, prewrite, send};
use super::upheaval::{audit_at, keep_working, open_accounts};
use super::*;
use crate::backups::{assert_far_smaller, run, spawn, value};

const HOUR_MILLIS: u64 = 3_600_000;

async fn restored(nodes: u16, dir: &TempDir) -> Cluster {
    let cluster = Cluster::start(nodes).await;
    run(&cluster, "restore", dir).await.succeeded();
    cluster
}

#[tokio::test]
async fn backups_during_transfers_and_rebalancing_restore_with_the_right_total() {
    let (mut cluster, [stalled, repeated]) = (Cluster::start(4).await, [(); 2].map(|()| tempdir().unwrap()));
    let (client, ranges) = (connect(&cluster).await, split(&cluster, &["k02", "k04", "k06", "k08"]).await);
    open_accounts(&client).await;
    let opening = audit_at(&client, client.current_timestamp().await.unwrap()).await.unwrap();
    let (done, kinds) = (Cell::new(0), [optimistic(), optimistic(), pessimistic()]);
    let workers = join_all(kinds.map(|kind| keep_working(&client, Some(kind), &done)));
    let progress = async || {
        done.set(0);
        wait_until("transfers get on", async || done.get() >= 5).await;
    };
    let backups = async {
        progress().await;
        // This one has its timestamp, and is stuck in its first range while all else changes.
        cluster.transfer_leader(cluster.range_of("").await.id, 3).await;
        cluster.set("snapshot.rate", "1").await;
        let mut backup = spawn(&cluster, "backup", &stalled);
        wait_until("node 3 is copying", async || !cluster.node(3).snapshot_folders().is_empty()).await;
        progress().await;
        let collect = async || Ok(client.gc(client.current_timestamp().await?).await?);
        assert!(!wait_for("a collector gets through", collect).await, "the safe point has passed the backup");
        cluster.admin().merge(RangeId(ranges[0]), RangeId(ranges[1])).await.unwrap();
        cluster.cli(&format!("range compact {}", ranges[0])).await.succeeded();
        split(&cluster, &["k10"]).await;
        // The client takes nodes 2 and 1 in turn as its PD, and can tear a transfer if that one dies.
        cluster.node_mut(3).kill().await;
        cluster.node_mut(3).start().await;

        // Moves need the rate, so the backup is held still until the balancer has made some.
        assert_eq!(backup.try_wait().unwrap(), None);
        let pid = Pid::from_raw(backup.id().unwrap() as i32).unwrap();
        kill_process(pid, Signal::STOP).unwrap();
        cluster.set("snapshot.rate", "0").await;
        cluster.admin().move_replica(RangeId(ranges[3]), NodeId(1), NodeId(4), |_| {}).await.unwrap();
        cluster.set("balance", "true").await;
        cluster.node(4).wait_for_metric("flotilla_replicas", |replicas| replicas >= 3).await;
        kill_process(pid, Signal::CONT).unwrap();
        assert!(backup.wait().await.unwrap().success());

        let mut timestamp = 0;
        for _ in 0..3 {
            progress().await;
            timestamp = run(&cluster, "backup", &repeated).await.json()["timestamp"].as_u64().unwrap();
        }
        wait_for("the source is audited", async || {
            audit_at(&client, Timestamp::from_version(timestamp)).await
        })
        .await
    };
    let at_last_backup =
        tokio::select! { _ = workers => unreachable!("they never end"), seen = backups => seen };
    let audit_restored = async |nodes, dir| {
        let cluster = restored(nodes, dir).await;
        let client = connect(&cluster).await;
        audit_at(&client, client.current_timestamp().await.unwrap()).await.unwrap()
    };
    assert_ne!(audit_restored(1, &stalled).await, opening);
    assert_eq!(audit_restored(2, &repeated).await, at_last_backup);
}

#[tokio::test]
async fn pending_transactions_are_in_a_backup_whole_or_not_at_all() {
    let (cluster, dir) = (Cluster::start(1).await, tempdir().unwrap());
    let client = connect(&cluster).await;
    split(&cluster, &["m"]).await;
    let (client, cluster) = (&client, &cluster);
    let begin = async |primary: &'static str, keys: &[&'static str], change: fn(&mut PrewriteRequest)| {
        let start_ts = now(client).await;
        for key in keys {
            let mut request = prewrite(&[key], primary, start_ts);
            change(&mut request);
            assert_eq!(send(cluster, key, request).await.errors, []);
        }
        start_ts
    };
    // Their clients have died: after the commit, before it, after an async commit, and halfway through one.
    let committed = begin("a", &["a", "n"], |request| request.lock_ttl = HOUR_MILLIS).await;
    assert_eq!(send(cluster, "a", commit("a", committed, now(client).await)).await.key_error, None);
    begin("b", &["b", "o"], |_| {}).await;
    begin("c", &["c", "p"], |it| (it.use_async_commit, it.secondaries) = (true, vec!["p".into()])).await;
    begin("d", &["d"], |it| (it.use_async_commit, it.secondaries) = (true, vec!["q".into()])).await;
    // These are alive, and must neither hold the backup up nor suffer from it.
    let slow =
        begin("e", &["e", "r"], |it| (it.lock_ttl, it.min_commit_ts) = (HOUR_MILLIS, it.start_version + 1));
    let (slow, early) = (slow.await, now(client).await);
    let mut locking = client.begin_with_options(pessimistic()).await.unwrap();
    locking.put("f".to_owned(), "late").await.unwrap();

    let timestamp = run(cluster, "backup", &dir).await.json()["timestamp"].as_u64().unwrap();
    let one_phase = PrewriteRequest { try_one_pc: true, ..prewrite(&["g"], "g", early) };
    assert!(send(cluster, "g", one_phase).await.one_pc_commit_ts > timestamp);
    assert!(
        send(cluster, "e", commit("e", slow, early)).await.key_error.unwrap().commit_ts_expired.is_some()
    );
    assert_eq!(send(cluster, "e", commit("e", slow, now(client).await)).await.key_error, None);
    locking.commit().await.unwrap();

    let restored = restored(1, &dir).await;
    assert_eq!(contents(&connect(&restored).await).await, ["a=new", "c=new", "n=new", "p=new"]);
    assert!(
        send(&restored, "a", get("a", timestamp - 1)).await.key_error.unwrap().abort.contains("safe point")
    );
}

#[tokio::test]
async fn keyspaces_and_time_go_on_from_a_backup_and_its_changes() {
    const KEYS: usize = 2000;
    let (dir, shift) = (tempdir().unwrap(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&shift, HOUR_MILLIS.to_string()).unwrap();
    let mut cluster = Cluster::planned(1);
    cluster.node_mut(1).clock_shift_in = Some(shift.path().to_owned());
    let cluster = Cluster::form(cluster, 1).await;
    cluster.admin().create_keyspace("shop").await.unwrap();
    let shop = async |cluster: &Cluster| {
        let config = Config::default().with_timeout(PATIENCE).with_keyspace("shop");
        let raw = RawClient::new_with_config(cluster.endpoints(), config.clone()).await.unwrap();
        (connect_with(cluster, config).await, raw)
    };
    let write = async |client: &TransactionClient, step: usize| {
        let mut txn = client.begin_with_options(optimistic()).await.unwrap();
        for number in (0..KEYS).step_by(step) {
            txn.put(format!("k{number}"), value(256)).await.unwrap();
        }
        txn.delete(format!("k{}", step + 1)).await.unwrap();
        txn.commit().await.unwrap();
    };
    let (client, raw) = shop(&cluster).await;
    write(&client, 1).await;
    raw.put_with_ttl("brief".to_owned(), "raw", 3600).await.unwrap();
    let first = run(&cluster, "backup", &dir).await.json();
    write(&client, 100).await;
    let second = run(&cluster, "backup", &dir).await.json();
    assert_far_smaller(&second, &first);

    let (expected, restored) = (contents(&client).await, restored(1, &dir).await);
    let (client, raw) = shop(&restored).await;
    assert!(Some(now(&client).await) > second["timestamp"].as_u64());
    assert!(expected.len() == KEYS - 2 && contents(&client).await == expected);
    assert!(matches!(raw.get_key_ttl_secs("brief".to_owned()).await.unwrap(), Some(1..=3600)));
    put(&client, &[("k0", "later")]).await;
    assert_eq!(contents(&client).await[0], "k0=later");
}

/// Large enough to be read from a checkpoint, and to be compared in several windows.
#[tokio::test]
async fn a_later_backup_of_a_large_range_is_small_and_whole() {
    const KEYS: usize = 36_000;
    let (cluster, dir) = (Cluster::start(1).await, tempdir().unwrap());
    let (client, range) = (connect(&cluster).await, split(&cluster, &["k"]).await[0]);
    let write = async |numbers: Vec<usize>| {
        let mut txn = client.begin_with_options(optimistic().try_one_pc()).await.unwrap();
        for number in numbers {
            txn.put(format!("k{number:05}"), value(256)).await.unwrap();
        }
        txn.commit().await.unwrap();
    };
    for first in (0..KEYS).step_by(40) {
        write((first..first + 40).collect()).await;
    }
    cluster.admin().compact_range(RangeId(range), |_| {}).await.unwrap();
    let first = run(&cluster, "backup", &dir).await.json();
    for first in (0..KEYS).step_by(4000) {
        write((first..first + 4000).step_by(100).collect()).await;
    }
    assert_far_smaller(&run(&cluster, "backup", &dir).await.json(), &first);
    assert!(cluster.node(1).metric("flotilla_snapshot_checkpoints_total").await >= 2);

    let restored = restored(1, &dir).await;
    let copy = connect(&restored).await;
    for first in (0..KEYS).step_by(4000) {
        let read = async |client: &TransactionClient| -> Vec<_> {
            let mut snapshot = client.snapshot(client.current_timestamp().await.unwrap(), optimistic());
            snapshot.scan(format!("k{first:05}").."z".to_owned(), 4000).await.unwrap().collect()
        };
        let (expected, found) = (read(&client).await, read(&copy).await);
        assert!(expected.len() == 4000 && found == expected, "from key {first}");
    }
}
