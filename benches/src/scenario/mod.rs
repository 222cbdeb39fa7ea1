//! Measurements that start their own clusters. A scenario is a folder, and each of its cases a file.

mod compare;
mod failover;
mod fill;
mod findings;
mod ledger;
mod mdtest;
mod rebalance;
mod snapshot;
mod steady_load;
mod table;

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use clap::ValueEnum;
use flotilla_proto::units::parse_size;
use tokio::signal::unix::{SignalKind, signal};

use self::findings::{Case, Findings};
use crate::cluster::Site;
use crate::command::parse_period;

#[derive(clap::Subcommand)]
pub enum Scenario {
    /// Measure throughput and latency beside etcd and bare RocksDB, on clusters of its own
    Compare(compare::Compare),
    /// Measure how ranges are copied, on clusters of its own
    Snapshot(snapshot::Snapshot),
    /// Measure growth, repair and idle ranges, on clusters of its own
    Rebalance(rebalance::Rebalance),
    /// Measure what clients feel of crashes, restarts and overload, on clusters of its own
    Failover(failover::Failover),
    /// Measure how fast JuiceFS creates files on Flotilla and on etcd, on clusters of its own
    Mdtest(mdtest::Mdtest),
}

impl Scenario {
    pub async fn execute(&self) -> Result<Findings> {
        let measure = async {
            match self {
                Self::Compare(scenario) => scenario.measure().await,
                Self::Snapshot(scenario) => scenario.measure().await,
                Self::Rebalance(scenario) => scenario.measure().await,
                Self::Failover(scenario) => scenario.measure().await,
                Self::Mdtest(scenario) => scenario.measure().await,
            }
        };
        let (mut terminate, mut hang_up) = (signal(SignalKind::terminate())?, signal(SignalKind::hangup())?);
        // Dropping the measurement ends its nodes and removes their folders.
        tokio::select! {
            findings = measure => findings,
            _ = tokio::signal::ctrl_c() => Err(anyhow!("interrupted")),
            _ = terminate.recv() => Err(anyhow!("terminated")),
            _ = hang_up.recv() => Err(anyhow!("the terminal has gone")),
        }
    }
}

/// The flags of every scenario.
#[derive(clap::Args)]
struct Common {
    /// How many times each figure is measured
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=1000))]
    runs: u64,

    #[command(flatten)]
    site: Site,
}

impl Common {
    /// Runs the cases in `only`, or else all, in the order of their enum. One that fails stops no other.
    async fn measure_cases<K: ValueEnum + Copy + PartialEq>(
        &self,
        only: &[K],
        mut measure: impl AsyncFnMut(K, &mut Case) -> Result<()>,
    ) -> Result<Findings> {
        self.site.program()?;
        let mut findings = Findings::default();
        for kind in K::value_variants().iter().filter(|kind| only.is_empty() || only.contains(kind)) {
            let name = kind.to_possible_value().expect("no case is hidden").get_name().to_owned();
            let (mut case, started) = (Case { name, ..Case::default() }, Instant::now());
            case.error = measure(*kind, &mut case).await.err().map(|error| format!("{error:#}"));
            let ending = case.error.as_deref().unwrap_or("done");
            case.progress(format!("{ending} ({:.0} s)", started.elapsed().as_secs_f64()));
            findings.cases.push(case);
        }
        Ok(findings)
    }

    /// Every variant once for each run, taking turns to go first so that drift favours none.
    fn alternate<T: Copy, const N: usize>(&self, variants: [T; N]) -> impl Iterator<Item = T> {
        (0..self.runs as usize).flat_map(move |run| (0..N).map(move |turn| variants[(run + turn) % N]))
    }
}

fn parse_bytes(text: &str) -> Result<u64, String> {
    match parse_size(text).map_err(|error| error.to_string())? {
        bytes if (64 << 10..=1 << 40).contains(&bytes) => Ok(bytes),
        _ => Err("it must be from 64KiB to 1024GiB".into()),
    }
}

/// The flag of the scenarios that wait for placement.
#[derive(clap::Args)]
struct Settling {
    /// How long no replica or leader must move for placement to count as settled
    #[arg(long, value_name = "DURATION", default_value = "3s", value_parser = parse_period)]
    settle: Duration,
}

fn range_count() -> impl clap::builder::TypedValueParser<Value = u64> {
    clap::value_parser!(u64).range(10..=100_000)
}

fn per_second() -> impl clap::builder::TypedValueParser<Value = u32> {
    clap::value_parser!(u32).range(1..=1_000_000)
}
