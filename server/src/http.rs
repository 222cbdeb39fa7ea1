//! What the main port serves over plain HTTP: probes, metrics and the console.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use axum::routing::get;

use crate::console;
use crate::host::Host;

pub(crate) fn routes(host: Arc<Host>) -> Router {
    Router::new()
        .route("/health", get(membership))
        // A fault that a restart could mend ends the process, so one that answers is alive.
        .route("/health/live", get(async || verdict(None)))
        .route("/health/ready", get(async |State(host): State<Arc<Host>>| verdict(why_not_ready(&host))))
        .route("/metrics", get(metrics))
        .with_state(host.clone())
        .merge(console::routes(host))
}

fn verdict(objection: Option<&str>) -> (StatusCode, String) {
    match objection {
        None => (StatusCode::OK, "ok\n".to_owned()),
        Some(objection) => (StatusCode::SERVICE_UNAVAILABLE, format!("{objection}\n")),
    }
}

async fn membership(State(host): State<Arc<Host>>) -> impl IntoResponse {
    verdict(host.node().err().as_ref().map(tonic::Status::message))
}

/// Trouble that all nodes share, like one range without a majority, must not take them all out of service.
pub(crate) fn why_not_ready(host: &Host) -> Option<&'static str> {
    let Ok(node) = host.node() else { return Some("the node is in no cluster yet") };
    let cluster = &node.cluster;
    if node.pulse.has_stopped() {
        Some("the node's disk does not answer")
    } else if cluster.is_restoring() {
        Some("the cluster is only partly restored")
    } else if cluster.is_asked_to_drain() {
        Some("the node is draining or stopping")
    } else if !cluster.directory().iter().any(|range| cluster.is_available(range)) {
        Some("the node is in contact with no range that has a leader and a majority")
    } else {
        None
    }
}

async fn metrics(State(host): State<Arc<Host>>) -> impl IntoResponse {
    ([("content-type", prometheus::TEXT_FORMAT)], host.metrics.render(&host).await)
}
