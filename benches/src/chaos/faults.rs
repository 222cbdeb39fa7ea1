//! Carries out the schedule. Every fault is undone before its track goes on or ends.

use std::time::Duration;

use anyhow::{Result, ensure};
use futures::future::{join_all, try_join_all};
use tokio::time::{sleep, timeout};

use super::report::name_of;
use super::run::Run;
use super::schedule::{Fault, FaultKind, Schedule};
use crate::cluster::Node;
use crate::cluster::metrics::INSTALLED;

const METRICS_PATIENCE: Duration = Duration::from_millis(500);

pub async fn inject(run: &Run<'_>) -> Result<()> {
    let schedule = Schedule {
        seed: run.seed,
        nodes: run.cluster.nodes.len(),
        kinds: &run.flags.faults,
        every: run.flags.fault_every,
        duration: run.flags.duration,
    };
    try_join_all(schedule.tracks().iter().map(|track| follow(run, track))).await.map(drop)
}

/// Stops early at a violation, so that the nodes' logs end near it.
async fn follow(run: &Run<'_>, track: &[Fault]) -> Result<()> {
    let mut left = run.flags.duration;
    for fault in track {
        let (cycle, successes) = (fault.calm_before + fault.lasts, run.report().busy_successes());
        sleep(fault.calm_before).await;
        if !run.report().violations.is_empty() {
            return Ok(());
        }
        strike(run, fault).await?;
        await_successes(run, successes + run.flags.least_successes(cycle)).await?;
        left -= cycle;
    }
    let successes = run.report().busy_successes();
    sleep(left).await;
    await_successes(run, successes + run.flags.least_successes(left)).await
}

/// Faults wait for a slow machine, since they test nothing while the clients get nowhere.
async fn await_successes(run: &Run<'_>, wanted: u64) -> Result<()> {
    let has_enough = async || {
        ensure!(run.report().busy_successes() >= wanted, "hardly any operation succeeds");
        Ok(())
    };
    run.until("the cluster serves between faults", has_enough).await
}

async fn strike(run: &Run<'_>, fault: &Fault) -> Result<()> {
    let victims: Vec<_> = fault.victims.iter().map(|index| &run.cluster.nodes[*index]).collect();
    let ids: Vec<_> = victims.iter().map(|node| node.id.0).collect();
    let name = format!("{} of nodes {ids:?}", name_of(&fault.kind));
    match fault.kind {
        FaultKind::Kill | FaultKind::KillAll => {
            count_snapshots(run, victims.iter().copied()).await;
            try_join_all(victims.iter().map(|node| node.kill())).await?;
        }
        FaultKind::Pause => victims.iter().try_for_each(|node| node.pause())?,
        FaultKind::Partition | FaultKind::OneWay => run.network.cut(fault.links(run.cluster.nodes.len())),
    }
    run.note(format!("{name} begins"));
    *run.report().faults.entry(fault.kind).or_default() += 1;
    sleep(fault.lasts).await;
    match fault.kind {
        FaultKind::Kill | FaultKind::KillAll => victims.iter().try_for_each(|node| node.spawn())?,
        FaultKind::Pause => victims.iter().try_for_each(|node| node.resume())?,
        FaultKind::Partition | FaultKind::OneWay => run.network.mend(fault.resets),
    }
    run.note(format!("{name} ends"));
    Ok(())
}

/// A process's counters die with it, so this is called once for each, just before it ends.
pub async fn count_snapshots<'a>(run: &Run<'_>, nodes: impl IntoIterator<Item = &'a Node>) {
    let pages = join_all(nodes.into_iter().map(|node| timeout(METRICS_PATIENCE, node.metrics()))).await;
    let installed: f64 = pages.iter().flatten().flatten().map(|page| page.sum_or_zero(INSTALLED)).sum();
    run.report().snapshots_installed += installed as u64;
}
