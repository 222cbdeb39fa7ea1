//! A model of how the server carries out a move, one step after another.

use std::time::Duration;

use flotilla_placement::Action;
use flotilla_proto::storage::command::Kind;
use flotilla_proto::storage::member_change::Step;
use flotilla_proto::storage::{MemberChange, Swap};
use flotilla_proto::{Descriptor, NodeId, RangeId};

use super::Context;
use super::calls::{Failure, PATIENCE, Request};

const ELECTION_HOLD: Duration = Duration::from_millis(1700);

#[derive(Clone, Copy)]
pub(super) enum Goal {
    Add(NodeId),
    Remove(NodeId),
    Move { from: NodeId, to: NodeId },
    Lead(NodeId),
}

enum Next {
    Done,
    Change(Step),
    HandOver(NodeId),
    AwaitSwap,
}

pub(super) fn member_change(range: &Descriptor, step: Step) -> Request {
    let kind = Kind::MemberChange(MemberChange { members_version: range.members_version, step: Some(step) });
    Request::Propose { bounds_version: range.bounds_version, kind }
}

impl Context {
    pub async fn carry_out(
        &self,
        range: RangeId,
        action: Action,
        epoch: Option<(u64, u64)>,
    ) -> Result<(), Failure> {
        let goal = match action {
            Action::Add(to) => Goal::Add(to),
            Action::Remove(from) => Goal::Remove(from),
            Action::Replace { from, to } => Goal::Move { from, to },
            Action::Lead { to, .. } => Goal::Lead(to),
            Action::Merge { right } => return self.merge(range, right).await,
        };
        self.pursue(range, goal, epoch).await
    }

    /// With `planned_at`, nothing is done unless the range is still at that epoch when the first change is made.
    pub async fn pursue(
        &self,
        range: RangeId,
        goal: Goal,
        mut planned_at: Option<(u64, u64)>,
    ) -> Result<(), Failure> {
        let (mut deadline, mut last_seen) = (self.now() + PATIENCE, None);
        while self.now() < deadline {
            let (leader, descriptor) = self.at_leader(range, Request::Describe).await?;
            if planned_at.is_some_and(|epoch| epoch != descriptor.epoch()) {
                return Err(Failure::Outdated);
            }
            if let Some(before) = last_seen.replace(descriptor.clone()).filter(|before| *before != descriptor)
            {
                // Otherwise two drivers with opposite goals would undo each other's steps for ever.
                let gainer = goal.gainer().and_then(|gainer| before.member_on(gainer));
                if gainer.is_some_and(|gainer| descriptor.has_removed(gainer.replica)) {
                    return Err(Failure::Final);
                }
                deadline = self.now() + PATIENCE;
            }
            let outcome = match self.next_step(goal, &descriptor, leader).ok_or(Failure::Final)? {
                Next::Done => return Ok(()),
                Next::AwaitSwap => Err(Failure::Passing),
                Next::Change(step) => {
                    let changed = self.ask_leader(leader, range, member_change(&descriptor, step)).await;
                    changed.map(|_| planned_at = None)
                }
                Next::HandOver(to) => self.hand_over(range, leader, to).await,
            };
            match outcome {
                Err(Failure::Final) => break,
                Err(_) => self.sleep_ms(10..=300).await,
                Ok(()) => {}
            }
        }
        Err(Failure::Final)
    }

    async fn hand_over(&self, range: RangeId, leader: NodeId, to: NodeId) -> Result<(), Failure> {
        self.ask_leader(leader, range, Request::HandOver(to)).await?;
        self.watch(ELECTION_HOLD, || self.live_leader(range).ok()?.filter(|node| *node != leader)).await;
        Ok(())
    }

    /// `None` if the goal cannot be reached.
    fn next_step(&self, goal: Goal, range: &Descriptor, leader: NodeId) -> Option<Next> {
        let others = || range.voters().map(|voter| voter.node).filter(move |node| *node != leader);
        let successor = || self.pick(others().filter(|node| self.view().is_up(*node))).map(Next::HandOver);
        Some(match goal {
            _ if range.is_swapping() => Next::AwaitSwap,
            Goal::Lead(node) if node == leader => Next::Done,
            Goal::Lead(node) => Next::HandOver(node),
            Goal::Add(node) => match range.member_on(node) {
                None => Next::Change(Step::AddLearnerOnNode(node.0)),
                Some(member) if member.votes() => Next::Done,
                Some(learner) => Next::Change(Step::Promote(learner.replica.0)),
            },
            Goal::Remove(node) => match range.member_on(node) {
                None => Next::Done,
                Some(_) if node == leader => successor()?,
                Some(member) if member.votes() => Next::Change(Step::Demote(member.replica.0)),
                Some(learner) => Next::Change(Step::RemoveLearner(learner.replica.0)),
            },
            Goal::Move { from, to } => {
                match (range.member_on(from).filter(|from| from.votes()), range.member_on(to)) {
                    (None, Some(arrived)) if arrived.votes() => {
                        self.next_step(Goal::Remove(from), range, leader)?
                    }
                    (Some(_), None) => Next::Change(Step::AddLearnerOnNode(to.0)),
                    (Some(leaving), Some(learner)) if !learner.votes() => {
                        let swap = Swap { promote: learner.replica.0, demote: leaving.replica.0 };
                        let hands_over = from == leader && others().next().is_some();
                        if hands_over { successor()? } else { Next::Change(Step::BeginSwap(swap)) }
                    }
                    _ => return None,
                }
            }
        })
    }
}

impl Goal {
    fn gainer(self) -> Option<NodeId> {
        match self {
            Self::Add(node) | Self::Move { to: node, .. } | Self::Lead(node) => Some(node),
            Self::Remove(_) => None,
        }
    }
}
