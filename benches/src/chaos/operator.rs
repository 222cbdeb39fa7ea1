//! Moves, splits and merges ranges and hands over their leaderships, through any node, fault or no fault.

use std::time::Duration;

use anyhow::{Context, Result};
use flotilla_client::{Admin, NodeId, RangeId, RangeInfo, Table};
use futures::future::try_join_all;
use serde::Serialize;
use tokio::time::timeout;

use super::lanes::{Lane, SLOTS};
use super::report::name_of;
use super::run::Run;

/// A change that takes longer is abandoned, which is a test too.
const PATIENCE: Duration = Duration::from_secs(10);
const MOST_RANGES_IN_A_LANE: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    Move,
    Split,
    Merge,
    LeaderTransfer,
}

impl Change {
    pub const ALL: [Self; 4] = [Self::Move, Self::Split, Self::Merge, Self::LeaderTransfer];
}

/// Each kind of change is made about once for each fault, whatever the others wait for.
pub async fn work(run: &Run<'_>) -> Result<()> {
    try_join_all(Change::ALL.map(|change| keep_making(run, change))).await.map(drop)
}

async fn keep_making(run: &Run<'_>, change: Change) -> Result<()> {
    while run.has_faults_ahead() {
        // Failures are expected, and counted.
        let _ = attempt(run, change).await;
        let _ = timeout(run.flags.fault_every.mul_f64(2.0 * fastrand::f64()), run.end_of_faults()).await;
    }
    // A run is not over before it has seen each kind succeed.
    if run.report().changes.entry(change).or_default().done == 0 {
        run.until(&format!("a {} succeeds", name_of(&change)), async || attempt(run, change).await).await?;
    }
    Ok(())
}

async fn attempt(run: &Run<'_>, change: Change) -> Result<()> {
    let nodes = &run.cluster.nodes;
    let admin = nodes[fastrand::usize(..nodes.len())].admin()?;
    let ranges = timeout(PATIENCE, admin.ranges()).await??;
    let node_ids: Vec<_> = nodes.iter().map(|node| node.id.0).collect();
    let order = Order::choose(change, run.flags.workload.lanes(), &ranges, &node_ids)
        .context("no range is fit for it")?;
    run.note(format!("{order:?} is ordered"));
    let outcome = async { timeout(PATIENCE, order.carry_out(&admin)).await? }.await;
    run.note(format!("{order:?} {}", if outcome.is_ok() { "is done" } else { "has failed" }));
    let mut report = run.report();
    let counts = report.changes.entry(change).or_default();
    *if outcome.is_ok() { &mut counts.done } else { &mut counts.failed } += 1;
    outcome
}

#[derive(Debug)]
enum Order {
    Move { range: u64, from: u64, to: u64 },
    Split { lane: Lane, slot: u64 },
    Merge { left: u64, right: u64 },
    Transfer { range: u64, to: u64 },
}

impl Order {
    fn choose(change: Change, lanes: &[Lane], ranges: &[RangeInfo], nodes: &[u64]) -> Option<Self> {
        let of_lane = |lane: Lane| ranges.iter().filter(move |range| lane.holds(&range.start));
        let any_range = || {
            let system = ranges.iter().filter(|range| range.table() == Table::System);
            pick(lanes.iter().copied().flat_map(of_lane).chain(system))
        };
        match change {
            Change::Move => {
                let range = any_range()?;
                let to = *pick(nodes.iter().filter(|node| !range.voters.contains(node)))?;
                Some(Self::Move { range: range.id, from: *pick(&range.voters)?, to })
            }
            Change::LeaderTransfer => {
                let range = any_range()?;
                let to = *pick(range.voters.iter().filter(|voter| **voter != range.leader))?;
                Some(Self::Transfer { range: range.id, to })
            }
            Change::Split => {
                let lane = pick(
                    lanes.iter().copied().filter(|lane| of_lane(*lane).count() < MOST_RANGES_IN_A_LANE),
                )?;
                let is_new = |slot: &u64| of_lane(lane).all(|range| range.start != lane.bound(*slot));
                Some(Self::Split { lane, slot: pick((1..SLOTS).filter(is_new))? })
            }
            Change::Merge => {
                let is_in_one_lane = |pair: &&[RangeInfo]| {
                    lanes.iter().any(|lane| pair.iter().all(|range| lane.holds(&range.start)))
                };
                let pair = pick(ranges.windows(2).filter(is_in_one_lane))?;
                Some(Self::Merge { left: pair[0].id, right: pair[1].id })
            }
        }
    }

    async fn carry_out(&self, admin: &Admin) -> Result<()> {
        match *self {
            Self::Move { range, from, to } => {
                admin.move_replica(RangeId(range), NodeId(from), NodeId(to), |_| {}).await?
            }
            Self::Split { lane, slot } => drop(admin.split(lane.table(), vec![lane.bound(slot)]).await?),
            Self::Merge { left, right } => drop(admin.merge(RangeId(left), RangeId(right)).await?),
            Self::Transfer { range, to } => admin.transfer_leader(RangeId(range), NodeId(to)).await?,
        }
        Ok(())
    }
}

fn pick<T>(items: impl IntoIterator<Item = T>) -> Option<T> {
    fastrand::choice(items.into_iter().collect::<Vec<_>>())
}
