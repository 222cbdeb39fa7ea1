//! `flotilla status`.

use anyhow::Result;
use flotilla_proto::admin::{ClusterStatus, NodeStatus};
use serde::Serialize;

use super::escape;
use super::options::Common;
use super::output::{columns, count};

#[derive(Serialize)]
struct StatusJson<'a> {
    /// A string, because many JSON readers round a 64-bit number.
    cluster_id: String,
    nodes: Vec<NodeJson<'a>>,
    ranges: u64,
    under_replicated: u64,
    unavailable: u64,
}

#[derive(Serialize)]
struct NodeJson<'a> {
    id: u64,
    address: &'a str,
    raw_address: &'a str,
    zone: &'a str,
    state: &'a str,
    replicas: u64,
    leaders: u64,
}

pub async fn run(common: &Common) -> Result<()> {
    let status = common.admin()?.status().await?;
    let json = StatusJson {
        cluster_id: status.cluster_id.to_string(),
        nodes: status.nodes.iter().map(node_json).collect(),
        ranges: status.ranges,
        under_replicated: status.under_replicated,
        unavailable: status.unavailable,
    };
    common.print(&json, &text(&status))
}

fn node_json(node: &NodeStatus) -> NodeJson<'_> {
    let NodeStatus { id, address, raw_address, zone, state, replicas, leaders } = node;
    NodeJson { id: *id, address, raw_address, zone, state, replicas: *replicas, leaders: *leaders }
}

fn text(status: &ClusterStatus) -> String {
    let row = |node: &NodeStatus| {
        [
            node.id.to_string(),
            escape::bytes(&node.address),
            escape::bytes(&node.raw_address),
            if node.zone.is_empty() { "-".into() } else { escape::bytes(&node.zone) },
            escape::bytes(&node.state),
            node.replicas.to_string(),
            node.leaders.to_string(),
        ]
    };
    let headings = ["NODE", "ADDRESS", "RAW ADDRESS", "ZONE", "STATE", "REPLICAS", "LEADERS"];
    format!(
        "{}\n\n{}: {} under-replicated, {} unavailable",
        columns(headings, status.nodes.iter().map(row)),
        count(status.ranges, "range"),
        status.under_replicated,
        status.unavailable,
    )
}
