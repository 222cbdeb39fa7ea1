//! Who sends, in which order, and what `snapshot list` shows of it.

use flotilla_tests::{Cluster, require, wait_for};
use serde_json::json;

use super::fixture::{
    Adding, CRAWL, LARGE, Range, SENT, holder_and_newcomer, is_under_way, wait_for_transfer,
    wait_until_no_files_are_left,
};

/// Nodes 1 to 3 hold every range. Node 4 holds none, and is in the zone of node 2.
async fn with_newcomer_beside_node_2() -> Cluster {
    let mut cluster = Cluster::planned(3);
    for (node, zone) in [(1, "north"), (2, "east"), (3, "west")] {
        cluster.node_mut(node).zone = Some(zone.into());
    }
    let mut cluster = Cluster::form(cluster, 3).await;
    cluster.add_node_with(|node| node.zone = Some("east".into())).await;
    cluster
}

#[tokio::test]
async fn transfers_are_listed_and_follow_a_new_rate() {
    let cluster = holder_and_newcomer().await;
    assert_eq!(cluster.cli("snapshot list").await.text().trim(), "No snapshots are queued or running.");
    let (running, queued) =
        (Range::load(&cluster, "a", LARGE).await, Range::load(&cluster, "b", 1 << 20).await);
    cluster.set("snapshot.rate", CRAWL).await;
    let first = Adding::start(&cluster, running.id, 2);
    wait_for_transfer(&cluster, running.id, is_under_way).await;
    let second = Adding::start(&cluster, queued.id, 2);
    wait_for_transfer(&cluster, queued.id, |info| info.state == "queued").await;

    let listed = wait_for("a rate is shown", async || {
        require(cluster.cli("snapshot list --json").await.json(), |listed| listed[0]["bytes_per_sec"] != 0)
    })
    .await;
    let [sent, total, rate] = ["sent_bytes", "total_bytes", "bytes_per_sec"].map(|name| &listed[0][name]);
    let expected = json!([
        {"range": running.id, "from": 1, "to": 2, "reason": "rebalance", "state": "sending",
         "sent_bytes": sent, "total_bytes": total, "bytes_per_sec": rate, "error": null},
        {"range": queued.id, "from": 1, "to": 2, "reason": "rebalance", "state": "queued",
         "sent_bytes": 0, "total_bytes": 0, "bytes_per_sec": 0, "error": null},
    ]);
    assert_eq!(listed, expected);
    assert!((1..LARGE).contains(&sent.as_u64().unwrap()), "{listed}");
    assert!((LARGE..LARGE * 11 / 10).contains(&total.as_u64().unwrap()), "{listed}");

    let text = cluster.cli("snapshot list").await.text();
    let rows: Vec<_> = text.lines().map(|row| row.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    assert_eq!(rows[0], "RANGE FROM TO REASON STATE PROGRESS RATE NOTE");
    assert!(rows[1].starts_with(&format!("{} 1 2 rebalance sending ", running.id)), "{text}");
    assert!(rows[1].contains("MiB (") && rows[1].ends_with("/s"), "{text}");
    assert_eq!(rows[2], format!("{} 1 2 rebalance queued - -", queued.id));

    cluster.set("snapshot.rate", "0").await;
    first.succeeds().await;
    second.succeeds().await;
    wait_for("nothing is listed", async || {
        require(cluster.cli("snapshot list --json").await.json(), |listed| *listed == json!([]))
    })
    .await;
}

#[tokio::test]
async fn a_follower_in_the_receivers_zone_sends_and_another_node_takes_over_if_it_dies() {
    let mut cluster = with_newcomer_beside_node_2().await;
    let (whole, halted) = (Range::load(&cluster, "a", LARGE).await, Range::load(&cluster, "b", LARGE).await);
    let sent_before = cluster.node(1).metric(SENT).await;
    Adding::start(&cluster, whole.id, 4).succeeds().await;
    assert!(cluster.node(2).metric(SENT).await >= LARGE);
    assert_eq!(cluster.node(1).metric(SENT).await, sent_before);
    whole.verify_on(&cluster, 4).await;

    cluster.set("snapshot.rate", CRAWL).await;
    let adding = Adding::start(&cluster, halted.id, 4);
    assert_eq!(wait_for_transfer(&cluster, halted.id, is_under_way).await.from_node, 2);
    cluster.node_mut(2).kill().await;
    cluster.set("snapshot.rate", "0").await;
    adding.succeeds().await;
    halted.verify_on(&cluster, 4).await;
    cluster.node_mut(2).start().await;
    wait_until_no_files_are_left(cluster.nodes()).await;
}

#[tokio::test]
async fn repair_is_not_stuck_behind_slow_rebalancing() {
    let mut cluster = with_newcomer_beside_node_2().await;
    let (running, queued) =
        (Range::load(&cluster, "a", LARGE).await, Range::load(&cluster, "b", 16 << 10).await);
    let short = Range::load(&cluster, "c", 16 << 10).await;
    // Only this range has a voter on the node that will be lost.
    assert_eq!(cluster.add_node().await, 5);
    Adding::start(&cluster, short.id, 5).succeeds().await;
    cluster.set("snapshot.rate", CRAWL).await;
    let first = Adding::start(&cluster, running.id, 4);
    wait_for_transfer(&cluster, running.id, is_under_way).await;
    let second = Adding::start(&cluster, queued.id, 4);
    wait_for_transfer(&cluster, queued.id, |info| info.state == "queued").await;

    cluster.node_mut(5).kill().await;
    // A new leader has never heard from node 5, and so misses it at once.
    cluster.transfer_leader(short.id, 2).await;
    Adding::start(&cluster, short.id, 4).succeeds().await;
    for (range, state) in [(&running, "sending"), (&queued, "queued")] {
        let info = wait_for_transfer(&cluster, range.id, |_| true).await;
        assert_eq!((info.from_node, &*info.reason, &*info.state), (2, "rebalance", state));
    }
    cluster.set("snapshot.rate", "0").await;
    first.succeeds().await;
    second.succeeds().await;
}
