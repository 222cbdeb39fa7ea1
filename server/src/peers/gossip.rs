//! Every node watches every other. The stream carries the other's replica reports and the newest
//! cluster record it knows, and its mere flow shows that the node and its disk are up.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use flotilla_placement::Report;
use flotilla_proto::NodeId;
use flotilla_proto::peer::{NodeReport, Version, WatchRequest};
use flotilla_proto::storage::Membership;
use flotilla_raftstore::Input;
use futures::Stream;
use tokio::time::timeout;
use tonic::{Code, Status};

use super::Lane;
use crate::cluster::{Condition, SILENCE};
use crate::driver::Fatal;
use crate::node::Node;
use crate::placement::Moves;

const HEARTBEAT: Duration = Duration::from_millis(500);
const RETRY: Duration = Duration::from_millis(500);
/// With the longest keys, this many still fit in one message.
const REPORTS_PER_MESSAGE: usize = 1024;

pub(super) fn reports(node: Arc<Node>) -> impl Stream<Item = Result<NodeReport, Status>> {
    let start = (node.cluster.local.watch(), node.cluster.watch_record(), 0, 0, 0);
    futures::stream::unfold(
        start,
        move |(mut changes, mut records, mut seen, mut seen_notes, sent_revision)| {
            let node = node.clone();
            async move {
                let cluster = &node.cluster;
                if sent_revision != 0 {
                    let news = async {
                        tokio::select! { _ = changes.changed() => {}, _ = records.changed() => {} }
                    };
                    let _ = timeout(HEARTBEAT, news).await;
                }
                while node.pulse.has_stopped() {
                    tokio::time::sleep(HEARTBEAT).await;
                }
                let replicas: Vec<_> =
                    cluster.local.since(&mut seen, REPORTS_PER_MESSAGE).iter().map(Report::to_wire).collect();
                if replicas.len() == REPORTS_PER_MESSAGE {
                    changes.mark_changed();
                }
                let record = cluster.record();
                let report = NodeReport {
                    replicas,
                    cluster: (record.revision != sent_revision).then(|| (*record).clone()),
                    snapshots: node.snapshot_sender.load() as u32,
                    draining: cluster.is_draining(node.id),
                    nearly_full: node.is_nearly_full(),
                    moves: node.moves.to_wire(),
                    ailments: Some(cluster.ailments_of(node.id, Clone::clone)),
                    notes: node.journal.since(&mut seen_notes),
                };
                Some((Ok(report), (changes, records, seen, seen_notes, record.revision)))
            }
        },
    )
}

pub(crate) async fn watch_all(node: Arc<Node>, own_address: String, fatal: Fatal) {
    let (mut watched, mut records) = (BTreeSet::new(), node.cluster.watch_record());
    loop {
        for other in node.cluster.others().into_iter().filter(|other| watched.insert(*other)) {
            tokio::spawn(keep_watching(node.clone(), other, own_address.clone(), fatal.clone()));
        }
        if records.changed().await.is_err() {
            return;
        }
    }
}

async fn keep_watching(node: Arc<Node>, other: NodeId, own_address: String, fatal: Fatal) {
    let (mut records, mut was_refused) = (node.cluster.watch_record(), false);
    loop {
        let mut was_up = false;
        let Err(status) = watch(&node, other, &own_address, &mut was_up).await;
        if status.code() == Code::DataLoss {
            return fatal
                .report(tokio::task::block_in_place(|| node.engine.folder.condemn(status.message())).into());
        }
        node.cluster.lose_contact(other);
        node.store.submit(Input::Liveness { node: other, is_up: false });
        let is_new_refusal = !std::mem::replace(&mut was_refused, super::is_refusal(&status)) && was_refused;
        if was_up || is_new_refusal {
            tracing::warn!(node = other.0, "no contact: {}", status.message());
        }
        let has_left =
            node.cluster.node(other).is_some_and(|other| other.membership() == Membership::Decommissioned);
        // A node that comes back announces its address, which cuts this short.
        let _ = timeout(if has_left { Duration::MAX } else { RETRY }, records.changed()).await;
    }
}

async fn watch(
    node: &Node,
    other: NodeId,
    own_address: &str,
    was_up: &mut bool,
) -> Result<Infallible, Status> {
    let (cluster, silent) = (&node.cluster, |_| Status::unavailable("the node is silent"));
    if cluster.is_lost(other) {
        return Err(Status::unavailable("it has been declared lost"));
    }
    let request = WatchRequest {
        caller: Some(node.peers.caller(other)),
        address: own_address.to_owned(),
        version: Some(Version::ours()),
    };
    let mut stream = timeout(SILENCE, node.peers.client(other, Lane::Control)?.watch(request))
        .await
        .map_err(silent)??
        .into_inner();
    while let Some(report) = timeout(SILENCE, stream.message()).await.map_err(silent)?? {
        let replicas = report.replicas.iter().map(Report::from_wire).collect::<Result<Vec<_>, _>>()?;
        if let Some(record) = report.cluster {
            cluster.adopt(record);
        }
        if !replicas.is_empty() {
            cluster.file(other, &replicas);
            wake_the_leaderless(node, &replicas);
        }
        node.journal.hear(other, report.notes);
        let (snapshots, moves) = (report.snapshots as usize, Moves::from_wire(&report.moves));
        let (is_draining, is_nearly_full, ailments) =
            (report.draining, report.nearly_full, report.ailments.unwrap_or_default());
        cluster.hear(other, Condition { snapshots, is_draining, is_nearly_full, moves, ailments });
        if !std::mem::replace(was_up, true) {
            tracing::info!(node = other.0, "in contact");
            node.store.submit(Input::Liveness { node: other, is_up: true });
        }
    }
    Err(Status::unavailable("the node has stopped"))
}

/// A leader that has stepped down may be unable to tell its sleeping followers so itself.
fn wake_the_leaderless(node: &Node, reports: &[Report]) {
    let directory = node.cluster.directory();
    let leaderless = reports
        .iter()
        .filter_map(|report| directory.get(report.descriptor.id))
        .filter(|range| range.leader().is_none());
    for range in leaderless.filter(|range| range.descriptor.member_on(node.id).is_some()) {
        node.store.submit(Input::Wake(range.descriptor.id));
    }
}
