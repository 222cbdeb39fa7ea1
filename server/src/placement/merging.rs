//! Drives merges. The protocol is set out in the raftstore's `merge` module.
//!
//! Each step is tied to the versions of the descriptor that it follows from, so any number of drivers
//! may work on one merge, and the left range's leader takes up any that its driver has left.

use std::sync::Arc;
use std::time::Duration;

use flotilla_engine::{Disk, crash_point};
use flotilla_placement::{Action, Move, Why};
use flotilla_proto::peer::ConfirmFreezeRequest;
use flotilla_proto::peer::lead_request::Action as Ask;
use flotilla_proto::storage::command::Kind;
use flotilla_proto::storage::merge_step::Step;
use flotilla_proto::storage::{Command, Freeze, MergeStep, Neighbour};
use flotilla_proto::{Descriptor, Merge, NodeId, RangeId};
use futures::future::try_join_all;
use tokio::time::timeout;
use tonic::{Code, Status};

use crate::admin::{Goal, Reporter, pursue};
use crate::kv::Failure;
use crate::node::Node;
use crate::peers::{Lane, ask_leader, at_leader, current_descriptor};

/// The right range serves nothing while its replicas are waited for.
const CONFIRMATION: Duration = Duration::from_secs(3);
/// News of a merge's driver can arrive after the merge's first step.
const DRIVER_HEARD_WITHIN: Duration = Duration::from_secs(1);

/// Brings the right range onto the left one's nodes, and merges them.
pub(super) async fn merge(
    node: &Node,
    left: RangeId,
    right: RangeId,
    even_if_pinned: bool,
) -> Result<Arc<Descriptor>, Status> {
    let refuse = |cause: String| {
        Err(Status::failed_precondition(format!("cannot merge ranges {left} and {right}: {cause}")))
    };
    // Each pass moves one replica, unless the ranges keep changing meanwhile.
    for _ in 0..64 {
        let (left, right) = (current_descriptor(node, left).await?, current_descriptor(node, right).await?);
        if !left.is_followed_by(&right)
            || left.merge.is_some()
            || right.merge.is_some()
            || (right.start_pinned && !even_if_pinned)
        {
            return refuse("one of them has just changed, or is in another merge".into());
        }
        if let Some(down) = left.members.iter().find(|member| !node.cluster.is_up(member.node)) {
            return refuse(format!("node {} is down, and every replica must take part", down.node));
        }
        if left.learners().chain(right.learners()).next().is_some() {
            return refuse("a replica of one of them is being moved; try again when it has arrived".into());
        }
        let goal = match next_to_align(node, &left, &right) {
            (Some(from), Some(to)) => Goal::Move { from, to },
            (Some(from), None) => Goal::Remove(from),
            (None, Some(to)) => Goal::Add(to),
            (None, None) => {
                let begun = take_step(node, &left, Step::Begin(neighbour(&right))).await?;
                return see_through(node, begun, even_if_pinned).await;
            }
        };
        pursue(node, right.id, goal, Some(right.epoch()), &Reporter::default()).await?;
    }
    refuse("their replicas keep moving apart".into())
}

/// A node that only the right range is on, and one that only the left is on. They are from one zone
/// if possible, so that the range stays as well spread on the way as it is at both ends.
fn next_to_align(node: &Node, left: &Descriptor, right: &Descriptor) -> (Option<NodeId>, Option<NodeId>) {
    let only_in = |one: &Descriptor, other: &Descriptor| -> Vec<_> {
        one.members.iter().map(|member| member.node).filter(|node| other.member_on(*node).is_none()).collect()
    };
    let (leaving, arriving) = (only_in(right, left), only_in(left, right));
    let zone = |id: &NodeId| node.cluster.node(*id).map(|record| record.zone);
    let within_zone =
        |from: &NodeId| Some((Some(*from), Some(*arriving.iter().find(|to| zone(to) == zone(from))?)));
    leaving.iter().find_map(within_zone).unwrap_or((leaving.first().copied(), arriving.first().copied()))
}

/// The same, listed as a move so that placement leaves both ranges alone.
pub(crate) async fn merge_in_turn(
    node: &Node,
    left: RangeId,
    right: RangeId,
) -> Result<Arc<Descriptor>, Status> {
    let asked = Move { range: left, action: Action::Merge { right }, why: Why::Asked };
    let _listed = node.moves.list(asked);
    let outcome = merge(node, left, right, true).await;
    node.journal.note_move(asked, &outcome);
    outcome
}

/// Takes up a merge of a range that this node leads, unless some node is known to be driving it.
pub(super) fn resume(node: &Arc<Node>, range: RangeId) {
    let Ok(Some(Merge::Absorbing { right, .. })) =
        node.standing(range).map(|standing| standing.descriptor.merge)
    else {
        return;
    };
    let is_merge = move |going: &Move| going.range == range && matches!(going.action, Action::Merge { .. });
    if node.moves_everywhere().iter().any(is_merge) {
        return;
    }
    let resumed = Move { range, action: Action::Merge { right }, why: Why::Abandoned };
    let (node, listed) = (node.clone(), node.moves.list(resumed));
    tokio::spawn(async move {
        let _listed = listed;
        tokio::time::sleep(DRIVER_HEARD_WITHIN).await;
        if node.cluster.moves_of_others().iter().any(|going| is_merge(going) && going.why != Why::Abandoned) {
            return;
        }
        let outcome =
            async { see_through(&node, current_descriptor(&node, range).await?, false).await }.await;
        node.journal.note_move(resumed, &outcome);
    });
}

