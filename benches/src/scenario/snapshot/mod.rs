//! `snapshot`: what it costs to copy a range, and to catch up or restart.

mod build;
mod catch_up;
mod memory;
mod pair;
mod restart;
mod resume;
mod speed;
mod throttle;

use anyhow::Result;

use self::pair::Pair;
use super::{Case, Common, Findings, parse_bytes, per_second};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Kind {
    Build,
    Speed,
    Resume,
    // The last to use the shared pair, since its writes set off compactions.
    Throttle,
    Memory,
    CatchUp,
    Restart,
}

#[derive(clap::Args)]
pub struct Snapshot {
    /// The cases to run, separated by commas [default: all]
    #[arg(long, value_name = "CASE", value_delimiter = ',')]
    only: Vec<Kind>,

    #[command(flatten)]
    common: Common,

    /// build, speed, resume, throttle: the range's size on disk once compacted
    #[arg(long, value_name = "SIZE", default_value = "512MiB", value_parser = parse_bytes)]
    range_size: u64,

    /// throttle: the `snapshot.rate` to set
    #[arg(long, value_name = "SIZE", default_value = "32MiB", value_parser = parse_bytes)]
    rate: u64,

    /// throttle: writes a second to the other ranges
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = per_second())]
    write_rate: u32,

    /// memory: the size of the smaller range
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = parse_bytes)]
    small_range: u64,

    /// memory: the size of the larger range
    #[arg(long, value_name = "SIZE", default_value = "2560MiB", value_parser = parse_bytes)]
    large_range: u64,

    /// catch-up: puts, of which the follower has the first fifth
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = many_writes())]
    entries: u64,

    /// restart: writes to the smaller store; the larger gets ten times as many
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = many_writes())]
    writes: u64,
}

fn many_writes() -> impl clap::builder::TypedValueParser<Value = u64> {
    clap::value_parser!(u64).range(1000..=100_000_000)
}

impl Snapshot {
    pub(super) async fn measure(&self) -> Result<Findings> {
        let mut shared = None;
        let measure = async |kind, case: &mut Case| self.measure_case(kind, &mut shared, case).await;
        let findings = self.common.measure_cases(&self.only, measure).await?;
        shared.map(Pair::close).transpose()?;
        Ok(findings)
    }

    /// A case hands the loaded pair on through `shared`, unless it fails.
    async fn measure_case(&self, kind: Kind, shared: &mut Option<Pair>, case: &mut Case) -> Result<()> {
        if matches!(kind, Kind::Memory | Kind::CatchUp | Kind::Restart) {
            shared.take().map(Pair::close).transpose()?;
        }
        let mut take_pair = async |case: &Case| match shared.take() {
            Some(pair) => Ok(pair),
            None => Pair::with_churned_range(&self.common.site, self.range_size, case).await,
        };
        let pair = match kind {
            Kind::Build => build::measure(self, take_pair(case).await?, case).await?,
            Kind::Speed => speed::measure(self, take_pair(case).await?, case).await?,
            Kind::Resume => resume::measure(self, take_pair(case).await?, case).await?,
            Kind::Throttle => throttle::measure(self, take_pair(case).await?, case).await?,
            Kind::Memory => return memory::measure(self, case).await,
            Kind::CatchUp => return catch_up::measure(self, case).await,
            Kind::Restart => return restart::measure(self, case).await,
        };
        *shared = Some(pair);
        Ok(())
    }
}
