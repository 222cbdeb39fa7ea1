//! `flotilla check`: every node reads its files through, and then the replicas of every range are compared.

use std::sync::Arc;

use flotilla_placement::NodeState;
use flotilla_proto::admin::finding::Kind;
use flotilla_proto::admin::{CheckRequest, CheckStep, Finding};
use flotilla_proto::{NodeId, RangeId};
use futures::StreamExt;
use futures::future::join_all;
use tokio::sync::mpsc::Sender;
use tonic::{Code, Status};

use crate::cluster::ELECTION_HOLD;
use crate::disks::{compare, rebuild};
use crate::node::Node;
use crate::peers::Lane;

const RANGES_AT_ONCE: usize = 8;

/// Ends early if the caller leaves.
pub(super) async fn check(
    node: &Arc<Node>,
    request: CheckRequest,
    steps: &Sender<Result<CheckStep, Status>>,
) -> Result<(), Status> {
    let cluster = &node.cluster;
    let is_whole =
        cluster.wait_for(ELECTION_HOLD, || (cluster.directory().gaps() == 0).then_some(())).await.is_some();
    let mut ranges: Vec<_> = cluster.directory().iter().map(|range| range.descriptor.id).collect();
    let mut findings = Vec::new();
    if request.range != 0 {
        ranges.retain(|range| range.0 == request.range);
        if ranges.is_empty() {
            return Err(Status::not_found(format!(
                "there is no range {}; see `flotilla range list`",
                request.range
            )));
        }
    } else {
        let gap = Status::unavailable("no replica of some ranges is in reach");
        findings.extend((!is_whole).then(|| failure(RangeId(0), NodeId(0), &gap)));
        findings.extend(verify_files(node).await);
    }
    let total = ranges.len() as u64;
    let outcomes = futures::stream::iter(ranges)
        .map(|range| check_range(node, range, request.repair))
        .buffered(RANGES_AT_ONCE);
    let mut all =
        std::pin::pin!(futures::stream::iter([findings]).chain(outcomes).zip(futures::stream::iter(0..)));
    while let Some((findings, done)) = all.next().await {
        if steps.send(Ok(CheckStep { done, total, findings })).await.is_err() {
            break;
        }
    }
    Ok(())
}

async fn verify_files(node: &Node) -> Vec<Finding> {
    let verify = |id: NodeId| async move {
        let outcome = node.peers.while_up(id, async {
            if id == node.id {
                return node.verify_files().await;
            }
            node.peers.client(id, Lane::Control)?.verify_files(node.peers.caller(id)).await.map(drop)
        });
        outcome.await.err().map(|status| failure(RangeId(0), id, &status))
    };
    // Nodes that are down show with the ranges that miss them.
    let nodes = node
        .node_views()
        .into_iter()
        .filter(|view| view.state != NodeState::Decommissioned && node.cluster.is_up(view.id));
    join_all(nodes.map(|view| verify(view.id))).await.into_iter().flatten().collect()
}

async fn check_range(node: &Arc<Node>, range: RangeId, may_repair: bool) -> Vec<Finding> {
    let mut findings = match compare(node, range, 0).await {
        Ok(findings) => findings,
        // It has been merged into a neighbour.
        Err(status) if status.code() == Code::NotFound => Vec::new(),
        Err(status) => vec![failure(range, NodeId(0), &status)],
    };
    for found in findings.iter_mut().filter(|found| may_repair && found.kind() == Kind::Outvoted) {
        match rebuild(node, range, NodeId(found.node)).await {
            Ok(()) => found.rebuilt = true,
            Err(status) => found.detail += &format!("; rebuilding it failed: {}", status.message()),
        }
    }
    findings
}

fn failure(range: RangeId, node: NodeId, status: &Status) -> Finding {
    let kind = if status.code() == Code::DataLoss { Kind::Damaged } else { Kind::Unchecked };
    Finding {
        range: range.0,
        node: node.0,
        kind: kind.into(),
        detail: status.message().to_owned(),
        rebuilt: false,
    }
}
