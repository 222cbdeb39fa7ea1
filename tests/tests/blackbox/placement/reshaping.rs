use std::iter::repeat_with;

use bytes::Bytes;
use flotilla_client::{NodeId, RangeId, Table};
use flotilla_proto::admin::RangeInfo;
use flotilla_tests::{Cluster, Writer, require, wait_for, wait_until};

use super::{key, spread_keys, writer};

async fn wait_for_raw_ranges(
    cluster: &Cluster,
    goal: &str,
    is_reached: impl Fn(&[RangeInfo]) -> bool,
) -> Vec<RangeInfo> {
    let admin = cluster.admin();
    let raw = async || {
        anyhow::Ok(
            admin.ranges().await?.into_iter().filter(|range| range.table() == Table::Raw).collect::<Vec<_>>(),
        )
    };
    wait_for(goal, async || require(raw().await?, |ranges| is_reached(ranges))).await
}

#[tokio::test]
async fn a_growing_range_splits_and_once_emptied_merges_and_frees_its_space() {
    let cluster = Cluster::start(3).await;
    let client = cluster.client().await;
    cluster.set("range.split_size", "2MiB").await;
    let pair = |number| (key(number).into(), repeat_with(|| fastrand::u8(..)).take(4096).collect::<Bytes>());
    client.batch_put((0..1536).map(pair).collect()).await.unwrap();
    let is_split = |ranges: &[RangeInfo]| {
        ranges.len() >= 4 && ranges.iter().all(|range| (1..=2 << 20).contains(&range.bytes))
    };
    let ranges = wait_for_raw_ranges(&cluster, "every range is under the size", is_split).await;
    assert_eq!(client.scan("", "", 10_000).await.unwrap().len(), 1536);

    let pinned = ranges[2].start.clone();
    cluster.split(&[&pinned]).await;
    cluster.cli(&format!("range compact {}", ranges[0].id)).await.succeeded();
    assert!(cluster.node(2).data_bytes() > 5 << 20);
    client.delete_range(key(1), "").await.unwrap();
    cluster.set("range.merge", "true").await;
    wait_until("the space is free", async || cluster.nodes().iter().all(|node| node.data_bytes() < 2 << 20))
        .await;
    let merged =
        wait_for_raw_ranges(&cluster, "only pinned bounds are left", |ranges| ranges.len() == 3).await;
    assert_eq!(merged[1].start, pinned);
    assert_eq!(client.scan("", "", 10_000).await.unwrap().len(), 1);
}

#[tokio::test]
async fn a_range_under_sustained_load_splits_where_the_load_divides() {
    let cluster = Cluster::start(1).await;
    cluster.set("range.split_rate", "50").await;
    let writer = Writer::start(cluster.client().await, |n| format!("{}/{n}", key(n % 100)).into());
    let ranges = wait_for_raw_ranges(&cluster, "the range has split", |ranges| ranges.len() > 2).await;
    assert!(ranges[1].start > key(0) && ranges[1].start < key(100), "{ranges:?}");
    assert_eq!(writer.finish().await.failures(), 0);
}

#[tokio::test]
async fn range_merge_brings_neighbours_together_under_writes_and_survives_a_crash() {
    let mut cluster = Cluster::start(3).await;
    cluster.add_node().await;
    let loaded = spread_keys(&cluster, 3).await;
    let [first, second, last] = [
        cluster.range_of(&key(0)).await.id,
        cluster.range_of(&key(1)).await.id,
        cluster.range_of(&key(2)).await.id,
    ];
    cluster.admin().move_replica(RangeId(second), NodeId(1), NodeId(4), |_| {}).await.unwrap();

    let writer = writer(&cluster, 3).await;
    writer.advance(100).await;
    for range in [first, last] {
        let merged = cluster.cli(&format!("range merge {range} --json")).await.json();
        assert_eq!(merged[0]["id"], first);
        writer.advance(100).await;
    }
    let written = writer.finish().await;
    assert_eq!(written.failures(), 0);
    cluster.cli("range merge 1").await.failed_with("no neighbour");
    cluster.cli(&format!("range merge {second}")).await.failed_with("no range");

    cluster.kill_all().await;
    cluster.restart_all().await;
    assert_eq!(cluster.range_of(&key(2)).await.id, first);
    for history in [loaded, written] {
        history.verify(&cluster.client().await).await;
    }
    cluster.node_mut(3).kill().await;
    cluster.cli("range merge 2").await.failed_with("node 3");
    cluster.client().await.put(key(1), "still served").await.unwrap();
}

#[tokio::test]
async fn a_merge_whose_driver_dies_with_the_range_frozen_is_resolved() {
    let mut cluster = Cluster::start(3).await;
    let loaded = spread_keys(&cluster, 2).await;
    let (left, right) = (cluster.range_of(&key(0)).await.id, cluster.range_of(&key(1)).await.id);
    cluster.node_mut(1).stop().await;
    cluster.node_mut(1).spawn_to_crash_at("merge-frozen");
    cluster.wait_until_healthy().await;

    let driver = cluster.node(1).admin();
    let merging = tokio::spawn(async move { driver.merge(RangeId(left), RangeId(right)).await });
    cluster.node_mut(1).crashes_at("merge-frozen").await;
    merging.abort();
    let client = cluster.client().await;
    client.put(key(1), "thawed").await.unwrap();
    assert_eq!(cluster.range_of(&key(1)).await.id, right, "without node 1 it can only be rolled back");

    cluster.node_mut(1).start().await;
    wait_for("the merge can be repeated", async || {
        Ok(cluster.admin().merge(RangeId(left), RangeId(right)).await?)
    })
    .await;
    loaded.verify(&client).await;
}
