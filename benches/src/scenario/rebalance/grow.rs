//! Under steady writes, three nodes become five, and then one is lost for good.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use flotilla_client::ClusterStatus;
use flotilla_proto::units::exact_duration;

use super::Rebalance;
use super::ideal::{Least, unevenness};
use crate::cluster::metrics::{INSTALLED, SENT_BYTES};
use crate::cluster::{Cluster, Metrics};
use crate::scenario::findings::{Case, Target, Unit};
use crate::scenario::ledger::Ledger;
use crate::scenario::{fill, steady_load};

const OLD_NODES: u32 = 3;
const NEW_NODES: u32 = 2;
const MOVES: &str = "flotilla_replica_moves_total";

/// The nodes learn the sizes of ranges some time after a compaction.
const SIZE_PATIENCE: Duration = Duration::from_secs(30);
const SIZE_TOLERANCE: f64 = 0.05;

/// The state of things when a phase begins.
struct Phase {
    name: &'static str,
    least: Least,
    /// Of the nodes that outlive the phase.
    metrics: Metrics,
    started: Instant,
}

pub async fn measure(flags: &Rebalance, case: &mut Case) -> Result<()> {
    case.note(format!(
        "{} ranges under {} writes a second. The least to move is, for growth, the new nodes' even share \
         of all replicas, and for repair, what the lost node held; sizes are those of `range list`.",
        flags.ranges, flags.write_rate
    ));
    for run in 0..flags.common.runs {
        run_once(flags, run as usize, case).await?;
    }
    for phase in ["growth", "repair"] {
        case.judge_highest(&format!("{phase}.replicas_off_even"), Target::AtMost(0.1));
        case.judge_highest(&format!("{phase}.leaders_off_even"), Target::AtMost(0.1));
        case.judge_highest(&format!("{phase}.moved_over_least"), Target::AtMost(1.2));
    }
    case.judge_never("growth.failed");
    case.judge_never("writes.lost");
    Ok(())
}

async fn run_once(flags: &Rebalance, run: usize, case: &mut Case) -> Result<()> {
    let (mut cluster, calm) = (Cluster::start(&flags.common.site, OLD_NODES).await?, flags.settling.settle);
    let keys = load(&cluster, flags, case).await?;
    let ledger = Ledger::new(cluster.client().await?, keys);

    let least = Least::to_grow(&cluster.admin()?.ranges().await?, OLD_NODES, NEW_NODES);
    let phase = Phase { name: "growth", least, metrics: cluster.metrics().await?, started: Instant::now() };
    let grow = async {
        cluster.add_nodes(NEW_NODES).await?;
        until_placed(&cluster, calm).await
    };
    let (settled, writes) = steady_load::during(flags.write_rate, || ledger.write(), grow).await?;
    phase.record(&cluster, settled, case).await?;
    case.record_requests("growth", &writes);

    cluster.set("node.dead_after", exact_duration(flags.dead_after)).await?;
    // The founder, then a new node, then another old one.
    let victim = &cluster.nodes[run * OLD_NODES as usize % cluster.nodes.len()];
    let survivors = cluster.running().filter(|node| node.id != victim.id).map(|node| node.address);
    let least = Least::to_repair(&cluster.admin()?.ranges().await?, victim.id);
    let phase =
        Phase { name: "repair", least, metrics: Metrics::fetch(survivors).await?, started: Instant::now() };
    let lose = async {
        victim.kill().await?;
        until_placed(&cluster, calm).await
    };
    let (settled, writes) = steady_load::during(flags.write_rate, || ledger.write(), lose).await?;
    phase.record(&cluster, settled, case).await?;
    case.record_requests("repair", &writes);

    let lost = ledger.count_lost(&cluster.patient_client().await?).await?;
    case.record("writes.acknowledged", Unit::Count, ledger.acknowledged() as f64);
    case.record("writes.lost", Unit::Count, lost as f64);
    cluster.close()
}

