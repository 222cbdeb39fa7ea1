//! Every node watches every other. The stream carries the other's replica reports and the newest
//! cluster record it knows, and its mere flow shows that the node is up.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use flotilla_placement::Report;
use flotilla_proto::NodeId;
use flotilla_proto::peer::{NodeReport, WatchRequest};
use futures::Stream;
use tokio::time::timeout;
use tonic::{Code, Status};

use super::{Lane, Peers};
use crate::cluster::SILENCE;
use crate::node::Node;

const HEARTBEAT: Duration = Duration::from_millis(500);
const RETRY: Duration = Duration::from_millis(500);
/// With the longest keys, this many still fit in one message.
const REPORTS_PER_MESSAGE: usize = 1024;

pub(super) fn reports(node: Arc<Node>) -> impl Stream<Item = Result<NodeReport, Status>> {
    let start = (node.cluster.local.watch(), node.cluster.watch_record(), 0, 0);
    futures::stream::unfold(start, move |(mut changes, mut records, mut seen, sent_revision)| {
        let node = node.clone();
        async move {
            let cluster = &node.cluster;
            if sent_revision != 0 {
                let news = async {
                    tokio::select! { _ = changes.changed() => {}, _ = records.changed() => {} }
                };
                let _ = timeout(HEARTBEAT, news).await;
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
            };
            Some((Ok(report), (changes, records, seen, record.revision)))
        }
    })
}

pub(crate) async fn watch_all(peers: Arc<Peers>, own_address: String) {
    let (mut watched, mut records) = (BTreeSet::new(), peers.cluster.watch_record());
    loop {
        for node in peers.cluster.others().into_iter().filter(|node| watched.insert(*node)) {
            tokio::spawn(keep_watching(peers.clone(), node, own_address.clone()));
        }
        if records.changed().await.is_err() {
            return;
        }
    }
}

async fn keep_watching(peers: Arc<Peers>, node: NodeId, own_address: String) {
    let (mut records, mut last_code) = (peers.cluster.watch_record(), Code::Ok);
    loop {
        let mut was_up = false;
        let Err(status) = watch(&peers, node, &own_address, &mut was_up).await;
        peers.cluster.lose_contact(node);
        let is_new_refusal = std::mem::replace(&mut last_code, status.code()) != status.code()
            && status.code() == Code::PermissionDenied;
        if was_up || is_new_refusal {
            tracing::warn!(%node, "no contact: {}", status.message());
        }
        // A node that comes back announces its address, which cuts this short.
        let _ = timeout(RETRY, records.changed()).await;
    }
}

async fn watch(
    peers: &Peers,
    node: NodeId,
    own_address: &str,
    was_up: &mut bool,
) -> Result<Infallible, Status> {
    let silent = |_| Status::unavailable("the node is silent");
    let request = WatchRequest { caller: Some(peers.caller(node)), address: own_address.to_owned() };
    let mut stream = timeout(SILENCE, peers.client(node, Lane::Control)?.watch(request))
        .await
        .map_err(silent)??
        .into_inner();
    while let Some(report) = timeout(SILENCE, stream.message()).await.map_err(silent)?? {
        let replicas = report.replicas.iter().map(Report::from_wire).collect::<Result<Vec<_>, _>>()?;
        if let Some(record) = report.cluster {
            peers.cluster.adopt(record);
        }
        peers.cluster.hear(node, &replicas, report.snapshots as usize);
        if !std::mem::replace(was_up, true) {
            tracing::info!(%node, "in contact");
        }
    }
    Err(Status::unavailable("the node has stopped"))
}
