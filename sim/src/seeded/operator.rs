//! An operator who reshapes the cluster at random, through any node, with no regard for placement or for others.

use std::collections::BTreeSet;

use flotilla_placement::{Action, Move, Why};
use flotilla_proto::storage::command::Kind;
use flotilla_proto::storage::member_change::Step;
use flotilla_proto::storage::{Split, SplitPiece, Swap};
use flotilla_proto::{Descriptor, Table, txn_keys};
use flotilla_raftstore::Input;

use super::Context;
use super::moves::member_change;

/// Every range costs time, whether anything happens to it or not.
const MAX_RANGES_IN_A_TABLE: usize = 5;

#[derive(Clone, Copy, Debug)]
pub(super) enum Chore {
    Change(Change),
    LogPressure,
    Drain,
    Decommission,
}

/// Of one range.
#[derive(Clone, Copy, Debug)]
pub(super) enum Change {
    Split,
    Merge,
    Move,
    Add,
    Remove,
    Lead,
    /// One change of members, such as a driver leaves behind when it dies or races with an election.
    LoneStep,
}

impl Chore {
    pub const BOUNDS: &[Self] = &[Self::Change(Change::Split), Self::Change(Change::Merge)];
    pub const OTHERS: &[Self] = &[
        Self::Change(Change::Move),
        Self::Change(Change::Add),
        Self::Change(Change::Remove),
        Self::Change(Change::Lead),
        Self::Change(Change::LoneStep),
        Self::LogPressure,
        Self::Drain,
        Self::Decommission,
    ];
}

pub(super) async fn keep_operating(cx: Context) {
    loop {
        cx.sleep_ms(1..=cx.mix.chore_gap_ms).await;
        let Some(chore) = cx.pick(cx.mix.chores.iter().copied()) else { return };
        let node = cx.any_node();
        match chore {
            Chore::Drain => cx.sim().set_draining(node, cx.chance(0.5)),
            Chore::Decommission => cx.leaving.set(cx.chance(0.5).then_some(node)),
            Chore::LogPressure => {
                let ranges = cx.sim().ranges();
                cx.sim().submit(node, Input::LogPressure(ranges));
            }
            Chore::Change(change) => {
                cx.spawn_on(node, |cx| async move { make(&cx, change).await.unwrap_or(()) })
            }
        }
    }
}

/// Gives up wherever the change does not fit the cluster as this node knows it.
async fn make(cx: &Context, change: Change) -> Option<()> {
    let known: Vec<_> = cx.view().directory.iter().map(|entry| entry.descriptor.clone()).collect();
    let any_table = !matches!(change, Change::Split | Change::Merge) && cx.chance(0.2);
    let table = if cx.mix.transacting_clients > 0 && cx.chance(0.7) { Table::Txn } else { Table::Raw };
    let range = cx.pick(known.iter().filter(|range| any_table || range.table() == table))?;
    let is_full = known.iter().filter(|range| range.table() == table).count() >= MAX_RANGES_IN_A_TABLE;
    let from = cx.pick(&range.members)?.node;
    let stranger = || cx.pick(cx.mix.nodes.iter().copied().filter(|node| range.member_on(*node).is_none()));
    tracing::trace!(node = cx.node().0, range = range.id.0, ?change);
    let action = match change {
        Change::Merge => Action::Merge { right: known.iter().find(|right| range.is_followed_by(right))?.id },
        Change::Move => Action::Replace { from, to: stranger()? },
        Change::Add => Action::Add(stranger()?),
        Change::Remove => Action::Remove(from),
        Change::Lead => Action::Lead { from, to: cx.pick(range.voters())?.node },
        Change::Split if is_full => return None,
        Change::Split => return split(cx, range).await,
        Change::LoneStep => return take_lone_step(cx, range).await,
    };
    let _listed = cx.view().list(Move { range: range.id, action, why: Why::Asked });
    cx.carry_out(range.id, action, None).await.ok()
}

async fn split(cx: &Context, range: &Descriptor) -> Option<()> {
    let letters = (b'a'..=b'z').map(|letter| match range.table() {
        Table::Txn => txn_keys::bound(&[letter]),
        table => table.stored_key(&[letter]),
    });
    let inside: Vec<_> = letters.filter(|key| range.span.contains(key) && *key != range.span.start).collect();
    let starts: BTreeSet<_> =
        (0..cx.draw(1..=2)).map(|_| cx.pick(&inside).cloned()).collect::<Option<_>>()?;
    let pieces = starts.into_iter().map(|start| SplitPiece { start, range: cx.sim().allocate_range_id().0 });
    let split = Split { pieces: pieces.collect(), pinned: cx.chance(0.2) };
    cx.propose_at_leader(range.id, range.bounds_version, Kind::Split(split)).await.ok().map(drop)
}

async fn take_lone_step(cx: &Context, range: &Descriptor) -> Option<()> {
    let (node, voter) = (cx.any_node(), cx.pick(range.voters())?.replica.0);
    let step = match (range.member_on(node), cx.draw(0..=2)) {
        (None, _) => Step::AddLearnerOnNode(node.0),
        (Some(member), _) if member.votes() => Step::Demote(member.replica.0),
        (Some(learner), 0) => Step::Promote(learner.replica.0),
        (Some(learner), 1) => Step::BeginSwap(Swap { promote: learner.replica.0, demote: voter }),
        (Some(learner), _) => Step::RemoveLearner(learner.replica.0),
    };
    cx.at_leader(range.id, member_change(range, step)).await.ok().map(drop)
}
