//! Ranges with known contents, and ways to watch them travel.

use std::collections::BTreeMap;

use anyhow::Context;
use bytes::Bytes;
use flotilla_client::{Client, Error, NodeId, RangeId};
use flotilla_proto::admin::SnapshotInfo;
use flotilla_tests::{Cluster, Node, PATIENCE, require, wait_for};
use tokio::task::JoinHandle;

pub const CHECKPOINTS: &str = "flotilla_snapshot_checkpoints_total";
pub const INSTALLS: &str = "flotilla_snapshots_installed_total";
pub const RESUMPTIONS: &str = "flotilla_snapshot_resumptions_total";
pub const SENT: &str = "flotilla_snapshot_sent_bytes_total";
pub const SENT_LINKED: &str = r#"flotilla_snapshot_sent_bytes_total{kind="linked"}"#;
pub const SENT_PATCH: &str = r#"flotilla_snapshot_sent_bytes_total{kind="patch"}"#;

/// Enough to be cut from a checkpoint.
pub const LARGE: u64 = 5 << 20;
/// At this rate a large range outlasts a test's patience.
pub const CRAWL: &str = "32KiB";
const VALUE_BYTES: u64 = 16 << 10;

/// The range of the keys that start with a prefix.
pub struct Range {
    pub id: u64,
    client: Client,
    prefix: &'static str,
    content: BTreeMap<Bytes, Bytes>,
}

impl Range {
    /// Fills the range with values that do not compress, and compacts it. Node 1 leads it.
    pub async fn load(cluster: &Cluster, prefix: &'static str, bytes: u64) -> Self {
        let id = cluster.split(&[prefix.to_owned(), format!("{prefix}~")]).await[0];

        cluster.transfer_leader(id, 1).await;
        let mut range = Self { id, client: cluster.client().await, prefix, content: BTreeMap::new() };
        range
            .put((0..bytes / VALUE_BYTES).map(|number| format!("{prefix}{number:04}").into()).collect())
            .await;
        cluster.cli(&format!("range compact {id}")).await.succeeded();
        range
    }

    async fn put(&mut self, keys: Vec<Bytes>) {
        let pair = |key| {
            let mut value = vec![0; VALUE_BYTES as usize];
            fastrand::fill(&mut value);
            (key, Bytes::from(value))
        };
        let pairs: Vec<_> = keys.into_iter().map(pair).collect();
        self.client.batch_put(pairs.clone()).await.unwrap();
        self.content.extend(pairs);
    }

    /// Overwrites a twentieth of the keys and deletes a few, which makes a patch.
    pub async fn change(&mut self) {
        let every = |step, first| self.content.keys().skip(first).step_by(step).cloned().collect::<Vec<_>>();
        let (deleted, overwritten) = (every(100, 0), every(20, 1));
        self.content.retain(|key, _| !deleted.contains(key));
        self.client.batch_delete(deleted).await.unwrap();
        self.put(overwritten).await;
    }

    /// Leaders serve the reads, so the node is made the leader first.
    pub async fn verify_on(&self, cluster: &Cluster, node: u64) {
        cluster.transfer_leader(self.id, node).await;
        self.verify().await;
    }

    pub async fn verify(&self) {
        let found = self.client.scan(self.prefix, format!("{}~", self.prefix), 10_000).await.unwrap();
        let (found_keys, keys): (Vec<_>, Vec<_>) =
            (found.iter().map(|(key, _)| key).collect(), self.content.keys().collect());
        assert_eq!(found_keys, keys);
        assert!(found.iter().map(|(_, value)| value).eq(self.content.values()), "a value differs");
    }
}

/// Node 1 holds every range and node 2 none, so there is no doubt about the sender.
pub async fn holder_and_newcomer() -> Cluster {
    let mut cluster = Cluster::start(1).await;
    cluster.add_node().await;
    cluster
}

/// `add-replica`, running in the background.
pub struct Adding(JoinHandle<Result<(), Error>>);

impl Adding {
    pub fn start(cluster: &Cluster, range: u64, node: u64) -> Self {
        let admin = cluster.admin();
        Self(tokio::spawn(async move { admin.add_replica(RangeId(range), NodeId(node), |_| {}).await }))
    }

    pub async fn outcome(self) -> Result<(), Error> {
        tokio::time::timeout(PATIENCE, self.0).await.expect("add-replica ends").unwrap()
    }

    pub async fn succeeds(self) {
        self.outcome().await.unwrap();
    }
}

pub async fn wait_for_transfer(
    cluster: &Cluster,
    range: u64,
    is_reached: impl Fn(&SnapshotInfo) -> bool,
) -> SnapshotInfo {
    let admin = cluster.node(1).admin();
    wait_for(&format!("the snapshot of range {range} is as expected"), async || {
        let mut listed = admin.snapshots().await?.into_iter();
        let info = listed.find(|info| info.range == range && info.state != "failed");
        require(info.context("it is not listed")?, &is_reached)
    })
    .await
}

pub fn is_under_way(info: &SnapshotInfo) -> bool {
    info.state == "sending" && info.sent_bytes > 0
}

pub async fn wait_until_no_files_are_left(nodes: &[Node]) {
    for node in nodes {
        wait_for("snapshots/ is empty", async || require(node.snapshot_folders(), Vec::is_empty)).await;
    }
}
