//! `rebalance`: how well a cluster places its replicas, and what idle ones cost.

mod grow;
mod ideal;
mod idle;

use std::time::Duration;

use anyhow::Result;

use super::{Case, Common, Findings, Settling, parse_bytes, per_second, range_count};
use crate::command::parse_period;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Kind {
    Grow,
    Idle,
}

#[derive(clap::Args)]
pub struct Rebalance {
    /// The cases to run, separated by commas [default: all]
    #[arg(long, value_name = "CASE", value_delimiter = ',')]
    only: Vec<Kind>,

    #[command(flatten)]
    common: Common,

    #[command(flatten)]
    settling: Settling,

    /// grow: ranges with data
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = range_count())]
    ranges: u64,

    /// grow: each range's size on disk once compacted
    #[arg(long, value_name = "SIZE", default_value = "1MiB", value_parser = parse_bytes)]
    range_size: u64,

    /// grow: writes a second
    #[arg(long, value_name = "N", default_value_t = 200, value_parser = per_second())]
    write_rate: u32,

    /// grow: the `node.dead_after` to set before a node is killed
    #[arg(long, value_name = "DURATION", default_value = "3s", value_parser = parse_period)]
    dead_after: Duration,

    /// idle: ranges in the larger cluster; the smaller has a tenth as many
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = range_count())]
    idle_ranges: u64,

    /// idle: how long idle CPU is measured; puts and gets get a quarter of it each
    #[arg(long, default_value = "8s", value_parser = parse_period)]
    duration: Duration,

    /// idle: requests a second to the one active range
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = per_second())]
    request_rate: u32,
}

impl Rebalance {
    pub(super) async fn measure(&self) -> Result<Findings> {
        let measure = async |kind, case: &mut Case| match kind {
            Kind::Grow => grow::measure(self, case).await,
            Kind::Idle => idle::measure(self, case).await,
        };
        self.common.measure_cases(&self.only, measure).await
    }
}
