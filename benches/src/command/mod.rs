//! The subcommands. Each owns its flags and produces a report.

mod load;
mod run;

use std::time::Duration;

use anyhow::Result;
use flotilla_proto::units::parse_duration;

use crate::report::Report;
use crate::target::TargetArgs;

const MAX_CLIENTS: i64 = 100_000;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write every key once, in batches
    Load {
        #[command(flatten)]
        load: load::Load,
        #[command(flatten)]
        target: TargetArgs,
    },
    /// Measure a workload on the loaded keys
    Run {
        #[command(flatten)]
        run: run::Run,
        #[command(flatten)]
        target: TargetArgs,
    },
}

impl Command {
    pub async fn execute(&self) -> Result<Report> {
        match self {
            Self::Load { load, target } => target.connect_and_run(load).await,
            Self::Run { run, target } => target.connect_and_run(run).await,
        }
    }
}

pub fn parse_period(text: &str) -> Result<Duration, String> {
    const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
    let period = parse_duration(text).map_err(|error| error.to_string())?;
    if period.is_zero() || period > YEAR {
        Err("it must be above zero and at most a year".into())
    } else {
        Ok(period)
    }
}
