//! `flotilla status`.

use anyhow::Result;
use flotilla_proto::admin::{ClusterStatus, Move, NodeStatus};
use flotilla_proto::units::rounded_size;
use serde::Serialize;

use super::escape;
use super::options::Common;
use super::output::{columns, count};

const MOVES_SHOWN: usize = 10;

#[derive(Serialize)]
struct StatusJson<'a> {
    /// A string, because many JSON readers round a 64-bit number.
    cluster_id: String,
    nodes: Vec<NodeJson<'a>>,
    ranges: u64,
    under_replicated: u64,
    unavailable: u64,
    healthy: bool,
    remarks: &'a [String],
    moves: Vec<serde_json::Value>,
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
    bytes: u64,
    disk: &'a str,
    version: &'a str,
}

pub async fn run(common: &Common) -> Result<()> {
    let status = common.admin()?.status().await?;
    let json = StatusJson {
        cluster_id: status.cluster_id.to_string(),
        nodes: status.nodes.iter().map(node_json).collect(),
        ranges: status.ranges,
        under_replicated: status.under_replicated,
        unavailable: status.unavailable,
        healthy: status.healthy,
        remarks: &status.remarks,
        moves: status.moves.iter().map(move_json).collect(),
    };
    common.print(&json, &text(&status))
}

fn node_json(node: &NodeStatus) -> NodeJson<'_> {
    let NodeStatus { id, address, raw_address, zone, state, replicas, leaders, bytes, disk, version } = node;
    NodeJson {
        id: *id,
        address,
        raw_address,
        zone,
        state,
        replicas: *replicas,
        leaders: *leaders,
        bytes: *bytes,
        disk,
        version,
    }
}

fn text(status: &ClusterStatus) -> String {
    let or_dash = |text: &str| if text.is_empty() { "-".into() } else { escape::bytes(text) };
    let row = |node: &NodeStatus| {
        [
            node.id.to_string(),
            escape::bytes(&node.address),
            escape::bytes(&node.raw_address),
            or_dash(&node.zone),
            escape::bytes(&node.state),
            node.replicas.to_string(),
            node.leaders.to_string(),
            rounded_size(node.bytes),
            or_dash(&node.version),
        ]
    };
    let headings =
        ["NODE", "ADDRESS", "RAW ADDRESS", "ZONE", "STATE", "REPLICAS", "LEADERS", "SIZE", "VERSION"];
    let verdict = match (status.healthy, status.unavailable) {
        (true, _) => "The cluster is healthy.",
        (false, 0) => "The cluster serves all its keys, but is not healthy.",
        (false, _) => "The cluster cannot serve some of its keys.",
    };
    let (ranges, ClusterStatus { under_replicated, unavailable, .. }) =
        (count(status.ranges, "range"), status);
    let mut lines = vec![columns(headings, status.nodes.iter().map(row)), String::new()];
    lines.push(format!("{verdict} {ranges}: {under_replicated} under-replicated, {unavailable} unavailable"));
    lines.extend(status.remarks.iter().map(escape::bytes));
    lines.extend(status.moves.iter().take(MOVES_SHOWN).map(|going| escape::bytes(move_text(going))));
    match status.moves.len() {
        0 => lines.push("Nothing is moving.".into()),
        moves if moves > MOVES_SHOWN => lines.push(format!("And {} more under way.", moves - MOVES_SHOWN)),
        _ => {}
    }
    lines.join("\n")
}

fn move_text(Move { range, kind, from_node: from, to_node: to, reason }: &Move) -> String {
    let what = match kind.as_str() {
        "add" => format!("Adding a replica of range {range} on node {to}"),
        "remove" => format!("Removing the replica of range {range} on node {from}"),
        "move" => format!("Moving range {range} from node {from} to node {to}"),
        "lead" => format!("Handing the lead of range {range} to node {to}"),
        "merge" => format!("Merging range {range} with the next"),
        _ => format!("Changing range {range}"),
    };
    format!("{what}, because {reason}.")
}

fn move_json(going: &Move) -> serde_json::Value {
    let node = |id: u64| (id != 0).then_some(id);
    serde_json::json!({"range": going.range, "kind": going.kind, "from": node(going.from_node), "to": node(going.to_node), "reason": going.reason})
}
