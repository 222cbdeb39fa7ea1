//! Brings a range's members or leader to what was asked for.
//!
//! Each step is chosen from the descriptor as the leader has it, and is tied to that descriptor's
//! versions. So a call can be repeated, or taken up by another node, from wherever it stopped.

use std::time::{Duration, Instant};

use flotilla_placement::{Candidates, Goal, Next, NodeState};
use flotilla_proto::peer::lead_request::Action;
use flotilla_proto::storage::command::Kind;
use flotilla_proto::storage::member_change::Step;
use flotilla_proto::storage::{Command, MemberChange, Membership};
use flotilla_proto::{Descriptor, NodeId, RangeId};
use tonic::{Code, Status};

use super::Reporter;
use super::snapshots::CopyWatch;
use crate::cluster::{Cluster, ELECTION_HOLD};
use crate::node::Node;
use crate::peers::{PATIENCE, ask_leader, at_leader, is_passing};

const SHORTEST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(20);

impl Candidates for Cluster {
    fn is_up(&self, node: NodeId) -> bool {
        Cluster::is_up(self, node)
    }

    fn is_staying(&self, node: NodeId) -> bool {
        self.node(node).is_some_and(|record| self.node_state(&record) == NodeState::Up)
    }

    fn draw(&self, among: Vec<NodeId>) -> Option<NodeId> {
        fastrand::choice(among)
    }
}

/// With `planned_at`, nothing is done unless the range is still at that epoch when the first change is made.
pub(crate) async fn pursue(
    node: &Node,
    range: RangeId,
    goal: Goal,
    mut planned_at: Option<(u64, u64)>,
    reporter: &Reporter,
) -> Result<(), Status> {
    check_nodes(&node.cluster, goal).await?;
    let (mut deadline, mut last_seen, mut gainer_replica) = (Instant::now() + PATIENCE, None, None);
    let (mut copy, mut pause) = (None, SHORTEST_PAUSE);
    loop {
        let look = |leader| async move { Ok((leader, ask_leader(node, leader, range, None).await?)) };
        let (leader, descriptor) = at_leader(node, range, look).await?;
        if planned_at.is_some_and(|epoch| epoch != descriptor.epoch()) {
            return Err(Status::aborted(format!("range {range} has changed")));
        }
        let next = goal
            .next(&descriptor, leader, &*node.cluster)
            .map_err(|cause| Status::failed_precondition(cause.to_string()))?;
        if gainer_replica.is_some_and(|replica| descriptor.has_removed(replica)) {
            return Err(Status::failed_precondition(format!(
                "the new replica of range {range} was removed meanwhile"
            )));
        }
        gainer_replica =
            goal.gainer().and_then(|gainer| descriptor.member_on(gainer)).map(|member| member.replica);

        let is_copying = matches!(next, Next::Change(Step::Promote(_) | Step::BeginSwap(_)))
            && goal.gainer().is_some_and(|gainer| node.cluster.is_up(gainer));
        let has_advanced =
            last_seen.replace((leader, descriptor.epoch())) != Some((leader, descriptor.epoch()));
        if has_advanced || is_copying {
            deadline = Instant::now() + PATIENCE;
        }
        if has_advanced && let Some(step) = describe(&next) {
            reporter.step(step);
        }
        if let Some(gainer) = goal.gainer().filter(|_| !matches!(goal, Goal::Lead(_))) {
            let copy = match &mut copy {
                Some(copy) => copy,
                None => copy.insert(CopyWatch::start(node, &descriptor).await),
            };
            if is_copying && let Some(cause) = copy.look(node, &descriptor, gainer, reporter).await {
                withdraw_learner(node, leader, &descriptor, gainer).await;
                return Err(Status::failed_precondition(cause));
            }
        }
        let is_change = matches!(next, Next::Change(_));
        let obstacle = match take_step(node, leader, &descriptor, next).await {
            Ok(true) => return Ok(()),
            Ok(false) => {
                planned_at.take_if(|_| is_change);
                "the change does not take effect".to_owned()
            }
            Err(status) if is_passing(&status) || status.code() == Code::Aborted => {
                tokio::time::sleep(pause).await;
                pause = (pause * 2).min(LONGEST_PAUSE);
                status.message().to_owned()
            }
            Err(status) => return Err(status),
        };
        if Instant::now() >= deadline {
            return Err(Status::failed_precondition(format!(
                "gave up: {obstacle}; repeat the command to go on from here"
            )));
        }
    }
}

/// If this fails the learner stays, where `range list` shows it.
async fn withdraw_learner(node: &Node, leader: NodeId, range: &Descriptor, from: NodeId) {
    if let Some(learner) = range.member_on(from) {
        let _ = take_step(node, leader, range, Next::Change(Step::RemoveLearner(learner.replica.0))).await;
    }
}

async fn check_nodes(cluster: &Cluster, goal: Goal) -> Result<(), Status> {
    let loser = if let Goal::Remove(node) | Goal::Move { from: node, .. } = goal { Some(node) } else { None };
    for node in goal.gainer().into_iter().chain(loser) {
        if cluster.wait_for(ELECTION_HOLD, || cluster.node(node)).await.is_none() {
            return Err(Status::not_found(format!("there is no node {node}; see `flotilla status`")));
        }
    }
    if let Some(node) = goal
        .gainer()
        .filter(|node| cluster.node(*node).is_some_and(|node| node.membership() != Membership::Active))
    {
        return Err(Status::failed_precondition(format!(
            "node {node} is leaving the cluster; choose another"
        )));
    }
    if let Some(node) = goal.gainer()
        && cluster.wait_for(ELECTION_HOLD, || cluster.is_up(node).then_some(())).await.is_none()
    {
        return Err(Status::failed_precondition(format!("node {node} is down; start it, or choose another")));
    }
    Ok(())
}

/// Returns whether the goal had been reached.
async fn take_step(node: &Node, leader: NodeId, range: &Descriptor, next: Next) -> Result<bool, Status> {
    match next {
        Next::Done => return Ok(true),
        Next::AwaitSwap => node.cluster.next_change().await,
        Next::Change(step) => {
            let change = MemberChange { members_version: range.members_version, step: Some(step) };
            let command =
                Command { bounds_version: range.bounds_version, kind: Some(Kind::MemberChange(change)) };
            ask_leader(node, leader, range.id, Some(Action::Propose(command))).await?;
        }
        Next::HandOver(to) => {
            ask_leader(node, leader, range.id, Some(Action::TransferToNode(to.0))).await?;
            let new_leader =
                || node.cluster.directory().get(range.id)?.leader().filter(|member| member.node != leader);
            node.cluster.wait_for(ELECTION_HOLD, new_leader).await;
        }
    }
    Ok(false)
}

fn describe(next: &Next) -> Option<String> {
    Some(match next {
        Next::Change(Step::AddLearnerOnNode(node)) => format!("adding a learner on node {node}"),
        Next::Change(Step::Promote(_) | Step::BeginSwap(_)) => "copying the range".into(),
        Next::Change(Step::Demote(_) | Step::RemoveLearner(_)) => "removing the old replica".into(),
        Next::HandOver(node) => format!("handing leadership to node {node}"),
        Next::Change(Step::FinishSwap(_)) | Next::AwaitSwap => "swapping the replicas".into(),
        Next::Done => return None,
    })
}
