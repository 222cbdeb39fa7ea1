//! `failover`: what clients feel of crashes, restarts and overload, with the default settings.

mod kill;
mod rolling;
mod saturate;

use std::time::Duration;

use anyhow::Result;

use super::{Case, Common, Findings, Settling, fill, per_second, range_count};
use crate::cluster::Cluster;
use crate::command::parse_period;

const NODES: u32 = 3;
/// The key numbers that one range spans.
const KEYS_EACH: u64 = 100;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Kind {
    Kill,
    Rolling,
    Saturate,
}

#[derive(clap::Args)]
pub struct Failover {
    /// The cases to run, separated by commas [default: all]
    #[arg(long, value_name = "CASE", value_delimiter = ',')]
    only: Vec<Kind>,

    #[command(flatten)]
    common: Common,

    #[command(flatten)]
    settling: Settling,

    /// Ranges in the cluster
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = range_count())]
    ranges: u64,

    /// rolling: requests a second, of which half are writes
    #[arg(long, value_name = "N", default_value_t = 500, value_parser = per_second())]
    request_rate: u32,

    /// saturate: writes in flight at once
    #[arg(long, value_name = "N", default_value_t = 512, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    clients: u32,

    /// saturate: how long a run lasts
    #[arg(long, default_value = "15s", value_parser = parse_period)]
    duration: Duration,
}

impl Failover {
    pub(super) async fn measure(&self) -> Result<Findings> {
        // A case hands the cluster on, unless it fails.
        let mut shared = None;
        let measure = async |kind, case: &mut Case| {
            let cluster = match shared.take() {
                Some(cluster) => cluster,
                None => self.start_cluster(case).await?,
            };
            match kind {
                Kind::Kill => kill::measure(self, &cluster, case).await?,
                Kind::Rolling => rolling::measure(self, &cluster, case).await?,
                Kind::Saturate => saturate::measure(self, &cluster, case).await?,
            }
            shared = Some(cluster);
            Ok(())
        };
        let findings = self.common.measure_cases(&self.only, measure).await?;
        shared.map(Cluster::close).transpose()?;
        Ok(findings)
    }

    async fn start_cluster(&self, case: &Case) -> Result<Cluster> {
        case.progress(format!("making {} ranges", self.ranges));
        let cluster = Cluster::start(&self.common.site, NODES).await?;
        fill::small_ranges(&cluster, self.ranges, KEYS_EACH).await?;
        Ok(cluster)
    }
}
