//! Liveness and readiness.

use flotilla_client::NodeId;
use flotilla_tests::{Cluster, Node, require, wait_for};

async fn wait_for_readiness(node: &Node, code: u16, text: &str) {
    let is_expected = |reply: &(u16, String)| reply.0 == code && reply.1.contains(text);
    wait_for(text, async || require(node.http_get("/health/ready").await, is_expected)).await;
    assert_eq!(node.http_get("/health/live").await.0, 200);
}

#[tokio::test]
async fn a_node_outside_a_cluster_is_alive_but_not_ready() {
    let mut cluster = Cluster::planned(1);
    cluster.node_mut(1).spawn();
    cluster.node_mut(1).answering().await;
    wait_for_readiness(cluster.node(1), 503, "no cluster").await;
    assert_eq!(cluster.node(1).http_get("/").await.0, 200);
    assert_eq!(cluster.node(1).http_get("/console/overview.json").await.0, 503);
}

#[tokio::test]
async fn a_node_is_not_ready_while_it_drains_or_is_alone() {
    let mut cluster = Cluster::start(3).await;
    wait_for_readiness(cluster.node(1), 200, "ok").await;
    cluster.admin().drain(NodeId(1), |_| {}).await.unwrap();
    wait_for_readiness(cluster.node(1), 503, "draining").await;
    cluster.admin().resume(NodeId(1)).await.unwrap();
    cluster.node_mut(2).kill().await;
    wait_for_readiness(cluster.node(1), 200, "ok").await;

    cluster.node_mut(3).kill().await;
    let node = cluster.node(1);
    wait_for_readiness(node, 503, "majority").await;
    assert_eq!(node.http_get("/health").await.0, 200);
    node.wait_for_metric("flotilla_nodes_down", |down| down == 2).await;
    assert_eq!(node.metric("flotilla_ranges_unavailable").await, node.metric("flotilla_ranges").await);
    assert_eq!(node.metric("flotilla_ready").await, 0);
}
