//! Two nodes, and ranges that are copied from one to the other again and again.
//!
//! The measured ranges are on the sender alone. They lie between two neighbours with data, which
//! have a voter on both nodes, so a write to a neighbour feels both ends of a transfer.

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use flotilla_client::RangeId;
use flotilla_proto::units::rounded_size;

use crate::cluster::metrics::SENT_BYTES;
use crate::cluster::{Cluster, Node, Site};
use crate::scenario::{Case, fill};

const DELETED: &str = "flotilla_replicas_deleted_total";
/// A neighbour is this many times smaller than the first measured range.
const NEIGHBOUR_DIVISOR: u64 = 8;

pub struct Pair {
    pub cluster: Cluster,
    pub measured: Vec<Loaded>,
    pub neighbours: [Loaded; 2],
}

pub struct Loaded {
    pub id: RangeId,
    pub keys: Range<u64>,
}

pub struct Transfer {
    /// The whole of `add-replica`.
    pub time: Duration,
    pub sent_bytes: f64,
    pub patch_bytes: f64,
}

impl Transfer {
    /// The overwritten keys are a twentieth of a churned range, unless a compaction has absorbed them.
    pub fn of_churned_range(self) -> Result<Self> {
        ensure!(
            self.patch_bytes > self.sent_bytes / 25.0,
            "the changes were compacted away before the transfer"
        );
        Ok(self)
    }
}

impl Pair {
    /// Loads and compacts a range of each size. Transfers start out unthrottled.
    pub async fn with_ranges(site: &Site, sizes: &[u64], case: &Case) -> Result<Self> {
        let mut cluster = Cluster::start(site, 1).await?;
        cluster.hold_placement().await?;
        cluster.set("snapshot.rate", 0).await?;
        cluster.add_nodes(1).await?;
        cluster.until_healthy().await?;

        let neighbour = [sizes[0] / NEIGHBOUR_DIVISOR];
        let sizes = [&neighbour, sizes, &neighbour].concat();
        case.progress(format!("loading {}", rounded_size(sizes.iter().sum())));
        let (client, mut ranges, mut end) = (cluster.patient_client().await?, Vec::new(), 0);
        for size in sizes {
            let keys = end..end + fill::keys_filling(size);
            end = keys.end;
            ranges.push(Loaded { id: fill::split_at(&cluster, [keys.start]).await?[0], keys });
        }
        fill::in_bulk(&client, 0..end).await?;
        case.progress("compacting");
        fill::compact(&cluster, &Vec::from_iter(ranges.iter().map(|range| range.id))).await?;

        let neighbours = [ranges.remove(0), ranges.remove(ranges.len() - 1)];
        let pair = Self { cluster, measured: ranges, neighbours };
        for neighbour in &pair.neighbours {
            pair.copy(neighbour).await?;
        }
        Ok(pair)
    }

    /// One compacted range, of which every tenth key is then overwritten or deleted, in turns.
    pub async fn with_churned_range(site: &Site, size: u64, case: &Case) -> Result<Self> {
        let pair = Self::with_ranges(site, &[size], case).await?;
        let (client, keys) = (pair.cluster.patient_client().await?, &pair.range().keys);
        fill::in_bulk(&client, keys.clone().step_by(20)).await?;
        client.batch_delete(keys.clone().skip(10).step_by(20).map(fill::key).collect()).await?;
        pair.cluster.until_quiet().await?;
        Ok(pair)
    }

    pub fn close(self) -> Result<()> {
        self.cluster.close()
    }

    pub fn range(&self) -> &Loaded {
        &self.measured[0]
    }

    pub fn sender(&self) -> &Node {
        &self.cluster.nodes[0]
    }

    pub fn receiver(&self) -> &Node {
        &self.cluster.nodes[1]
    }

    pub async fn sent_bytes(&self) -> Result<f64> {
        self.sender().metrics().await?.sum(SENT_BYTES)
    }

    /// Gives the receiver a voter of the range.
    pub async fn copy(&self, range: &Loaded) -> Result<Transfer> {
        let id = self.cluster.range_of(&fill::key(range.keys.start), &fill::key(range.keys.end - 1)).await?;
        let (admin, before, started) =
            (self.sender().admin()?, self.sender().metrics().await?, Instant::now());
        let add = async { Ok(admin.add_replica(id, self.receiver().id, |_| {}).await?) };
        self.cluster.watch("the replica is added", add).await?;
        let (time, after) = (started.elapsed(), self.sender().metrics().await?);
        Ok(Transfer {
            time,
            sent_bytes: after.growth_since(&before, SENT_BYTES)?,
            patch_bytes: after.growth_since(&before, &format!("{SENT_BYTES}{{kind=\"patch\"}}"))?,
        })
    }

    /// Undoes [`Pair::copy`], and waits until the receiver has deleted the data.
    pub async fn remove_copy(&self, range: &Loaded) -> Result<()> {
        let before = self.receiver().metrics().await?;
        self.sender().admin()?.remove_replica(range.id, self.receiver().id).await?;
        let is_deleted = async || {
            ensure!(self.receiver().metrics().await?.growth_since(&before, DELETED)? > 0.0, "it has not");
            Ok(())
        };
        self.cluster.until("the receiver has deleted its copy", is_deleted).await?;
        self.cluster.until_quiet().await
    }
}
