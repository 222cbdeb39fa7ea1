//! What piles up behind ranges that are idle, and behind followers that have stopped.

use bytes::Bytes;
use flotilla_client::Client;
use flotilla_proto::OUTCOME_UNKNOWN;
use flotilla_proto::tikv::kvrpcpb::RawPutRequest;
use flotilla_tests::{Cluster, wire};
use futures::{StreamExt, TryStreamExt, stream};

const MIB: u64 = 1 << 20;
const RANGES: usize = 30;

fn keys() -> Vec<String> {
    (0..RANGES).map(|number| format!("k{number:02}")).collect()
}

/// Overwrites the keys in turn with values that compress, so that it costs RocksDB little.
async fn write(client: &Client, keys: &[String], bytes: u64) {
    let value = Bytes::from(vec![7; 256 << 10]);
    let puts = keys.iter().cycle().take(bytes as usize / value.len());
    let puts = stream::iter(puts).map(|key| client.put(key.clone(), value.clone()));
    puts.buffer_unordered(16).try_collect::<()>().await.unwrap();
}

#[tokio::test]
async fn cold_ranges_do_not_pin_the_shared_log_while_a_hot_one_is_written() {
    let mut cluster = Cluster::with_least_memory(2).await;
    cluster.split(&keys()).await;
    // So that only the pressure from the shared log makes any range cut its own.
    cluster.set("log.max_size", "1GiB").await;
    let client = cluster.client().await;
    for key in keys() {
        client.put(key, "written once").await.unwrap();
        write(&client, &["z".into()], 16 * MIB).await;
    }
    for node in cluster.nodes() {
        node.wait_for_metric("flotilla_log_disk_bytes", |bytes| bytes <= 288 * MIB).await;
    }
    cluster.kill_all().await;
    cluster.restart_all().await;
    for key in keys() {
        assert_eq!(client.get(key).await.unwrap().unwrap(), "written once");
    }
}

#[tokio::test]
async fn a_follower_that_stops_under_heavy_writes_to_many_ranges_exhausts_no_memory_on_either_side() {
    let mut cluster = Cluster::with_least_memory(3).await;
    let (ranges, client) = (cluster.split(&keys()).await, cluster.client().await);
    for range in &ranges {
        cluster.transfer_leader(*range, 1).await;
    }
    cluster.node_mut(3).pause();
    write(&client, &keys(), 320 * MIB).await;
    cluster.node_mut(3).resume();
    write(&client, &keys(), 32 * MIB).await;
    cluster.wait_until_healthy().await;
    for range in &ranges {
        cluster.transfer_leader(*range, 3).await;
    }
    for node in 1..=3 {
        let peak = cluster.node_mut(node).process().peak_memory();
        assert!(peak < 256 * MIB, "node {node} grew to {} MiB", peak / MIB);
    }
}

#[tokio::test]
async fn a_write_that_is_logged_and_finds_no_majority_has_an_unknown_outcome() {
    let mut cluster = Cluster::start(2).await;
    cluster.transfer_leader(cluster.range_of("k").await.id, 1).await;
    let (mut store, context) = (wire::store(cluster.node(1)), wire::context(cluster.node(1), "k").await);
    let put = RawPutRequest { context, key: "k".into(), value: "in doubt".into(), ..Default::default() };
    assert_eq!(
        store.raw_put(RawPutRequest { value: "old".into(), ..put.clone() }).await.unwrap().into_inner(),
        Default::default()
    );

    cluster.node_mut(2).pause();
    let error = store.raw_put(put).await.unwrap().into_inner().region_error.unwrap();
    assert!(error.message.starts_with(OUTCOME_UNKNOWN) && error.stale_command.is_some(), "{error:?}");
    // Any leader needs the vote of node 1, so in this case the write takes effect after all.
    cluster.node_mut(2).resume();
    assert_eq!(cluster.client().await.get("k").await.unwrap().unwrap(), "in doubt");
}
