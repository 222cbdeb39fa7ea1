//! `run`: a workload for a fixed time, in a closed loop or an open one.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::time::Instant;

use super::{MAX_CLIENTS, parse_period, parse_period_or_zero};
use crate::dataset::{Dataset, Generator};
use crate::pacing::{Schedule, Stage, closed_loop, open_loop};
use crate::performer::Performer;
use crate::progress::{self, Goal};
use crate::report::{Config, Report};
use crate::tally::Tally;
use crate::target::{Job, Target};
use crate::workload::{Distribution, Supply, Workload};

const MAX_RATE: i64 = 100_000_000;
/// More than three nodes take in. Many more would not fit the CPU's cache, and slow the generator down.
const IN_FLIGHT: usize = 16_384;
const IN_FLIGHT_BYTES: usize = 1 << 30;

#[derive(Clone, Copy, clap::Args)]
#[group(skip)]
pub struct Run {
    /// What the clients do
    #[arg(long, value_enum, ignore_case = true)]
    pub workload: Workload,

    /// How keys are chosen [default: as the workload says]
    #[arg(long, value_enum)]
    pub distribution: Option<Distribution>,

    #[command(flatten)]
    pub dataset: Dataset,

    /// Operations in flight at once
    #[arg(long, default_value_t = 256, value_parser = clap::value_parser!(u32).range(1..=MAX_CLIENTS))]
    pub clients: u32,

    /// Start this many operations a second, whether or not the ones before have ended
    #[arg(long, value_name = "N", conflicts_with = "clients", value_parser = clap::value_parser!(u32).range(1..=MAX_RATE))]
    pub rate: Option<u32>,

    /// With --rate: what falls due while this many are in flight is an error [default: 16384, or 1GiB of values]
    #[arg(long, value_name = "N", requires = "rate", conflicts_with = "clients", value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    pub max_in_flight: Option<u32>,

    /// How long to run before measuring
    #[arg(long, value_name = "DURATION", default_value = "0s", value_parser = parse_period_or_zero)]
    pub warm_up: Duration,

    /// How long to measure, like 30s or 5m
    #[arg(long, default_value = "30s", value_parser = parse_period)]
    pub duration: Duration,

    /// Check every value that is read, and fail if one is corrupt, misplaced, missing or stale
    #[arg(long)]
    pub verify: bool,
}

impl Run {
    pub fn closed_loop(workload: Workload, dataset: Dataset, clients: u32, duration: Duration) -> Self {
        Self {
            workload,
            distribution: None,
            dataset,
            clients,
            rate: None,
            max_in_flight: None,
            warm_up: Duration::ZERO,
            duration,
            verify: false,
        }
    }

    pub fn distribution(&self) -> Distribution {
        self.distribution.unwrap_or(self.workload.usual_distribution())
    }

    fn max_in_flight(&self) -> usize {
        let fitting = IN_FLIGHT.min(IN_FLIGHT_BYTES / self.dataset.pair_bytes());
        self.max_in_flight.map_or(fitting, |chosen| chosen as usize)
    }
}

impl Job for Run {
    async fn run(&self, target: impl Target) -> Result<Report> {
        let Self { dataset, warm_up, duration, .. } = *self;
        let (performer, started) = (Performer::new(target, dataset, self.verify)?, Instant::now());
        let end = started + warm_up + duration;
        let stage = Arc::new(Stage { performer, tally: Tally::between(started + warm_up, end), end });
        let first_supply = Supply::new(self.workload, self.distribution(), dataset);
        let supply = || first_supply.fork();
        let schedule = self.rate.map(|rate| Schedule::new(started, rate)).transpose()?;
        let drive = async {
            match schedule {
                Some(schedule) => open_loop::drive(&stage, supply, schedule, self.max_in_flight()).await,
                None => closed_loop::drive(&stage, supply, self.clients).await,
            }
        };
        progress::show_during(drive, &stage.tally, Goal::Time { warm_up, duration }).await;
        let report = stage.tally.report();
        stage.performer.read_back().await?;
        Ok(Report { verification: stage.performer.verification(), ..report })
    }

    async fn check_and_run(&self, target: impl Target) -> Result<Report> {
        let (first, given) = (target.get(Generator::new(self.dataset).key(0)).await, self.dataset.value_size);
        if let Ok(Some(value)) = first
            && value.len() != given
        {
            eprintln!(
                "warning: --value-size is {given}, but the first key was loaded with {} bytes",
                value.len()
            );
        }
        self.run(target).await
    }

