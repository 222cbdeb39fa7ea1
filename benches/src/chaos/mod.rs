//! `flotilla-bench chaos`: breaks a cluster of real processes, and checks what its clients were told.
//!
//! `faults` follows a seeded `schedule`, while an `operator` reshapes the ranges. Meanwhile the `busy`
//! and `quiet` clients each work on a `register` at a time, whose `history` is checked when they retire
//! it, and a `ledger` is written. The other `workload` is the `bank`. Then comes the `recovery`, and the
//! `report`. All of it runs on one task, and shares a `run`.

mod bank;
mod busy;
mod direct;
mod faults;
mod history;
mod lanes;
mod ledger;
mod operator;
mod quiet;
mod recovery;
mod register;
mod report;
mod run;
mod schedule;
mod workload;

use std::ops::RangeInclusive;
use std::time::Duration;

use anyhow::{Result, anyhow};
use flotilla_proto::units::exact_duration;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::sleep;
use tokio::try_join;

use self::bank::Branch;
use self::ledger::Ledger;
use self::report::{Report, Verdict};
use self::run::Run;
use self::schedule::FaultKind;
use self::workload::Workload;
use crate::cluster::{Cluster, Network, Site};
use crate::command::parse_period;

const REPLICAS: u32 = 3;
const NODE_FLAGS: &[&str] = &["--memory", "256MiB"];
/// A fault of a few seconds leaves a follower in need of a snapshot, and a longer one starts repairs.
const SETTINGS: [(&str, &str); 2] = [("log.max_entries", "100"), ("node.dead_after", "3s")];

const LEAST_SUCCESS_SHARE: f64 = 0.1;
const CRASH_CHECK: Duration = Duration::from_millis(100);
const PROGRESS_EVERY: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct Chaos {
    /// What the clients do
    #[arg(long, value_enum, default_value_t)]
    workload: Workload,

    /// How long faults are injected
    #[arg(long, default_value = "1m", value_parser = period(1..=24 * 3600))]
    duration: Duration,

    /// Decides the faults, their victims and their lengths [default: random]
    #[arg(long)]
    seed: Option<u64>,

    /// Nodes in the cluster. Each range is on three of them
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(4..=9))]
    nodes: u32,

    /// The kinds of fault to inject [default: all]
    #[arg(long, value_name = "KIND,...", value_delimiter = ',')]
    faults: Vec<FaultKind>,

    /// The mean time from one fault to the next, and the longest that one lasts
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = period(1..=600))]
    fault_every: Duration,

    /// The most operations a second on the busy keys. The other clients, and the bank, keep in proportion
    #[arg(long, default_value_t = 300, value_parser = clap::value_parser!(u32).range(50..=10_000))]
    rate: u32,

    /// How long the cluster may take to serve again once no fault is in force
    #[arg(long, value_name = "DURATION", default_value = "2m", value_parser = period(1..=3600))]
    recovery_limit: Duration,

    #[command(flatten)]
    site: Site,
}

