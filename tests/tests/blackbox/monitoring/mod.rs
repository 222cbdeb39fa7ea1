//! What a node tells those who watch it: probes, metrics, logs and the console.

mod console;
mod logs;
mod probes;
mod prometheus;

use flotilla_tests::{Cluster, wire};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

#[tokio::test]
async fn a_member_is_healthy_over_http_and_on_both_grpc_ports() {
    let cluster = Cluster::start(1).await;
    let node = cluster.node(1);
    assert_eq!(node.http_get("/health").await.0, 200);
    for address in [node.address, node.raw_address()] {
        let reply = HealthClient::new(wire::channel(address)).check(HealthCheckRequest::default()).await;
        assert_eq!(reply.unwrap().into_inner().status(), ServingStatus::Serving, "{address}");
    }
}

#[tokio::test]
async fn an_unknown_http_path_is_not_found() {
    let cluster = Cluster::start(1).await;
    for path in ["/console/", "/nothing", "/health/more", "/metrics.txt"] {
        assert_eq!(cluster.node(1).http_get(path).await.0, 404, "{path}");
    }
}

#[tokio::test]
async fn metrics_follow_splits_and_log_compaction() {
    const WRITES: u64 = 200;
    let cluster = Cluster::start(1).await;
    let (node, client) = (cluster.node(1), cluster.client().await);
    assert_eq!(node.http_get("/metrics").await.0, 200);
    assert_eq!(node.metric("flotilla_snapshots_installed_total").await, 0);

    cluster.split(&["m"]).await;
    node.wait_for_metric("flotilla_replicas", |replicas| replicas == 6).await;
    node.wait_for_metric("flotilla_leaders", |leaders| leaders == 6).await;

    for number in 0..WRITES {
        client.put("key", number.to_string()).await.unwrap();
    }
    node.wait_for_metric("flotilla_log_entries", |kept| kept >= WRITES).await;
    cluster.set("log.max_entries", "10").await;
    node.wait_for_metric("flotilla_log_entries", |kept| kept <= 6 * 10).await;
    node.wait_for_metric("flotilla_log_entries_compacted_total", |dropped| dropped >= WRITES - 10).await;
}
