//! Shows the cluster's snapshots, and prepares a range for cheap ones.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use flotilla_proto::admin::{Progress, SnapshotInfo};
use flotilla_proto::peer::CompactRequest;
use flotilla_proto::{Descriptor, NodeId, RangeId};
use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use tokio::time::timeout;
use tonic::Status;

use super::Reporter;
use crate::cluster::SILENCE;
use crate::node::Node;
use crate::peers::{Lane, current_state};

const LOOK_EVERY: Duration = Duration::from_millis(200);
const FAILURES_TOLERATED: usize = 8;

/// What the nodes are sending. One that does not answer is passed over.
pub(crate) async fn list(node: &Node, senders: impl Iterator<Item = NodeId>) -> Vec<SnapshotInfo> {
    let ask = |sender| async move {
        if sender == node.id {
            return Some(node.snapshot_sender.list());
        }
        let mut client = node.peers.client(sender, Lane::Control).ok()?;
        Some(
            timeout(SILENCE, client.list_snapshots(node.peers.caller(sender)))
                .await
                .ok()?
                .ok()?
                .into_inner()
                .snapshots,
        )
    };
    join_all(senders.filter(|sender| node.cluster.is_up(*sender)).map(ask))
        .await
        .into_iter()
        .flatten()
        .flatten()
        .collect()
}

/// Follows the snapshots that one new replica is being sent.
pub(super) struct CopyWatch {
    looked_at: Instant,
    /// Failures that are listed from before the first look may belong to an earlier command.
    earlier_failures: BTreeSet<u64>,
    failures: BTreeSet<u64>,
}

impl CopyWatch {
    pub async fn start(node: &Node, range: &Descriptor) -> Self {
        let listed = list(node, range.members.iter().map(|member| member.node)).await;
        let earlier_failures =
            listed.iter().filter(|info| info.state == "failed").map(|info| info.id).collect();
        Self { looked_at: Instant::now(), earlier_failures, failures: BTreeSet::new() }
    }

    /// Reports progress, and returns the cause if waiting longer is pointless.
    pub async fn look(
        &mut self,
        node: &Node,
        range: &Descriptor,
        to: NodeId,
        reporter: &Reporter,
    ) -> Option<String> {
        if self.looked_at.elapsed() < LOOK_EVERY {
            return None;
        }
        let mut listed = list(node, range.members.iter().map(|member| member.node)).await;
        self.looked_at = Instant::now();
        listed.retain(|info| {
            (info.range, info.to_node) == (range.id.0, to.0) && !self.earlier_failures.contains(&info.id)
        });
        for info in listed {
            if info.state != "failed" {
                let step = format!("{} (from node {})", info.state, info.from_node);
                reporter.report(Progress {
                    step,
                    done_bytes: info.sent_bytes,
                    total_bytes: info.total_bytes,
                });
            } else if self.failures.insert(info.id)
                && (info.receiver_is_full || self.failures.len() >= FAILURES_TOLERATED)
            {
                return Some(format!("node {to} cannot take range {}: {}", range.id, info.error));
            }
        }
        None
    }
}

pub(super) async fn compact(node: &Node, range: RangeId, reporter: &Reporter) -> Result<(), Status> {
    let (descriptor, after_index) = current_state(node, range).await?;
    let compact_on = |holder| async move {
        let request = CompactRequest { caller: Some(node.peers.caller(holder)), range: range.0, after_index };
        let outcome = if holder == node.id {
            node.compact(range, after_index).await
        } else {
            async { node.peers.client(holder, Lane::Control)?.compact(request).await.map(drop) }.await
        };
        outcome.err().map(|status| format!("node {holder} ({})", status.message()))
    };
    let mut running: FuturesUnordered<_> =
        descriptor.members.iter().map(|member| compact_on(member.node)).collect();
    let (replicas, mut failures) = (running.len(), Vec::new());
    while !running.is_empty() {
        reporter.step(format!("compacting: {} of {replicas} replicas to go", running.len()));
        failures.extend(running.next().await.flatten());
    }
    if failures.is_empty() {
        return Ok(());
    }
    Err(Status::failed_precondition(format!(
        "range {range} was not compacted on {}; repeat the command once that is mended",
        failures.join(", ")
    )))
}
