//! `compare`: Flotilla beside etcd and bare RocksDB, all with their default settings.

mod floor;
mod gauge;
mod overload;
mod plot;
mod rivals;
mod stores;
mod sustained;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};

use self::stores::Stores;
use super::{Case, Common, Findings, Settling};
use crate::cluster::EtcdCluster;
use crate::command::{Run, parse_period, parse_period_or_zero};
use crate::dataset::{Dataset, MAX_KEYS};
use crate::output::OutputFile;
use crate::workload::Workload;

const NODES: u32 = 3;
const RANGES: u32 = 16;
const CLIENTS: u32 = 256;
const VALUE_BYTES: usize = 256;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Kind {
    Puts,
    Gets,
    OneClient,
    Unary,
    Transactions,
    Ranges,
    Overload,
    Sustained,
}

#[derive(clap::Args)]
pub struct Compare {
    /// The cases to run, separated by commas [default: all]
    #[arg(long, value_name = "CASE", value_delimiter = ',')]
    only: Vec<Kind>,

    #[command(flatten)]
    common: Common,

    #[command(flatten)]
    settling: Settling,

    /// The etcd server to run
    #[arg(long, value_name = "PATH", default_value = "etcd")]
    etcd: PathBuf,

    /// Keys in each store
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = key_count())]
    keys: u64,

    /// How long a run is measured; those of one-client take half of it
    #[arg(long, default_value = "10s", value_parser = parse_period)]
    duration: Duration,

    /// How long a run goes on before it is measured; those of one-client take half of it
    #[arg(long, value_name = "DURATION", default_value = "2s", value_parser = parse_period_or_zero)]
    warm_up: Duration,

    /// ranges: how many to set against 16
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(17..=100_000))]
    ranges: u32,

    /// sustained: keys in the store
    #[arg(long, value_name = "N", default_value_t = 10_000_000, value_parser = key_count())]
    sustained_keys: u64,

    /// sustained: how long its one run is measured
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = parse_period)]
    sustained_duration: Duration,

    /// Draw the throughputs into this SVG file
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
}

fn key_count() -> impl clap::builder::TypedValueParser<Value = u64> {
    clap::value_parser!(u64).range(u64::from(RANGES)..=MAX_KEYS)
}

impl Compare {
    pub(super) async fn measure(&self) -> Result<Findings> {
        self.check_flags()?;
        let plot = self.plot.as_deref().map(OutputFile::check).transpose()?;
        let mut stores = Stores::new(self);
        let measure = async |kind, case: &mut Case| {
            let outcome = match kind {
                Kind::Puts => rivals::puts(&mut stores, case).await,
                Kind::Gets => rivals::gets(&mut stores, case).await,
                Kind::OneClient => rivals::one_client(&mut stores, case).await,
                Kind::Unary => rivals::unary(&mut stores, case).await,
                Kind::Transactions => rivals::transactions(&mut stores, case).await,
                Kind::Ranges => rivals::ranges(&mut stores, case).await,
                Kind::Overload => overload::measure(&mut stores, case).await,
                Kind::Sustained => sustained::measure(&mut stores, case).await,
            };
            if outcome.is_err() {
                // The next case starts afresh, and dropping the nodes shows their logs.
                stores = Stores::new(self);
            }
            outcome
        };
        let mut findings = self.common.measure_cases(&self.only, measure).await?;
        // The figures took long to measure, and are worth printing whatever fails now.
        let drawn = plot.map_or(Ok(()), |file| file.write(&plot::draw(&findings)));
        findings.aftermath = stores.keep_only(&[]).and(drawn).err();
        Ok(findings)
    }

    /// Fails now, and not minutes into the run.
    fn check_flags(&self) -> Result<()> {
        let runs = |kind| self.only.is_empty() || self.only.contains(&kind);
        if [Kind::Puts, Kind::Gets, Kind::OneClient, Kind::Unary].into_iter().any(runs) {
            EtcdCluster::version(&self.etcd)?;
        }
        ensure!(
            !runs(Kind::Ranges) || self.keys >= self.ranges.into(),
            "{} keys cannot fill {} ranges; raise --keys, or lower --ranges",
            self.keys,
            self.ranges
        );
        ensure!(
            !runs(Kind::Sustained) || self.sustained_duration.as_secs() > 0,
            "the sustained case judges whole seconds; raise --sustained-duration"
        );
        Ok(())
    }

    fn dataset(&self) -> Dataset {
        Dataset::new(self.keys, VALUE_BYTES)
    }

    fn closed_loop(&self, workload: Workload, clients: u32) -> Run {
        Run { warm_up: self.warm_up, ..Run::closed_loop(workload, self.dataset(), clients, self.duration) }
    }
}
