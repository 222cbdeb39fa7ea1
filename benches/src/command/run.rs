//! `run`: a fixed number of clients, each with one operation at a time, for a fixed time.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::{MAX_CLIENTS, parse_period};
use crate::dataset::Dataset;
use crate::progress::{self, Goal};
use crate::report::Report;
use crate::tally::Tally;
use crate::target::{Job, Target};
use crate::{closed_loop, workload};

#[derive(clap::Args)]
#[group(skip)]
pub struct Run {
    /// What the clients do
    #[arg(long, value_enum)]
    workload: workload::Kind,

    #[command(flatten)]
    dataset: Dataset,

    /// Operations in flight at once
    #[arg(long, default_value_t = 256, value_parser = clap::value_parser!(u32).range(1..=MAX_CLIENTS))]
    clients: u32,

    /// How long to measure, like 30s or 5m
    #[arg(long, default_value = "30s", value_parser = parse_period)]
    duration: Duration,
}

impl Job for Run {
    async fn run(&self, target: impl Target) -> Result<Report> {
        let (tally, mut clients) = (Arc::new(Tally::new()), JoinSet::new());
        let end = Instant::now() + self.duration;
        for _ in 0..self.clients {
            let workload = self.workload.for_one_client(self.dataset);
            clients.spawn(closed_loop::drive(target.clone(), workload, end, tally.clone()));
        }
        progress::show_during(clients.join_all(), &tally, Goal::Time(self.duration)).await;
        Ok(tally.report(self.duration))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::target::memory::{LATENCY, Memory};

    /// Four clients, each with time for ten operations and half of another.
    fn run(workload: workload::Kind) -> Run {
        Run { workload, dataset: Dataset { keys: 1, value_size: 8 }, clients: 4, duration: LATENCY * 21 / 2 }
    }

    #[tokio::test(start_paused = true)]
    async fn only_successes_inside_the_run_are_throughput() {
        let target = Memory::default();
        target.0.lock().failures = 6;
        let puts = run(workload::Kind::Put).run(target.clone()).await.unwrap();
        assert_eq!((puts.ops, puts.errors), (34, 6));
        assert!(puts.verdict().is_ok());
        let gets = run(workload::Kind::Get).run(target).await.unwrap();
        assert_eq!((gets.ops, gets.errors), (40, 0));
    }

    #[tokio::test(start_paused = true)]
    async fn gets_without_a_load_fail_and_name_the_remedy() {
        let report = run(workload::Kind::Get).run(Memory::default()).await.unwrap();
        assert_eq!((report.ops, report.errors), (0, 44));
        assert!(report.verdict().unwrap_err().to_string().contains("flotilla-bench load"));
    }
}
