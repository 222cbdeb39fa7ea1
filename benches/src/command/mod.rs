//! The subcommands. Each owns its flags and produces a report.

mod bank;
mod load;
mod run;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use flotilla_proto::units::parse_duration;

pub use self::load::Load;
pub use self::run::Run;
use crate::bank::Styles;
use crate::report::Report;
use crate::target::TargetArgs;
use crate::workload::Workload;

const MAX_CLIENTS: i64 = 100_000;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write every key once, in batches
    Load {
        #[command(flatten)]
        load: Load,
        #[command(flatten)]
        target: TargetArgs,
        #[command(flatten)]
        page: Page,
    },
    /// Measure a workload on the loaded keys
    Run {
        #[command(flatten)]
        run: Run,
        #[command(flatten)]
        styles: Styles,
        #[command(flatten)]
        target: TargetArgs,
        #[command(flatten)]
        page: Page,
    },
}

#[derive(clap::Args)]
pub struct Page {
    /// Also write the report to this file, as a page with charts
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

impl Command {
    pub fn html_path(&self) -> Option<&Path> {
        let (Self::Load { page, .. } | Self::Run { page, .. }) = self;
        page.html.as_deref()
    }

    pub async fn execute(&self) -> Result<Report> {
        match self {
            Self::Load { load, target, .. } => target.connect_and_run(load).await,
            Self::Run { run, styles, target, .. } if run.workload == Workload::Bank => {
                bank::execute(run, styles, target).await
            }
            Self::Run { run, styles, target, .. } => {
                ensure!(
                    styles.is_default(),
                    "--commit and --locking are for --workload bank; leave them out"
                );
                target.connect_and_run(run).await
            }
        }
    }
}

pub fn parse_period(text: &str) -> Result<Duration, String> {
    Some(parse_period_or_zero(text)?).filter(|period| !period.is_zero()).ok_or("it must be above zero".into())
}

pub fn parse_period_or_zero(text: &str) -> Result<Duration, String> {
    const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
    let period = parse_duration(text).map_err(|error| error.to_string())?;
    if period > YEAR { Err("it must be at most a year".into()) } else { Ok(period) }
}