impl Chaos {
    pub async fn execute(&self) -> Result<Report> {
        let (mut interrupt, mut terminate) =
            (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        // Dropping the run ends its nodes, paused or not, and removes their folders.
        tokio::select! {
            biased;
            _ = interrupt.recv() => Err(anyhow!("interrupted")),
            _ = terminate.recv() => Err(anyhow!("terminated")),
            report = self.start_and_judge() => report,
        }
    }

    /// The operations on the busy keys, or the transfers, that must succeed for `time` of faults to count as tested.
    fn least_successes(&self, time: Duration) -> u64 {
        let rate = self.workload.share_of_rate() * f64::from(self.rate);
        (LEAST_SUCCESS_SHARE * rate * time.as_secs_f64()).ceil() as u64
    }

    async fn start_and_judge(&self) -> Result<Report> {
        // Small enough for JSON readers that hold every number in a double.
        let seed = self.seed.unwrap_or_else(|| fastrand::u32(..).into());
        let network = Network::new()?;
        let mut cluster = self.start_cluster(&network).await?;
        let run = Run::begin(self, seed, &cluster, &network).await?;
        eprintln!("seed {seed}: {} of faults on {} nodes", exact_duration(self.duration), self.nodes);
        let outcome = tokio::select! {
            outcome = work_and_audit(&run) => outcome,
            crash = watch(&run) => crash,
        };
        let mut report = run.finish(outcome.and(cluster.ensure_no_crash()));
        if report.verdict == Verdict::Pass {
            cluster.close()?;
        } else {
            cluster.folder.disable_cleanup(true);
            report.kept_folder = Some(cluster.folder.path().display().to_string());
        }
        Ok(report)
    }

    async fn start_cluster(&self, network: &Network) -> Result<Cluster> {
        let mut cluster =
            Cluster::start_with(&self.site, REPLICAS, Some(network.clone()), NODE_FLAGS).await?;
        cluster.add_nodes(self.nodes - REPLICAS).await?;
        let admin = cluster.admin()?;
        let lanes = self.workload.lanes();
        let split = async || Ok(admin.split(lanes[0].table(), lanes::first_bounds(lanes)).await?);
        cluster.until("the keys are split", split).await?;
        for (name, value) in SETTINGS {
            cluster.until("the settings are stored", async || cluster.set(name, value).await).await?;
        }
        cluster.until_healthy().await?;
        Ok(cluster)
    }
}

async fn work_and_audit(run: &Run<'_>) -> Result<()> {
    match run.flags.workload {
        Workload::Raw => {
            let ledger = Ledger::default();
            let clients = async {
                tokio::join!(busy::work(run), quiet::work(run), ledger.fill(run));
            };
            storm(run, clients, recovery::await_service(run)).await?;
            ledger.audit(run).await
        }
        Workload::Bank => {
            let branch = Branch::open(run).await?;
            storm(run, branch.work(), branch.await_service()).await?;
            branch.last_audit().await
        }
    }
}

/// Returns once the cluster has recovered. `service` is awaited after the faults.
async fn storm(
    run: &Run<'_>,
    clients: impl Future<Output = ()>,
    service: impl Future<Output = Result<()>>,
) -> Result<()> {
    let faults = async {
        faults::inject(run).await?;
        run.end_faults();
        service.await?;
        run.report().seconds_to_serve = run.since_faults_ended().map(|time| time.as_secs_f64());
        Ok(())
    };
    // Clients wind down once the faults end, and retry their last reads for as long as it takes.
    let clients_end = async {
        tokio::select! {
            () = clients => Ok(()),
            () = run.overdue() => Err(anyhow!("some keys are still not served after the faults have ended")),
        }
    };
    try_join!(faults, clients_end, operator::work(run))?;
    recovery::await_repair(run).await?;
    faults::count_snapshots(run, &run.cluster.nodes).await;
    Ok(())
}

/// Shows progress, and returns only if a node ends by itself.
async fn watch(run: &Run<'_>) -> Result<()> {
    let mut next_progress = PROGRESS_EVERY;
    loop {
        sleep(CRASH_CHECK).await;
        run.cluster.ensure_no_crash()?;
        if run.elapsed() >= next_progress {
            eprintln!("{} s: {}", run.elapsed().as_secs(), run.report().progress());
            next_progress = run.elapsed() + PROGRESS_EVERY;
        }
    }
}

fn period(seconds: RangeInclusive<u64>) -> impl Fn(&str) -> Result<Duration, String> + Clone {
    let (least, most) = (Duration::from_secs(*seconds.start()), Duration::from_secs(*seconds.end()));
    move |text| match parse_period(text)? {
        period if (least..=most).contains(&period) => Ok(period),
        _ => Err(format!("it must be from {} to {}", exact_duration(least), exact_duration(most))),
    }
}