    fn config(&self) -> Config {
        Config {
            command: "run",
            workload: Some(self.workload),
            distribution: Some(self.distribution()),
            keys: self.dataset.keys,
            key_size: self.dataset.key_size,
            value_size: self.dataset.value_size,
            clients: self.rate.is_none().then_some(self.clients),
            rate: self.rate,
            max_in_flight: self.rate.map(|_| self.max_in_flight()),
            warm_up_seconds: Some(self.warm_up.as_secs_f64()),
            ..Config::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::ValueEnum;

    use super::*;
    use crate::command::Load;
    use crate::target::memory::{Fault, LATENCY, Memory};

    const DATASET: Dataset = Dataset::new(5, 64);

    /// Four clients, each with time for ten operations and half of another.
    fn run(workload: Workload) -> Run {
        Run::closed_loop(workload, DATASET, 4, LATENCY * 21 / 2)
    }

    async fn loaded() -> Memory {
        let target = Memory::default();
        Load::new(DATASET, 1).run(target.clone()).await.unwrap();
        target
    }

    async fn verified(workload: Workload, fault: Fault) -> Report {
        let target = loaded().await;
        target.0.lock().fault = Some(fault);
        Run { verify: true, duration: LATENCY * 1000, ..run(workload) }.run(target).await.unwrap()
    }

    #[tokio::test(start_paused = true)]
    async fn only_successes_inside_the_run_are_throughput() {
        let target = loaded().await;
        target.0.lock().failures = 6;
        let puts = run(Workload::Put).run(target.clone()).await.unwrap();
        assert_eq!((puts.totals.ops, puts.totals.errors, puts.ended_late), (34, 6, 4));
        assert!(puts.verdict().is_ok());
        let gets = run(Workload::Get).run(target).await.unwrap();
        assert_eq!((gets.totals.ops, gets.totals.errors), (40, 0));
    }

    #[tokio::test(start_paused = true)]
    async fn the_warm_up_runs_and_is_not_measured() {
        let target = Memory::default();
        target.0.lock().failures = 6;
        let report = Run { warm_up: LATENCY * 21 / 4, ..run(Workload::Put) }.run(target).await.unwrap();
        assert_eq!((report.totals.ops, report.totals.errors, report.warm_up_errors), (40, 0, 6));
    }

    #[tokio::test(start_paused = true)]
    async fn reads_without_a_load_fail_and_name_the_remedy() {
        let report = run(Workload::Get).run(Memory::default()).await.unwrap();
        assert_eq!((report.totals.ops, report.totals.errors), (0, 44));
        assert!(report.verdict().unwrap_err().to_string().contains("flotilla-bench load"));
        let report = Run { clients: 1, ..run(Workload::E) }.run(Memory::default()).await.unwrap();
        assert!(report.first_error.unwrap().contains("flotilla-bench load"));
    }

    #[tokio::test(start_paused = true)]
    async fn verifying_raises_no_false_alarm_when_writes_overtake_each_other_or_fail_and_land_later() {
        for workload in Workload::value_variants().iter().filter(|workload| **workload != Workload::Bank) {
            let report = verified(*workload, Fault::Erratic).await;
            assert!(report.verdict().is_ok(), "{workload:?}: {report}");
            assert!(report.verification.unwrap().checked > 0);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn verifying_catches_every_kind_of_wrong_read() {
        let faults = [
            (Workload::Put, Fault::LosesWrites, "is stale"),
            (Workload::A, Fault::LosesWrites, "is stale"),
            (Workload::F, Fault::ReadsLag, "is stale"),
            (Workload::D, Fault::LosesWrites, "is missing, after an acknowledged write"),
            (Workload::E, Fault::LosesWrites, "is missing, after an acknowledged write"),
            (Workload::C, Fault::MixesUpKeys, "holds the value of key000000000000"),
            (Workload::E, Fault::MixesUpKeys, "holds the value of key000000000000"),
            (Workload::C, Fault::FlipsABit, "is corrupt"),
            (Workload::E, Fault::FlipsABit, "is corrupt"),
        ];
        for (workload, fault, expected) in faults {
            let error = verified(workload, fault).await.verdict().unwrap_err().to_string();
            assert!(error.contains(expected), "{workload:?} {fault:?}: {error}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn inserts_stop_when_the_keys_have_no_more_digits() {
        let (dataset, target) = (Dataset { key_size: 1, ..DATASET }, Memory::default());
        Load::new(dataset, 1).run(target.clone()).await.unwrap();
        let run = Run { dataset, duration: LATENCY * 1000, verify: true, ..run(Workload::D) };
        let report = run.run(target).await.unwrap();
        assert_eq!((report.operations["insert"].ops, report.operations["read"].errors), (5, 0));
        assert!(report.first_error.unwrap().contains("--key-size"));
    }

    /// The schedule keeps real time.
    #[tokio::test]
    async fn an_open_loop_accounts_for_everything_that_was_due() {
        let open = Run { rate: Some(100_000), duration: LATENCY * 10, ..run(Workload::Put) };
        for (max_in_flight, overflows) in [(None, false), (Some(10), true)] {
            let report = Run { max_in_flight, ..open }.run(Memory::default()).await.unwrap();
            assert_eq!(report.totals.ops + report.ended_late + report.totals.errors, 10_000);
            assert_eq!((report.not_started, report.not_started > 0), (report.totals.errors, overflows));
        }
    }

    #[tokio::test]
    async fn an_open_loop_counts_latency_from_when_an_operation_was_due() {
        let open = Run { rate: Some(1000), duration: LATENCY, ..run(Workload::Put) };
        // Holds the only thread until long after everything has fallen due.
        let stall = async { std::thread::sleep(LATENCY * 11) };
        let (report, ()) = tokio::join!(biased; open.run(Memory::default()), stall);
        assert!(report.unwrap().totals.latency_ms.p50 >= (LATENCY * 10).as_secs_f64() * 1000.0);
    }
}
