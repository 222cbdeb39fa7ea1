//! Acknowledged writes outlive changes of membership, snapshots and crashes.

use bytes::Bytes;
use flotilla_client::{NodeId, RangeId};
use flotilla_proto::tikv::kvrpcpb::{RawGetRequest, RawPutRequest};
use flotilla_tests::{Cluster, History, Writer, require, wait_for, wire};

const KEYS: u64 = 100_000;
const RANGES: u64 = 16;
const INSTALLS: &str = "flotilla_snapshots_installed_total";

fn loaded_key(number: u64) -> String {
    format!("key-{number:06}")
}

fn first_key_of(range_index: u64) -> String {
    loaded_key(range_index * KEYS / RANGES)
}

/// Writes new keys to all the ranges in turn.
async fn writer(cluster: &Cluster, tag: &'static str) -> Writer {
    Writer::start(cluster.client().await, move |n| format!("{}/{tag}/{n}", first_key_of(n % RANGES)).into())
}

#[tokio::test]
async fn acknowledged_writes_survive_growth_a_lagging_follower_and_a_crash_of_every_node() {
    let mut cluster = Cluster::start(3).await;
    let client = cluster.client().await;
    let mut ranges = cluster.split(&(1..RANGES).map(first_key_of).collect::<Vec<_>>()).await;
    ranges.insert(0, cluster.range_of(&first_key_of(0)).await.id);
    let (on_new_node, lagging) = (&ranges[..8], ranges[RANGES as usize - 1]);

    let histories = [
        History::load(&client, (0..KEYS).map(|number| loaded_key(number).into()).collect()).await,
        give_replicas_to_a_fourth_node(&mut cluster, on_new_node).await,
        leave_node_3_behind_the_log_of(&mut cluster, lagging).await,
        crash_every_node_under_load(&mut cluster).await,
    ];

    // Leaders serve the reads, so these read the copies that arrived by snapshot.
    for range in on_new_node {
        cluster.transfer_leader(*range, 4).await;
    }
    cluster.transfer_leader(lagging, 3).await;
    for history in &histories {
        history.verify(&client).await;
    }
}

async fn give_replicas_to_a_fourth_node(cluster: &mut Cluster, ranges: &[u64]) -> History {
    let (admin, writer) = (cluster.admin(), writer(cluster, "growth").await);
    assert_eq!(cluster.add_node().await, 4);
    let (added, moved) = ranges.split_at(ranges.len() / 2);
    for range in added {
        writer.advance(RANGES).await;
        admin.add_replica(RangeId(*range), NodeId(4), |_| {}).await.unwrap();
        cluster.wait_for_voters(*range, &[1, 2, 3, 4]).await;
    }
    for range in moved {
        writer.advance(RANGES).await;
        admin.move_replica(RangeId(*range), NodeId(1), NodeId(4), |_| {}).await.unwrap();
        cluster.wait_for_voters(*range, &[2, 3, 4]).await;
    }
    cluster.node(4).wait_for_metric(INSTALLS, |installs| installs >= ranges.len() as u64).await;
    writer.advance(10 * RANGES).await;
    writer.finish().await
}

async fn leave_node_3_behind_the_log_of(cluster: &mut Cluster, range: u64) -> History {
    // More than all of a node's logs keep together once each is cut to ten entries.
    const MISSED_ENTRIES: u64 = 500;
    cluster.set("log.max_entries", "10").await;
    cluster.transfer_leader(range, 1).await;
    // Not paused: a paused node would find the entries waiting in its sockets.
    cluster.node_mut(3).stop().await;

    // One batch at a time, so that each is an entry of its own.
    let (client, mut missed) = (cluster.client().await, History::default());
    for n in 0..MISSED_ENTRIES {
        let key = format!("{}/missed/{n}", first_key_of(RANGES - 1));
        missed.extend(History::load(&client, vec![key.into()]).await);
    }
    // With fewer entries than that in all its logs, a node has dropped the first one missed.
    for holder in [1, 2] {
        cluster.node(holder).wait_for_metric("flotilla_log_entries", |kept| kept < MISSED_ENTRIES).await;
    }

    cluster.node_mut(3).start().await;
    cluster.node(3).wait_for_metric(INSTALLS, |installs| installs > 0).await;
    cluster.wait_until_healthy().await;
    cluster.transfer_leader(range, 3).await;
    missed.verify(&client).await;
    // The crash that follows should find long logs to replay.
    cluster.set("log.max_entries", "100000").await;
    missed
}

async fn crash_every_node_under_load(cluster: &mut Cluster) -> History {
    let writer = writer(cluster, "crash").await;
    writer.advance(2000).await;
    cluster.kill_all().await;
    cluster.restart_all().await;
    writer.advance(10 * RANGES).await;
    writer.finish().await
}

#[tokio::test]
async fn a_leader_that_was_paused_does_not_answer_from_the_past() {
    let mut cluster = Cluster::start(3).await;
    let range = cluster.range_of("key").await.id;
    cluster.client().await.put("key", "old").await.unwrap();
    cluster.transfer_leader(range, 3).await;
    let mut old_leader = wire::store(cluster.node(3));
    let get = RawGetRequest {
        context: wire::context(cluster.node(3), "key").await,
        key: "key".into(),
        cf: "".into(),
    };
    wait_for("node 3 serves the key", async || {
        require(old_leader.raw_get(get.clone()).await?.into_inner(), |reply| reply.value == "old")
    })
    .await;

    cluster.node_mut(3).pause();
    wait_for("another node takes a write", async || {
        for node in &cluster.nodes()[..2] {
            let (context, value) = (wire::context(node, "key").await, Bytes::from("new"));
            let put = RawPutRequest { context, key: "key".into(), value, ..Default::default() };
            let reply = wire::store(node).raw_put(put).await?.into_inner();
            if reply.region_error.is_none() && reply.error.is_empty() {
                return Ok(());
            }
        }
        anyhow::bail!("neither leads the range")
    })
    .await;

    // The read is on its way as the node wakes, and races the news of the election.
    let (reply, ()) = tokio::join!(old_leader.raw_get(get), async { cluster.node_mut(3).resume() });
    let reply = reply.unwrap().into_inner();
    assert!(reply.region_error.is_some() || reply.value == "new", "{reply:?}");
    cluster.wait_until_healthy().await;
}