/// Compacts the ranges, so that their sizes are what a snapshot sends. Returns the number of keys.
async fn load(cluster: &Cluster, flags: &Rebalance, case: &mut Case) -> Result<u64> {
    case.progress(format!("loading {} ranges", flags.ranges));
    let keys_each = fill::keys_filling(flags.range_size);
    let ranges = fill::small_ranges(cluster, flags.ranges, keys_each).await?;
    fill::in_bulk(&cluster.patient_client().await?, 0..flags.ranges * keys_each).await?;
    fill::compact(cluster, &ranges).await?;
    cluster.until_settled(flags.settling.settle).await?;

    // Every node has every range, so one node's tables are a check on the listed sizes.
    let (admin, started) = (cluster.admin()?, Instant::now());
    let sizes = async || {
        let listed: f64 = admin.ranges().await?.iter().map(|range| range.bytes as f64).sum();
        let tables = cluster.nodes[0].table_files()?;
        let on_disk = tables.iter().map(|table| Ok(table.metadata()?.len() as f64)).sum::<Result<f64>>()?;
        let agree = (listed / on_disk - 1.0).abs() <= SIZE_TOLERANCE;
        ensure!(agree || started.elapsed() >= SIZE_PATIENCE, "the listed sizes are stale");
        Ok((listed, on_disk, agree))
    };
    let (listed, on_disk, agree) = cluster.until("the ranges' sizes are known", sizes).await?;
    case.record("data.listed", Unit::Bytes, listed);
    case.record("data.on_disk", Unit::Bytes, on_disk);
    if !agree {
        case.note(
            "In one run the listed sizes differ from the disk's, and so the least to move is in doubt.",
        );
    }
    Ok(flags.ranges * keys_each)
}

/// A cluster that has not yet noticed a change would otherwise look settled.
async fn until_placed(cluster: &Cluster, calm: Duration) -> Result<(ClusterStatus, Instant)> {
    let admin = cluster.admin()?;
    let has_noticed = async || {
        let used = admin.status().await?.nodes.iter().filter(|node| node.replicas > 0).count();
        ensure!(used == cluster.running().count(), "{used} nodes have replicas");
        Ok(())
    };
    cluster.until("the running nodes, and no others, have replicas", has_noticed).await?;
    cluster.until_settled(calm).await
}

impl Phase {
    async fn record(
        &self,
        cluster: &Cluster,
        settled: (ClusterStatus, Instant),
        case: &mut Case,
    ) -> Result<()> {
        let ((status, settled_at), metrics) = (settled, cluster.metrics().await?);
        let nodes = status.nodes.iter().filter(|node| node.state == "up");
        let (replicas, leaders): (Vec<_>, Vec<_>) = nodes.map(|node| (node.replicas, node.leaders)).unzip();
        case.note(format!("After {}: replicas {replicas:?}, leaders {leaders:?}.", self.name));
        let moved = metrics.growth_since(&self.metrics, SENT_BYTES)?;
        let figures = [
            ("time", Unit::Seconds, (settled_at - self.started).as_secs_f64()),
            ("replicas_off_even", Unit::Fraction, unevenness(&replicas)),
            ("leaders_off_even", Unit::Fraction, unevenness(&leaders)),
            ("moved_bytes", Unit::Bytes, moved),
            ("least_bytes", Unit::Bytes, self.least.bytes),
            ("moved_over_least", Unit::Ratio, moved / self.least.bytes),
            ("moves", Unit::Count, metrics.sum_or_zero(MOVES) - self.metrics.sum_or_zero(MOVES)),
            ("snapshots_installed", Unit::Count, metrics.growth_since(&self.metrics, INSTALLED)?),
            ("least_moves", Unit::Count, self.least.replicas),
        ];
        for (name, unit, value) in figures {
            case.record(format!("{}.{name}", self.name), unit, value);
        }
        Ok(())
    }
}
