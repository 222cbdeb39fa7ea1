//! Old versions, and the safe point below which they go.

use flotilla_client::{NodeId, RangeId};
use flotilla_proto::tikv::kvrpcpb::{PrewriteRequest, ScanLockRequest};
use flotilla_tests::{Cluster, wait_until};
use tikv_client::{Timestamp, TimestampExt};

use super::bare::{commit, get, now, prewrite, send};
use super::*;

const KEYS: usize = 200;

/// Writes 2 MB that do not compress.
async fn overwrite(client: &TransactionClient) {
    let noise = || String::from_iter(std::iter::repeat_with(fastrand::alphanumeric).take(10_000));
    let pairs: Vec<_> = (0..KEYS).map(|number| (format!("k{number}"), noise())).collect();
    put(client, &Vec::from_iter(pairs.iter().map(|(key, value)| (key.as_str(), value.as_str())))).await;
    // This waits for the locks of the secondary keys.
    assert_eq!(contents(client).await.len(), KEYS);
}

#[tokio::test]
async fn an_idle_range_gives_back_the_space_of_what_lies_below_the_safe_point() {
    let cluster = Cluster::start(3).await;
    let (client, range) = (connect(&cluster).await, split(&cluster, &["a"]).await[0]);
    for _ in 0..4 {
        overwrite(&client).await;
    }
    let (safe_point, kept) = (client.current_timestamp().await.unwrap(), contents(&client).await);
    let mut deleting = client.begin_with_options(optimistic()).await.unwrap();
    for number in 1..KEYS {
        deleting.delete(format!("k{number}")).await.unwrap();
    }
    deleting.commit().await.unwrap();
    assert_eq!(contents(&client).await, kept[..1]);
    cluster.cli(&format!("range compact {range}")).await.succeeded();
    let all_hold = async |bytes: std::ops::Range<u64>| {
        let holds = async || cluster.nodes().iter().all(|node| bytes.contains(&node.data_bytes()));
        wait_until(&format!("each node holds {bytes:?} bytes"), holds).await;
    };
    all_hold(7_000_000..u64::MAX).await;

    assert!(client.gc(safe_point.clone()).await.unwrap());
    all_hold(2_000_000..3_000_000).await;
    let scan_at = async |version| {
        let mut snapshot = client.snapshot(Timestamp::from_version(version), optimistic());
        snapshot
            .scan("a".to_owned().."z".to_owned(), u32::MAX)
            .await
            .map(|pairs| Vec::from_iter(pairs.map(show)))
    };
    assert!(scan_at(safe_point.version()).await.unwrap() == kept);
    assert_fails_with(scan_at(safe_point.version() - 1).await, "below the GC safe point");

    assert!(client.gc(client.current_timestamp().await.unwrap()).await.unwrap());
    all_hold(0..1_000_000).await;
    assert_eq!(contents(&client).await, kept[..1]);
}

#[tokio::test]
async fn replicas_that_have_collected_at_different_times_agree_and_none_serves_the_past() {
    let mut cluster = Cluster::start(4).await;
    let (client, range) = (connect(&cluster).await, split(&cluster, &["a"]).await[0]);
    put(&client, &[("k", "old")]).await;
    let past = now(&client).await;
    put(&client, &[("k", "new")]).await;
    assert!(client.gc(client.current_timestamp().await.unwrap()).await.unwrap());
    // Too little is garbage for a node to act by itself. Node 3 misses the compaction, and keeps it.
    cluster.transfer_leader(range, 2).await;
    wait_until("node 2 knows the safe point", async || {
        send(&cluster, "k", get("k", past)).await.key_error.is_some()
    })
    .await;
    cluster.node_mut(3).kill().await;
    cluster.cli(&format!("range compact {range}")).await.failed_with("not compacted on node 3");
    cluster.node_mut(3).start().await;
    cluster.wait_until_healthy().await;
    cluster.admin().add_replica(RangeId(range), NodeId(4), |_| {}).await.unwrap();
    cluster.cli("check").await.succeeded();

    cluster.kill_all().await;
    cluster.restart_all().await;
    for leader in [4, 3, 2] {
        cluster.transfer_leader(range, leader).await;
        assert!(send(&cluster, "k", get("k", past)).await.key_error.unwrap().abort.contains("safe point"));
        assert!(
            send(&cluster, "k", prewrite(&["k"], "k", past)).await.errors[0].abort.contains("safe point")
        );
        assert_eq!(send(&cluster, "k", get("k", now(&client).await)).await.value, "new");
    }
}

#[tokio::test]
async fn retention_first_ends_what_dead_clients_have_left_as_they_had_decided() {
    let cluster = Cluster::start(3).await;
    let client = connect(&cluster).await;
    cluster.transfer_leader(split(&cluster, &["m"]).await[0], 2).await;
    // Each has a primary key below the split and a secondary above it, which may not have been written.
    let dead = [("a", Some("n"), false), ("b", Some("o"), false), ("c", Some("p"), true), ("d", None, true)];
    let mut starts = Vec::new();
    for (primary, secondary, use_async_commit) in dead {
        let (start_ts, secondaries) = (now(&client).await, vec![secondary.unwrap_or("q").into()]);
        for key in [primary].into_iter().chain(secondary) {
            let secondaries = Vec::clone(&secondaries);
            let request =
                PrewriteRequest { use_async_commit, secondaries, ..prewrite(&[key], primary, start_ts) };
            assert_eq!(send(&cluster, key, request).await.errors, []);
        }
        starts.push(start_ts);
    }
    assert_eq!(send(&cluster, "a", commit("a", starts[0], now(&client).await)).await.key_error, None);

    let last = now(&client).await;
    cluster.set("txn.retention", "2s").await;
    let is_refused = async || send(&cluster, "z", get("z", last)).await.key_error.is_some();
    wait_until("the safe point has passed them", is_refused).await;
    cluster.set("txn.retention", "1h").await;
    for key in ["a", "n"] {
        assert_eq!(
            send(&cluster, key, ScanLockRequest { max_version: last, ..Default::default() }).await.locks,
            []
        );
    }
    assert_eq!(contents(&client).await, ["a=new", "c=new", "n=new", "p=new"]);
}

#[tokio::test]
async fn a_collector_that_has_not_seen_a_lock_does_not_undo_its_commit() {
    let cluster = Cluster::start(1).await;
    let client = connect(&cluster).await;
    let start_ts = now(&client).await;
    assert_eq!(send(&cluster, "a", prewrite(&["a", "n"], "a", start_ts)).await.errors, []);
    assert_eq!(send(&cluster, "a", commit("a", start_ts, now(&client).await)).await.key_error, None);
    let unresolvable = send(&cluster, "b", prewrite(&["b"], "", now(&client).await)).await;
    assert!(unresolvable.errors[0].abort.contains("the key is empty"));
    put(&client, &[("a", "newer")]).await;

    let safe_point = now(&client).await;
    let request = flotilla_proto::tikv::pdpb::UpdateGcSafePointRequest { header: None, safe_point };
    flotilla_tests::wire::placement(cluster.node(1)).update_gc_safe_point(request).await.unwrap();
    let scan = ScanLockRequest { max_version: safe_point, ..Default::default() };
    assert_eq!(send(&cluster, "n", scan).await.locks, []);
    assert_eq!(contents(&client).await, ["a=newer", "n=new"]);
}
