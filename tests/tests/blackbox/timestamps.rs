//! Timestamps and the safe point, asked for as TiKV's clients do.

use std::fs;
use std::time::{SystemTime, UNIX_EPOCH};

use flotilla_proto::RangeId;
use flotilla_proto::tikv::etcdserverpb::RangeRequest;
use flotilla_proto::tikv::etcdserverpb::kv_client::KvClient;
use flotilla_proto::tikv::pdpb::pd_client::PdClient;
use flotilla_proto::tikv::pdpb::*;
use flotilla_tests::{Cluster, Node, wait_for, wait_until, wire};
use futures::TryStreamExt;
use tonic::{Code, Status};

const SYSTEM: u64 = RangeId::SYSTEM.0;
const LOGICAL_BITS: u32 = 18;
const HOUR: i64 = 3_600_000;

/// Sends all the requests on one stream, and returns the first and last timestamp of each batch.
async fn batches(node: &Node, counts: &[u32]) -> Result<Vec<(u64, u64)>, Status> {
    let requests: Vec<_> = counts.iter().map(|count| TsoRequest { header: None, count: *count }).collect();
    let replies = PdClient::new(wire::channel(node.address)).tso(futures::stream::iter(requests)).await?;
    let replies: Vec<TsoResponse> = replies.into_inner().try_collect().await?;
    assert_eq!(replies.iter().map(|reply| reply.count).collect::<Vec<_>>(), counts);
    let batch = |reply: TsoResponse| {
        let Timestamp { physical, logical } = reply.timestamp.unwrap();
        let first = logical + 1 - i64::from(reply.count);
        assert!(first >= 0 && logical < 1 << LOGICAL_BITS, "{reply:?}");
        (((physical << LOGICAL_BITS) + first) as u64, ((physical << LOGICAL_BITS) + logical) as u64)
    };
    Ok(replies.into_iter().map(batch).collect())
}

/// The highest timestamp so far, which every later one has to exceed.
#[derive(Default)]
struct Latest(u64);

impl Latest {
    /// Returns the milliseconds of the new timestamp.
    async fn advance(&mut self, node: &Node) -> i64 {
        let (_, next) = wait_for("a timestamp is issued", async || Ok(batches(node, &[1]).await?[0])).await;
        assert!(next > self.0, "{next} came after {}", self.0);
        self.0 = next;
        (next >> LOGICAL_BITS) as i64
    }
}

fn wall_millis() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as i64
}

#[tokio::test]
async fn streams_on_all_nodes_get_rising_batches_that_never_overlap() {
    let cluster = Cluster::start(3).await;
    let counts = [1, 64, 10_000, 1, 16_384, 7].repeat(20);
    let streams = cluster.nodes().iter().cycle().take(9).map(|node| batches(node, &counts));
    let streams = futures::future::try_join_all(streams).await.unwrap();
    let rises = |batches: &[(u64, u64)]| batches.array_windows().all(|[(_, last), (first, _)]| last < first);
    assert!(streams.iter().all(|stream| rises(stream)));
    let mut all = streams.concat();
    all.sort_unstable();
    assert!(rises(&all));

    for count in [0, 16_385, u32::MAX] {
        assert_eq!(batches(cluster.node(2), &[1, count]).await.unwrap_err().code(), Code::InvalidArgument);
    }
}

#[tokio::test]
async fn timestamps_rise_through_clock_steps_leader_changes_and_restarts() {
    let mut cluster = Cluster::planned(3);
    let shift_file = cluster.node(1).dir.with_file_name("clock-shift");
    cluster.node_mut(1).clock_shift_in = Some(shift_file.clone());
    let (mut cluster, mut latest) = (Cluster::form(cluster, 3).await, Latest::default());
    let shift_clock = |millis: i64| fs::write(&shift_file, millis.to_string()).unwrap();
    cluster.transfer_leader(SYSTEM, 1).await;
    let before = wall_millis();
    assert!((before..before + HOUR).contains(&latest.advance(cluster.node(2)).await));

    shift_clock(-HOUR);
    let stepped = latest.advance(cluster.node(1)).await;
    wait_until("time goes on", async || latest.advance(cluster.node(3)).await > stepped + 100).await;

    // From here on every clock is behind, so only the stored ceiling keeps the order.
    shift_clock(HOUR);
    assert!(latest.advance(cluster.node(1)).await >= before + HOUR);
    shift_clock(0);
    for leader in [2, 1, 3] {
        cluster.transfer_leader(SYSTEM, leader).await;
        for node in cluster.nodes() {
            latest.advance(node).await;
        }
    }

    cluster.node_mut(3).pause();
    latest.advance(cluster.node(1)).await;
    cluster.node_mut(3).resume();
    latest.advance(cluster.node(3)).await;

    cluster.kill_all().await;
    cluster.restart_all().await;
    latest.advance(cluster.node(2)).await;
}

#[tokio::test]
async fn a_stream_is_held_through_the_loss_of_the_leader() {
    let mut cluster = Cluster::start(3).await;
    cluster.transfer_leader(SYSTEM, 1).await;
    let before = batches(cluster.node(2), &[1]).await.unwrap();
    cluster.node_mut(1).kill().await;
    assert!(batches(cluster.node(2), &[1]).await.unwrap() > before);
}

#[tokio::test]
async fn the_safe_point_only_rises_and_every_node_keeps_it() {
    let (mut cluster, mut latest) = (Cluster::start(3).await, Latest::default());
    latest.advance(cluster.node(1)).await;
    let mut placement = PdClient::new(wire::channel(cluster.node(2).address));
    let mut update = async |safe_point| {
        let reply =
            placement.update_gc_safe_point(UpdateGcSafePointRequest { header: None, safe_point }).await;
        reply.map(|reply| reply.into_inner().new_safe_point)
    };
    assert_eq!(update(latest.0).await.unwrap(), latest.0);
    assert_eq!(update(latest.0 - 5).await.unwrap(), latest.0);
    assert!(update(u64::MAX).await.unwrap_err().message().contains("in the future"));

    cluster.kill_all().await;
    cluster.restart_all().await;
    for node in cluster.nodes() {
        let channel = wire::channel(node.address);
        let reply = PdClient::new(channel.clone()).get_gc_safe_point(GetGcSafePointRequest::default()).await;
        assert_eq!(reply.unwrap().into_inner().safe_point, latest.0);
        let etcd_values = async |key: &'static str, range_end: &'static str| {
            let request = RangeRequest { key: key.into(), range_end: range_end.into() };
            let reply = KvClient::new(channel.clone()).range(request).await.unwrap().into_inner();
            reply.kvs.into_iter().map(|pair| pair.value).collect::<Vec<_>>()
        };
        assert_eq!(etcd_values("/tidb/store/gcworker/saved_safe_point", "").await, [latest.0.to_string()]);
        assert_eq!(etcd_values("/tidb/", "/tidb0").await.len(), 1);
        assert_eq!(etcd_values("/tidb/", "").await.len(), 0);
    }
}