async fn see_through(
    node: &Node,
    mut left: Arc<Descriptor>,
    even_if_pinned: bool,
) -> Result<Arc<Descriptor>, Status> {
    let Some(Merge::Absorbing { right, right_version, .. }) = left.merge else { return Ok(left) };
    let before_freeze = Neighbour { range: right.0, bounds_version: right_version };
    let mut obstacle = "it was abandoned".to_owned();
    while let Some(Merge::Absorbing { aborted, .. }) =
        left.merge.filter(|merge| is_same(merge, &before_freeze))
    {
        let step = if aborted {
            // The right range cannot be gone, as only this merge could have taken it.
            propose(node, right, right_version, 0, Step::Thaw(true)).await?;
            Step::End(true)
        } else {
            match freeze(node, &left, before_freeze, even_if_pinned).await {
                Ok(frozen) => Step::Commit(frozen.to_wire()),
                Err(status) => {
                    obstacle = status.message().to_owned();
                    Step::Abort(true)
                }
            }
        };
        left = match take_step(node, &left, step).await {
            Err(status) if status.code() == Code::Aborted => current_descriptor(node, left.id).await?,
            outcome => outcome?,
        };
    }
    if left.last_absorbed == Some(right) {
        tracing::debug!(range = left.id.0, right = right.0, "merged two ranges");
        return Ok(left);
    }
    Err(Status::failed_precondition(format!(
        "the merge of ranges {} and {right} was rolled back: {obstacle}",
        left.id
    )))
}

fn is_same(merge: &Merge, right: &Neighbour) -> bool {
    matches!(merge, Merge::Absorbing { right: id, right_version, .. } if (id.0, *right_version) == (right.range, right.bounds_version))
}

/// Returns the right range as it is frozen, once every replica has confirmed that.
async fn freeze(
    node: &Node,
    left: &Descriptor,
    right: Neighbour,
    even_if_pinned: bool,
) -> Result<Descriptor, Status> {
    let known = node.cluster.directory().get(RangeId(right.range)).map(|entry| entry.descriptor.clone());
    let known = known.ok_or_else(|| Status::not_found("the right range is not known here"))?;
    if known.bounds_version == right.bounds_version {
        let step = Step::Freeze(Freeze { into: Some(neighbour(left)), even_if_pinned });
        // A refusal as outdated may mean that an earlier try went through, which the replicas will tell.
        take_step(node, &known, step)
            .await
            .map(drop)
            .or_else(|status| if status.code() == Code::Aborted { Ok(()) } else { Err(status) })?;
    }
    crash_point("merge-frozen");
    let confirm = |holder: NodeId| async move {
        let confirmation = async {
            if holder == node.id {
                return confirm_freeze(node, right).await.map(|frozen| (*frozen).clone());
            }
            let request =
                ConfirmFreezeRequest { caller: Some(node.peers.caller(holder)), range: Some(right) };
            let reply = node.peers.client(holder, Lane::Control)?.confirm_freeze(request).await?;
            Ok(Descriptor::from_wire(reply.get_ref().descriptor.as_ref())?)
        };
        let confirmed = timeout(CONFIRMATION, confirmation).await.ok().and_then(Result::ok);
        confirmed
            .ok_or_else(|| Status::failed_precondition(format!("node {holder} did not confirm the freeze")))
    };
    let frozen = try_join_all(left.members.iter().map(|member| confirm(member.node))).await?.pop();
    frozen
        .filter(|frozen| left.can_absorb(frozen))
        .ok_or_else(|| Status::failed_precondition("one of the ranges changed meanwhile"))
}

/// Waits until this node could apply the merge whatever happens next, a crash included.
pub(crate) async fn confirm_freeze(node: &Node, right: Neighbour) -> Result<Arc<Descriptor>, Status> {
    let is_ready = || {
        let frozen = node.standing(RangeId(right.range)).ok()?.descriptor;
        let Some(Merge::Frozen { into, into_version }) = frozen.merge else { return None };
        let written =
            tokio::task::block_in_place(|| node.engine.data.view().range_state(frozen.id)).ok()??.descriptor;
        let left_is_here = node.standing(into).ok()?.descriptor.bounds_version == into_version;
        (frozen.bounds_version - 1 == right.bounds_version && written == frozen && left_is_here)
            .then_some(frozen)
    };
    let frozen = node
        .cluster
        .wait_for(CONFIRMATION, is_ready)
        .await
        .ok_or_else(|| Status::failed_precondition("it is not frozen here"))?;
    let (engine, flushed) = (node.engine.clone(), frozen.clone());
    tokio::task::spawn_blocking(move || engine.flush_bounds(&flushed))
        .await
        .map_err(|_| Failure::Stopping)?
        .map_err(Failure::from)?;
    Ok(frozen)
}

fn neighbour(range: &Descriptor) -> Neighbour {
    Neighbour { range: range.id.0, bounds_version: range.bounds_version }
}

pub(crate) async fn take_step(
    node: &Node,
    range: &Descriptor,
    step: Step,
) -> Result<Arc<Descriptor>, Status> {
    propose(node, range.id, range.bounds_version, range.members_version, step).await
}

async fn propose(
    node: &Node,
    range: RangeId,
    bounds_version: u64,
    members_version: u64,
    step: Step,
) -> Result<Arc<Descriptor>, Status> {
    let command = Command {
        bounds_version,
        kind: Some(Kind::MergeStep(MergeStep { members_version, step: Some(step) })),
    };
    at_leader(node, range, |leader| ask_leader(node, leader, range, Some(Ask::Propose(command.clone()))))
        .await
}
