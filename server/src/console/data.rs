//! The documents that the page polls. `assets/types.d.ts` describes them to its script.
//!
//! Whatever a user or a peer has chosen is escaped as on a terminal, so that it cannot hide or reorder text.

use std::sync::Arc;

use flotilla_proto::NodeId;
use flotilla_proto::admin::{ClusterStatus, Move, NodeStatus, RangeInfo, SnapshotInfo};
use serde::Serialize;
use serde_json::{Value, json};

use crate::journal::{self, Listed};
use crate::node::Node;
use crate::{admin, escape};

const KEY_BYTES_SHOWN: usize = 96;
const TRANSFERS_SHOWN: usize = 100;

pub(super) async fn overview(node: Arc<Node>) -> Option<Vec<u8>> {
    let everybody = node.cluster.others().into_iter().chain([node.id]);
    let mut transfers = admin::list_snapshots(&node, everybody).await;
    off_the_workers(move || {
        let ClusterStatus {
            cluster_id,
            nodes,
            moves,
            remarks,
            healthy,
            ranges,
            under_replicated,
            unavailable,
        } = admin::status(&node);
        transfers
            .sort_by_key(|info| (info.state == "failed", info.state == "queued", info.range, info.to_node));
        let shown = transfers.iter().take(TRANSFERS_SHOWN).map(|info| transfer(info, &moves));
        serde_json::to_vec(&json!({
            "cluster": cluster_id.to_string(),
            "node": node.id.0,
            "version": env!("CARGO_PKG_VERSION"),
            "now": journal::unix_millis(),
            "healthy": healthy,
            "remarks": remarks.iter().map(escape::bytes).collect::<Vec<_>>(),
            "ranges": ranges,
            "underReplicated": under_replicated,
            "unavailable": unavailable,
            "nodes": nodes.iter().map(node_row).collect::<Vec<_>>(),
            "moves": moves.len(),
            "transferCount": transfers.len(),
            "transfers": shown.collect::<Vec<_>>(),
            "period": journal::PERIOD_MILLIS,
            "history": node.journal.history(),
            "events": node.journal.events().iter().map(event).collect::<Vec<_>>(),
        }))
    })
    .await
}

pub(super) async fn ranges(node: Arc<Node>) -> Option<Vec<u8>> {
    off_the_workers(move || {
        let entries = node.cluster.copy_of_ranges();
        let wanted = node.cluster.settings().replicas as usize;
        let rows = entries.iter().map(|entry| {
            let info = admin::range_info(&node.cluster, entry);
            let up = info.voters.iter().filter(|voter| node.cluster.is_up(NodeId(**voter))).count();
            let state = match node.cluster.is_available(entry) {
                false => "unavailable",
                true if up < wanted => "under-replicated",
                true => "ok",
            };
            Range::new(info, state)
        });
        serde_json::to_vec(&rows.collect::<Vec<_>>())
    })
    .await
}

async fn off_the_workers(
    write: impl FnOnce() -> serde_json::Result<Vec<u8>> + Send + 'static,
) -> Option<Vec<u8>> {
    tokio::task::spawn_blocking(write).await.ok()?.ok()
}

#[derive(Serialize)]
struct Range {
    id: u64,
    table: String,
    start: String,
    end: String,
    leader: u64,
    voters: Vec<u64>,
    learners: Vec<u64>,
    bytes: u64,
    state: &'static str,
}

impl Range {
    fn new(info: RangeInfo, state: &'static str) -> Self {
        let (table, start, end) = (info.table().to_string(), key(&info.start), key(&info.end));
        let RangeInfo { id, leader, voters, learners, bytes, .. } = info;
        Self { id, table, start, end, leader, voters, learners, bytes, state }
    }
}

fn key(key: &[u8]) -> String {
    match key.split_at_checked(KEY_BYTES_SHOWN) {
        Some((shown, [_, ..])) => escape::bytes(shown) + "…",
        _ => escape::bytes(key),
    }
}

fn node_row(node: &NodeStatus) -> Value {
    json!({
        "id": node.id,
        "address": escape::bytes(&node.address),
        "zone": escape::bytes(&node.zone),
        "state": node.state,
        "disk": node.disk,
        "replicas": node.replicas,
        "leaders": node.leaders,
        "bytes": node.bytes,
    })
}

fn transfer(info: &SnapshotInfo, moves: &[Move]) -> Value {
    let planned = moves.iter().find(|going| (going.range, going.to_node) == (info.range, info.to_node));
    let why = Some(&info.error).filter(|error| !error.is_empty()).or(planned.map(|going| &going.reason));
    json!({
        "range": info.range,
        "from": info.from_node,
        "to": info.to_node,
        "state": escape::bytes(&info.state),
        "why": escape::bytes(why.unwrap_or(&info.reason)),
        "sent": info.sent_bytes,
        "total": info.total_bytes,
        "rate": info.bytes_per_second,
    })
}

fn event(Listed { unix_millis, node, event }: &Listed) -> Value {
    json!({
        "at": unix_millis,
        "node": node.0,
        "kind": journal::name_of(event.kind()),
        "what": escape::bytes(&event.what),
        "why": escape::bytes(&event.why),
        "isTrouble": event.is_trouble,
    })
}
