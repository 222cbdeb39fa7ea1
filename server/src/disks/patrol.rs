//! The check that runs in the background. In each `check.interval` a node reads its files through, and
//! compares the replicas of the ranges that it leads.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use flotilla_engine::DataFile;
use flotilla_placement::RangeEntry;
use flotilla_proto::admin::finding::Kind;
use flotilla_proto::{NodeId, RangeId};
use tokio::time::Instant;
use tonic::Status;

use super::{compare, rebuild};
use crate::kv::Failure;
use crate::node::Node;

/// Of each replica, whatever the interval.
const BYTES_PER_SECOND: u64 = 16 << 20;
const DISPUTES_KEPT: usize = 16;

enum Stop {
    File(DataFile),
    Range(RangeId),
}

pub(crate) async fn keep_checking(node: Arc<Node>) {
    loop {
        // At the start, this gives the replicas time to report.
        rest(&node, 1000).await;
        let engine = node.engine.clone();
        let files = node.guards.on_disk_thread(move || engine.data.files(None)).await;
        let files = files.ok().and_then(Result::ok).into_iter().flatten().map(Stop::File);
        let is_held = |range: &&RangeEntry| range.descriptor.member_on(node.id).is_some();
        let mut ranges: BTreeSet<_> =
            node.cluster.directory().iter().filter(is_held).map(|range| range.descriptor.id).collect();
        let disputed = node.cluster.ailments_of(node.id, |ailments| ailments.disputed.clone());
        ranges.extend(disputed.iter().copied().map(RangeId));
        let mut stops: Vec<_> = files.chain(ranges.into_iter().map(Stop::Range)).collect();
        // So that a node that restarts more often than it gets round still visits everything in time.
        fastrand::shuffle(&mut stops);
        let parts = stops.len() as u32 + 1;
        for stop in stops {
            rest(&node, parts).await;
            match stop {
                Stop::File(file) => {
                    let pause = Duration::from_millis(1000 * file.bytes / BYTES_PER_SECOND);
                    let _ = node.verify_file(file).await;
                    tokio::time::sleep(pause).await;
                }
                Stop::Range(range)
                    if disputed.contains(&range.0) || node.standing(range).is_ok_and(|own| own.leading) =>
                {
                    check_range(&node, range).await
                }
                Stop::Range(_) => {}
            }
        }
        rest(&node, parts).await;
    }
}

/// Waits for one part of the interval, which may be changed meanwhile.
async fn rest(node: &Node, parts: u32) {
    let (since, mut records) = (Instant::now(), node.cluster.watch_record());
    loop {
        let left =
            node.cluster.settings().check_interval.map(|all| (all / parts).saturating_sub(since.elapsed()));
        if tokio::time::timeout(left.unwrap_or(Duration::MAX), records.changed()).await.is_err() {
            return;
        }
    }
}

async fn check_range(node: &Arc<Node>, range: RangeId) {
    let findings = match compare(node, range, BYTES_PER_SECOND).await {
        Ok(findings) => findings,
        Err(status) if status.code() == tonic::Code::NotFound => Vec::new(),
        Err(status) => {
            return tracing::debug!(range = range.0, "cannot compare the replicas: {}", status.message());
        }
    };
    node.metrics.ranges_checked.inc();
    let mut is_disputed = false;
    for found in findings.iter().filter(|found| matches!(found.kind(), Kind::Outvoted | Kind::Disputed)) {
        node.metrics.replicas_differing.inc();
        tracing::error!(
            range = range.0,
            node = found.node,
            "a replica differs from the others: {}",
            found.detail
        );
        is_disputed |=
            found.kind() == Kind::Disputed || rebuild(node, range, NodeId(found.node)).await.is_err();
    }
    node.cluster.change_ailments(|ailments| {
        ailments.disputed.retain(|other| *other != range.0);
        ailments.disputed.extend((is_disputed && ailments.disputed.len() < DISPUTES_KEPT).then_some(range.0));
    });
}

impl Node {
    /// Reads through all the node's files, and stops at the first that is damaged.
    pub async fn verify_files(&self) -> Result<(), Status> {
        let engine = self.engine.clone();
        let files = self.guards.on_disk_thread(move || engine.data.files(None)).await?;
        for file in files.map_err(Failure::from)? {
            self.verify_file(file).await?;
        }
        self.engine.data.damage().map_or(Ok(()), |damage| Err(Status::data_loss(damage)))
    }

    async fn verify_file(&self, file: DataFile) -> Result<(), Status> {
        let engine = self.engine.clone();
        let outcome = self.guards.on_disk_thread(move || engine.data.verify(&file)).await?;
        outcome.map_err(|error| {
            Status::new(
                if error.is_damage() { tonic::Code::DataLoss } else { tonic::Code::Internal },
                error.to_string(),
            )
        })
    }
}
