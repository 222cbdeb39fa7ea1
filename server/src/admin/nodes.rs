//! Drains and decommissions nodes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use flotilla_placement::{NodeState, NodeView, RangeEntry};
use flotilla_proto::NodeId;
use flotilla_proto::peer::system_request::Change;
use flotilla_proto::peer::{DrainRequest, DrainResponse, MembershipChange};
use flotilla_proto::storage::Membership;
use tonic::Status;

use super::Reporter;
use super::health::name_ranges;
use crate::cluster::ELECTION_HOLD;
use crate::node::Node;
use crate::peers::{Lane, PATIENCE};
use crate::system;

const LOOK_EVERY: Duration = Duration::from_millis(100);
/// How long a decommissioning may stand still before the command says why. It goes on regardless.
const STANDSTILL: Duration = Duration::from_secs(30);

fn state_of(node: &Node, id: NodeId) -> Result<NodeState, Status> {
    let record = node
        .cluster
        .node(id)
        .ok_or_else(|| Status::not_found(format!("there is no node {id}; see `flotilla status`")))?;
    Ok(node.cluster.node_state(&record))
}

pub(crate) async fn set_draining_here(node: &Node, draining: bool) -> DrainResponse {
    node.set_draining(draining);
    if draining { node.shed_leaderships().await } else { DrainResponse::default() }
}

async fn set_draining(node: &Node, id: NodeId, draining: bool) -> Result<DrainResponse, Status> {
    if id == node.id {
        return Ok(set_draining_here(node, draining).await);
    }
    let reply = node
        .peers
        .client(id, Lane::Control)?
        .drain(DrainRequest { caller: Some(node.peers.caller(id)), draining })
        .await;
    reply
        .map(tonic::Response::into_inner)
        .map_err(|_| Status::failed_precondition(format!("node {id} does not answer")))
}

pub(super) async fn drain(node: &Node, id: NodeId, reporter: &Reporter) -> Result<(), Status> {
    state_of(node, id)?;
    let (mut fewest, mut deadline) = (u64::MAX, Instant::now() + PATIENCE);
    loop {
        let DrainResponse { leaders, movable, stuck } = set_draining(node, id, true).await?;
        if leaders == 0 {
            let is_known_here = || {
                node.cluster
                    .directory()
                    .iter()
                    .all(|range| range.leader().is_some_and(|leader| leader.node != id))
            };
            node.cluster
                .wait_for(ELECTION_HOLD, || (is_known_here() && node.cluster.is_draining(id)).then_some(()))
                .await;
            return Ok(());
        }
        if leaders < fewest {
            (fewest, deadline) = (leaders, Instant::now() + PATIENCE);
        }
        if movable == 0 || Instant::now() >= deadline {
            let cause = match stuck.as_slice() {
                [] => format!("the other voters of {leaders} of its ranges do not catch up"),
                stuck => format!(
                    "no other node that is up can lead {}",
                    name_ranges(stuck.iter().copied(), (leaders - movable) as usize)
                ),
            };
            return Err(Status::failed_precondition(format!(
                "node {id} is draining, but {cause}; `flotilla node resume {id}` ends the drain"
            )));
        }
        reporter.step(format!("handing over: {leaders} to go"));
        node.cluster.next_change().await;
    }
}

pub(super) async fn resume(node: &Arc<Node>, id: NodeId) -> Result<(), Status> {
    state_of(node, id)?;
    set_membership(node, id, Membership::Active).await?;
    if node.cluster.is_up(id) {
        set_draining(node, id, false).await?;
        node.cluster.wait_for(ELECTION_HOLD, || (!node.cluster.is_draining(id)).then_some(())).await;
    }
    Ok(())
}

pub(super) async fn decommission(node: &Arc<Node>, id: NodeId, reporter: &Reporter) -> Result<(), Status> {
    if state_of(node, id)? == NodeState::Decommissioned {
        return Ok(());
    }
    let held = |only_blocked: bool| {
        let (nodes, wanted) = (node.node_views(), node.cluster.settings().replicas as usize);
        let directory = node.cluster.directory();
        let held = directory.iter().filter(|range| range.descriptor.member_on(id).is_some());
        let blocked = held.map(|range| (range.descriptor.id.0, obstacle(node, range, id, &nodes, wanted)));
        blocked.filter(|(_, obstacle)| obstacle.is_some() || !only_blocked).collect::<Vec<_>>()
    };
    let explain = |held: &[(u64, Option<String>)]| {
        let obstacle = held.iter().find_map(|(_, obstacle)| obstacle.clone());
        let alike: Vec<_> =
            held.iter().filter(|(_, other)| *other == obstacle).map(|(range, _)| *range).collect();
        format!(
            "{} cannot leave it: {}",
            name_ranges(alike.iter().copied(), alike.len()),
            obstacle.unwrap_or("moves keep failing; see `flotilla snapshot list`".into())
        )
    };
    if let blocked @ [_, ..] = held(true).as_slice() {
        return Err(Status::failed_precondition(format!(
            "node {id} cannot be decommissioned, as {}",
            explain(blocked)
        )));
    }
    set_membership(node, id, Membership::Decommissioning).await?;

    let (mut fewest, mut moved_at) = (usize::MAX, Instant::now());
    while !reporter.caller_has_left() {
        match node.cluster.node(id).unwrap_or_default().membership() {
            Membership::Decommissioned => break,
            Membership::Active => {
                return Err(Status::failed_precondition(format!("node {id} has been resumed")));
            }
            Membership::Decommissioning => {}
        }
        let left = held(false);
        let is_moving = || {
            node.moves_everywhere().iter().any(|going| left.iter().any(|(range, _)| *range == going.range.0))
        };
        if std::mem::replace(&mut fewest, left.len()) != left.len() {
            moved_at = Instant::now();
            reporter.step(format!(
                "moving replicas off node {id}: {} to go",
                name_ranges(left.iter().map(|held| held.0), left.len())
            ));
        } else if moved_at.elapsed() >= STANDSTILL && !is_moving() {
            return Err(Status::failed_precondition(format!(
                "node {id} is still being decommissioned, but {}",
                explain(&left)
            )));
        }
        tokio::time::sleep(LOOK_EVERY).await;
    }
    Ok(())
}

/// Why a range could not do without a node.
fn obstacle(
    node: &Node,
    range: &RangeEntry,
    leaver: NodeId,
    nodes: &[NodeView],
    wanted: usize,
) -> Option<String> {
    let voters = || range.descriptor.voters();
    if voters().filter(|voter| node.cluster.is_up(voter.node)).count() <= voters().count() / 2 {
        return Some("a majority of the voters is down; bring those nodes back first".into());
    }
    let can_hold = |other: &&NodeView| match range.descriptor.member_on(other.id) {
        Some(_) => other.state.keeps_replicas(),
        None => other.state == NodeState::Up && other.has_room,
    };
    let holders = nodes.iter().filter(|other| other.id != leaver).filter(can_hold).count();
    (holders < wanted).then(|| format!("`replicas` is {wanted}, and only {holders} other nodes could hold one; add a node, or lower `replicas`"))
}

async fn set_membership(node: &Arc<Node>, id: NodeId, membership: Membership) -> Result<(), Status> {
    system::call(
        node,
        Some(Change::SetMembership(MembershipChange { node: id.0, membership: membership.into() })),
    )
    .await
    .map(drop)
}
