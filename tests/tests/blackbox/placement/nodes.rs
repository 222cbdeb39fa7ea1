use flotilla_tests::{Cluster, require, wait_for};

use super::{spread_keys, wait_for_status, writer};

const RANGES: u64 = 7;

#[tokio::test]
async fn a_drained_node_leads_nothing_until_it_is_resumed() {
    let cluster = Cluster::start(3).await;
    spread_keys(&cluster, RANGES).await;
    cluster.set("balance", "true").await;
    cluster.cli("node drain 1").await.succeeded();
    let status = cluster.cli("status --json").await.json();
    assert_eq!(
        (&status["nodes"][0]["state"], &status["nodes"][0]["leaders"]),
        (&"draining".into(), &0.into())
    );
    assert!(cluster.cli("status").await.text().contains("Node 1 is draining"));
    cluster.cli("node drain 9").await.failed_with("no node 9");

    cluster.cli("node resume 1").await.succeeded();
    wait_for_status(&cluster, "it leads its share again", |status| status.nodes[0].leaders >= 3).await;
}

#[tokio::test]
async fn decommissioning_is_refused_without_room_and_then_empties_the_node() {
    let mut cluster = Cluster::start(3).await;
    let loaded = spread_keys(&cluster, RANGES).await;
    for expected in ["add a node", "ranges 1, 2,"] {
        cluster.cli("node decommission 1").await.failed_with(expected);
    }
    assert_eq!(cluster.admin().status().await.unwrap().nodes[0].state, "up");

    cluster.add_node().await;
    let writer = writer(&cluster, RANGES).await;
    cluster.cli("node decommission 1").await.succeeded();
    cluster.node(1).wait_for_metric("flotilla_replicas", |replicas| replicas == 0).await;
    cluster.cli("range add-replica 2 1").await.failed_with("leaving");
    cluster.cli("node resume 1").await.failed_with("has been decommissioned");
    cluster.node_mut(1).stop().await;
    let written = writer.finish().await;
    assert_eq!(written.failures(), 0);

    wait_for_status(&cluster, "all is well", |status| status.healthy && status.remarks.is_empty()).await;
    assert!(cluster.cli("status").await.text().contains("The cluster is healthy."));
    for history in [loaded, written] {
        history.verify(&cluster.client().await).await;
    }
}

#[tokio::test]
async fn a_rolling_restart_fails_no_write() {
    let mut cluster = Cluster::start(3).await;
    spread_keys(&cluster, RANGES).await;
    let writer = writer(&cluster, RANGES).await;
    for node in 1..=3 {
        writer.advance(200).await;
        cluster.node_mut(node).stop().await;
        writer.advance(200).await;
        cluster.node_mut(node).start().await;
        cluster.wait_until_healthy().await;
    }
    let written = writer.finish().await;
    assert_eq!(written.failures(), 0);
    written.verify(&cluster.client().await).await;
}

#[tokio::test]
async fn status_says_in_words_what_is_wrong() {
    let mut cluster = Cluster::start(3).await;
    for (node, expected) in
        [(3, "serves all its keys, but is not healthy"), (2, "cannot serve some of its keys")]
    {
        cluster.node_mut(node).kill().await;
        let is_told =
            |text: &String| text.contains(expected) && text.contains(&format!("Node {node} is down."));
        wait_for(expected, async || require(cluster.cli("status").await.text(), is_told)).await;
    }
    cluster.cli("node decommission 3").await.failed_with("majority of the voters is down");
}
