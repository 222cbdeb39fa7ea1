//! The next step that brings a range's members or leader to what was asked for.
//!
//! It is chosen from the descriptor alone. So a move can be repeated, or taken up by another node, from
//! wherever it stopped.

use flotilla_proto::storage::Swap;
use flotilla_proto::storage::member_change::Step;
use flotilla_proto::{Descriptor, NodeId, RangeId};

use crate::Action;

#[derive(Clone, Copy, Debug)]
pub enum Goal {
    Add(NodeId),
    Remove(NodeId),
    Move { from: NodeId, to: NodeId },
    Lead(NodeId),
}

#[derive(Debug)]
pub enum Next {
    Done,
    Change(Step),
    HandOver(NodeId),
    /// The leader finishes a swap by itself.
    AwaitSwap,
}

#[derive(Debug, thiserror::Error)]
pub enum Unreachable {
    #[error("a replica cannot move to the node that it is on")]
    SameNode,
    #[error("node {0} is not a voter of range {1}")]
    NotAVoter(NodeId, RangeId),
    #[error("node {0} is already a voter of range {1}")]
    AlreadyAVoter(NodeId, RangeId),
    #[error("node {0} is the last voter of range {1} that is up; add another first")]
    NoSuccessor(NodeId, RangeId),
}

/// What it takes to choose who follows a leader that is to leave.
pub trait Candidates {
    fn is_up(&self, node: NodeId) -> bool;

    /// Whether it is neither draining nor leaving the cluster.
    fn is_staying(&self, node: NodeId) -> bool;

    /// At random, so that a voter that is behind does not block every attempt.
    fn draw(&self, among: Vec<NodeId>) -> Option<NodeId>;
}

impl Goal {
    /// A merge is no single goal, and gives its right range instead.
    pub fn of(action: Action) -> Result<Self, RangeId> {
        match action {
            Action::Add(to) => Ok(Self::Add(to)),
            Action::Remove(from) => Ok(Self::Remove(from)),
            Action::Replace { from, to } => Ok(Self::Move { from, to }),
            Action::Lead { to, .. } => Ok(Self::Lead(to)),
            Action::Merge { right } => Err(right),
        }
    }

    pub fn as_action(self, leader: Option<NodeId>) -> Action {
        match self {
            Self::Add(node) => Action::Add(node),
            Self::Remove(node) => Action::Remove(node),
            Self::Move { from, to } => Action::Replace { from, to },
            Self::Lead(to) => Action::Lead { from: leader.unwrap_or(to), to },
        }
    }

    /// The node that is to gain something, and so must be up.
    pub fn gainer(self) -> Option<NodeId> {
        match self {
            Self::Add(node) | Self::Move { to: node, .. } | Self::Lead(node) => Some(node),
            Self::Remove(_) => None,
        }
    }

    /// `range` is the descriptor as its leader has it.
    pub fn next(
        self,
        range: &Descriptor,
        leader: NodeId,
        nodes: &impl Candidates,
    ) -> Result<Next, Unreachable> {
        Ok(match self {
            _ if range.is_swapping() => Next::AwaitSwap,
            Self::Lead(node) if node == leader => Next::Done,
            Self::Lead(node) => Next::HandOver(node),
            Self::Add(node) => match range.member_on(node) {
                None => Next::Change(Step::AddLearnerOnNode(node.0)),
                Some(member) if member.votes() => Next::Done,
                Some(learner) => Next::Change(Step::Promote(learner.replica.0)),
            },
            Self::Remove(node) => match range.member_on(node) {
                None => Next::Done,
                Some(_) if node == leader => hand_over(range, leader, nodes)?,
                Some(member) if member.votes() => Next::Change(Step::Demote(member.replica.0)),
                Some(learner) => Next::Change(Step::RemoveLearner(learner.replica.0)),
            },
            Self::Move { from, to } if from == to => return Err(Unreachable::SameNode),
            Self::Move { from, to } => {
                match (range.member_on(from).filter(|member| member.votes()), range.member_on(to)) {
                    (None, Some(arrived)) if arrived.votes() => {
                        Self::Remove(from).next(range, leader, nodes)?
                    }
                    (None, _) => return Err(Unreachable::NotAVoter(from, range.id)),
                    (Some(_), None) => Next::Change(Step::AddLearnerOnNode(to.0)),
                    (Some(_), Some(there)) if there.votes() => {
                        return Err(Unreachable::AlreadyAVoter(to, range.id));
                    }
                    // A sole voter has nobody to hand over to, and does so when the swap ends.
                    (Some(_), Some(_)) if from == leader && range.voters().count() > 1 => {
                        hand_over(range, leader, nodes)?
                    }
                    (Some(leaving), Some(learner)) => Next::Change(Step::BeginSwap(Swap {
                        promote: learner.replica.0,
                        demote: leaving.replica.0,
                    })),
                }
            }
        })
    }
}

fn hand_over(range: &Descriptor, leader: NodeId, nodes: &impl Candidates) -> Result<Next, Unreachable> {
    let others = range.voters().map(|voter| voter.node).filter(|node| *node != leader && nodes.is_up(*node));
    let (staying, going): (Vec<_>, _) = others.partition(|node| nodes.is_staying(*node));
    let successor = nodes.draw(if staying.is_empty() { going } else { staying });
    successor.map(Next::HandOver).ok_or(Unreachable::NoSuccessor(leader, range.id))
}
