//! What idle ranges cost, in two clusters side by side of which one has ten times as many.

use std::time::Instant;

use anyhow::Result;
use flotilla_client::RangeId;

use super::Rebalance;
use crate::cluster::{Cluster, Node, Usage};
use crate::scenario::findings::{Case, Target, Unit};
use crate::scenario::{fill, steady_load};

const NODES: u32 = 3;
const KEYS_EACH: u64 = 1000;
/// Two timings are never quite equal, so this much counts as no growth.
const NO_GROWTH: Target = Target::AtMost(1.2);

struct Idle {
    name: &'static str,
    cluster: Cluster,
    ranges: Vec<RangeId>,
    /// Each node's, before the ranges were made.
    bare_usage: Vec<Usage>,
}

pub async fn measure(flags: &Rebalance, case: &mut Case) -> Result<()> {
    let (few, many) = (flags.idle_ranges / 10, flags.idle_ranges);
    case.note(format!(
        "few is {few} ranges and many is {many}, each with one key and a replica on all {NODES} nodes. Idle CPU \
         and memory are the worst node's; CPU for a request is all the nodes' together."
    ));
    let (few, many) =
        (Idle::start("few", few, flags, case).await?, Idle::start("many", many, flags, case).await?);

    // First, because requests fill memtables and restarts give memory back.
    for _ in 0..flags.common.runs {
        let (few_before, many_before, started) =
            (usages(&few.cluster)?, usages(&many.cluster)?, Instant::now());
        tokio::time::sleep(flags.duration).await;
        few.record_rest(&few_before, started, case)?;
        many.record_rest(&many_before, started, case)?;
    }
    for idle in flags.common.alternate([&few, &many]) {
        idle.measure_requests(flags, case).await?;
    }
    for (turn, idle) in flags.common.alternate([&few, &many]).enumerate() {
        idle.measure_restart(&idle.cluster.nodes[turn / 2 % NODES as usize], flags, case).await?;
    }

    case.judge_median("many.idle_cpu", Target::Under(0.02));
    case.judge_median("many.memory_per_replica", Target::Under(16.0 * 1024.0));
    case.judge_highest("many.restart", Target::AtMost(10.0));
    case.compare("many.idle_cpu", "few.idle_cpu", None);
    for verb in ["put", "get"] {
        for (figure, target) in [("cpu", Some(NO_GROWTH)), ("p50", Some(NO_GROWTH)), ("p99", None)] {
            case.compare(&format!("many.{verb}.{figure}"), &format!("few.{verb}.{figure}"), target);
        }
        case.judge_never(&format!("few.{verb}.failed"));
        case.judge_never(&format!("many.{verb}.failed"));
    }
    few.cluster.close()?;
    many.cluster.close()
}

fn usages(cluster: &Cluster) -> Result<Vec<Usage>> {
    cluster.nodes.iter().map(Node::usage).collect()
}

impl Idle {
    async fn start(name: &'static str, count: u64, flags: &Rebalance, case: &Case) -> Result<Self> {
        case.progress(format!("making {count} ranges"));
        let cluster = Cluster::start(&flags.common.site, NODES).await?;
        // What the first request allocates is no cost of a replica.
        fill::small_ranges(&cluster, 1, KEYS_EACH).await?;
        cluster.until_asleep().await?;
        let bare_usage = usages(&cluster)?;
        let ranges = fill::small_ranges(&cluster, count, KEYS_EACH).await?;
        cluster.until_settled(flags.settling.settle).await?;
        cluster.until_asleep().await?;
        Ok(Self { name, cluster, ranges, bare_usage })
    }

    fn record_rest(&self, before: &[Usage], started: Instant, case: &mut Case) -> Result<()> {
        let (name, now) = (self.name, usages(&self.cluster)?);
        let worst_growth = |earlier: &[Usage], read: fn(&Usage) -> f64| {
            now.iter().zip(earlier).map(|(now, earlier)| read(now) - read(earlier)).fold(f64::MIN, f64::max)
        };
        let cpu = worst_growth(before, |usage| usage.cpu_seconds);
        let memory = worst_growth(&self.bare_usage, |usage| usage.resident_bytes);
        case.record(format!("{name}.idle_cpu"), Unit::Fraction, cpu / started.elapsed().as_secs_f64());
        case.record(format!("{name}.memory_growth"), Unit::Bytes, memory);
        case.record(format!("{name}.memory_per_replica"), Unit::Bytes, memory / self.ranges.len() as f64);
        Ok(())
    }

    /// One in the middle, and the number of its first key.
    fn active_range(&self) -> (RangeId, u64) {
        let index = self.ranges.len() / 2;
        (self.ranges[index], index as u64 * KEYS_EACH)
    }

    async fn measure_requests(&self, flags: &Rebalance, case: &mut Case) -> Result<()> {
        let (client, (_, first)) = (&self.cluster.client().await?, self.active_range());
        // This wakes the range, finds its leader, and gives every get a value.
        fill::one_by_one(client, first..first + KEYS_EACH).await?;
        for (verb, is_put) in [("put", true), ("get", false)] {
            let request = || async move {
                let key = fill::key(first + fastrand::u64(..KEYS_EACH));
                if is_put {
                    client.put(key, fill::small_value()).await?;
                } else {
                    anyhow::ensure!(client.get(key).await?.is_some(), "a key that was written is missing");
                }
                Ok(())
            };
            let (cpu_before, period) = (self.cluster.cpu_seconds()?, steady_load::pass(flags.duration / 4));
            let ((), report) = steady_load::during(flags.request_rate, request, period).await?;
            let (prefix, cpu) = (format!("{}.{verb}", self.name), self.cluster.cpu_seconds()? - cpu_before);
            case.record_requests(&prefix, &report);
            case.record(format!("{prefix}.cpu"), Unit::Seconds, cpu / report.totals.ops as f64);
        }
        Ok(())
    }

    /// From the start of a killed node's process until it leads a range and serves a read.
    async fn measure_restart(&self, node: &Node, flags: &Rebalance, case: &mut Case) -> Result<()> {
        let (range, first) = self.active_range();
        node.kill().await?;
        let started = Instant::now();
        node.spawn()?;
        self.cluster.until_serving(node, range, &fill::key(first)).await?;
        case.record(format!("{}.restart", self.name), Unit::Seconds, started.elapsed().as_secs_f64());
        self.cluster.until_settled(flags.settling.settle).await?;
        self.cluster.until_asleep().await
    }
}
