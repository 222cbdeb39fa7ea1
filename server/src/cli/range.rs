//! `flotilla range`.

use std::ffi::OsString;

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use flotilla_client::{NodeId, RangeId, Table};
use flotilla_proto::admin::RangeInfo;
use flotilla_proto::limits::LAST_BOUND;
use flotilla_proto::units::rounded_size;
use serde::Serialize;
use serde_json::json;

use super::keys::KeyForm;
use super::options::Common;
use super::output::columns;
use super::progress::Indicator;

#[derive(Subcommand)]
pub enum Command {
    /// Show the ranges in key order
    List {
        /// Show only this table: system, raw or txn
        #[arg(long)]
        table: Option<Table>,
        #[command(flatten)]
        form: KeyForm,
    },
    /// Start a new range at each key, and show those ranges
    Split {
        #[arg(required = true, value_name = "KEY", allow_negative_numbers = true)]
        keys: Vec<OsString>,
        /// The table that the keys belong to: raw or txn
        #[arg(long, default_value = "raw", value_parser = splittable_table)]
        table: Table,
        #[command(flatten)]
        form: KeyForm,
    },
    /// Join a range with the next one, or with the one before if it is the last
    Merge { range: u64 },
    /// Compact a range on all its replicas, which frees space and makes it cheap to move
    Compact { range: u64 },
    /// Send a range to a node, and make it a voter there once it has caught up
    AddReplica { range: u64, node: u64 },
    /// Take a range off a node, which then deletes its copy
    RemoveReplica { range: u64, node: u64 },
    /// Add a replica on one node and remove the one on another, as one change of membership
    MoveReplica { range: u64, from: u64, to: u64 },
    /// Make a node that holds a voter the range's leader
    TransferLeader { range: u64, node: u64 },
}

impl Command {
    pub async fn run(self, common: &Common) -> Result<()> {
        let admin = common.admin()?;
        match self {
            Self::List { table, form } => {
                let mut ranges = admin.ranges().await?;
                ranges.retain(|range| table.is_none_or(|table| range.table() == table));
                print_ranges(common, &ranges, form)
            }
            Self::Split { keys, table, form } => {
                let keys = keys.iter().map(|key| form.parse(key)).collect::<Result<Vec<_>>>()?;
                let indicator = Indicator::new("splitting");
                let ranges = admin.split(table, keys).await?;
                drop(indicator);
                print_ranges(common, &ranges, form)
            }
            Self::Merge { range } => {
                let indicator = Indicator::new("merging");
                let (left, right) = neighbours(&admin.ranges().await?, range)?;
                let merged = admin.merge(left, right).await?;
                drop(indicator);
                print_ranges(common, &[merged], KeyForm::default())
            }
            Self::Compact { range } => {
                let indicator = Indicator::new("compacting");
                admin.compact_range(RangeId(range), |step| indicator.update(step)).await?;
                drop(indicator);
                common.print(
                    &json!({"range": range, "compacted": true}),
                    &format!("Range {range} is compacted."),
                )
            }
            Self::AddReplica { range, node } => {
                let indicator = Indicator::new("adding the replica");
                admin.add_replica(RangeId(range), NodeId(node), |step| indicator.update(step)).await?;
                drop(indicator);
                let text = format!("Range {range} has a voter on node {node}.");
                common.print(&json!({"range": range, "added": node}), &text)
            }
            Self::RemoveReplica { range, node } => {
                let indicator = Indicator::new("removing the replica");
                admin.remove_replica(RangeId(range), NodeId(node)).await?;
                drop(indicator);
                let text = format!("Range {range} has no replica on node {node}.");
                common.print(&json!({"range": range, "removed": node}), &text)
            }
            Self::MoveReplica { range, from, to } => {
                let indicator = Indicator::new("moving the replica");
                admin
                    .move_replica(RangeId(range), NodeId(from), NodeId(to), |step| indicator.update(step))
                    .await?;
                drop(indicator);
                let text = format!("Range {range} has moved from node {from} to node {to}.");
                common.print(&json!({"range": range, "removed": from, "added": to}), &text)
            }
            Self::TransferLeader { range, node } => {
                let indicator = Indicator::new("transferring the leadership");
                admin.transfer_leader(RangeId(range), NodeId(node)).await?;
                drop(indicator);
                common.print(
                    &json!({"range": range, "leader": node}),
                    &format!("Node {node} leads range {range}."),
                )
            }
        }
    }
}

fn neighbours(ranges: &[RangeInfo], id: u64) -> Result<(RangeId, RangeId)> {
    ensure!(ranges.iter().any(|range| range.id == id), "there is no range {id}; see `flotilla range list`");
    let may_go = |bound: &RangeInfo| !bound.start.is_empty() && bound.start != LAST_BOUND;
    let pair =
        ranges.array_windows().rfind(|[left, right]| [left.id, right.id].contains(&id) && may_go(right));
    pair.map(|[left, right]| (RangeId(left.id), RangeId(right.id)))
        .with_context(|| format!("range {id} has no neighbour that it can be merged with"))
}

fn splittable_table(text: &str) -> Result<Table, String> {
    match text.parse()? {
        Table::System => Err("the system table is always one range; choose raw or txn".into()),
        table => Ok(table),
    }
}

#[derive(Serialize)]
struct RangeJson<'a> {
    id: u64,
    table: &'static str,
    start: String,
    end: String,
    leader: Option<u64>,
    voters: &'a [u64],
    learners: &'a [u64],
    bytes: u64,
}

fn print_ranges(common: &Common, ranges: &[RangeInfo], form: KeyForm) -> Result<()> {
    let headings = ["RANGE", "TABLE", "START", "END", "LEADER", "VOTERS", "LEARNERS", "SIZE"];
    let text = columns(headings, ranges.iter().map(|range| row(range, form)));
    common.print(&ranges.iter().map(range_json).collect::<Vec<_>>(), &text)
}

fn leader(range: &RangeInfo) -> Option<u64> {
    (range.leader != 0).then_some(range.leader)
}

fn range_json(range: &RangeInfo) -> RangeJson<'_> {
    RangeJson {
        id: range.id,
        table: range.table().name(),
        start: hex::encode(&range.start),
        end: hex::encode(&range.end),
        leader: leader(range),
        voters: &range.voters,
        learners: &range.learners,
        bytes: range.bytes,
    }
}

fn row(range: &RangeInfo, form: KeyForm) -> [String; 8] {
    let [start, end] = form.show_bounds(&range.start, &range.end);
    let nodes = |ids: &[u64]| match ids {
        [] => "-".into(),
        ids => ids.iter().map(u64::to_string).collect::<Vec<_>>().join(","),
    };
    [
        range.id.to_string(),
        range.table().to_string(),
        start,
        end,
        nodes(leader(range).as_slice()),
        nodes(&range.voters),
        nodes(&range.learners),
        rounded_size(range.bytes),
    ]
}
