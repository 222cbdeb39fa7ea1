//! Changes who holds a range, one step at a time.
//!
//! ```text
//! add:     (nothing) -> learner -> voter
//! remove:  voter -> learner -> (nothing)
//! swap:    learner -> incoming -> voter,  together with  voter -> outgoing -> learner
//! ```
//!
//! # Invariants
//! 1. A replica gets a vote only once it has data and has caught up.
//! 2. Only learners are removed. A voter that left at once could be gone before the others knew
//!    that they no longer need its vote.
//! 3. No step is proposed that would leave the range without a quorum of answering voters.

use std::sync::Arc;

use flotilla_proto::limits::MAX_COUNTER;
use flotilla_proto::storage::command::Kind;
use flotilla_proto::storage::member_change::Step;
use flotilla_proto::storage::{self, MemberChange};
use flotilla_proto::{Descriptor, Member, NodeId, ReplicaId, Role};
use raft::eraftpb::{ConfChangeSingle, ConfChangeTransition, ConfChangeType, ConfChangeV2, ConfState};

use super::Replica;
use crate::context::Context;
use crate::{Body, Command, Proposal, Refusal};

const MAX_MEMBERS: usize = 32;

pub(super) fn conf_state(descriptor: &Descriptor) -> ConfState {
    let with_role = |roles: &[Role]| -> Vec<u64> {
        descriptor
            .members
            .iter()
            .filter(|member| roles.contains(&member.role))
            .map(|member| member.replica.0)
            .collect()
    };
    ConfState {
        voters: with_role(&[Role::Voter, Role::Incoming]),
        learners: with_role(&[Role::Learner]),
        voters_outgoing: if descriptor.is_swapping() {
            with_role(&[Role::Voter, Role::Outgoing])
        } else {
            Vec::new()
        },
        learners_next: with_role(&[Role::Outgoing]),
        ..ConfState::default()
    }
}

/// The descriptor after a change, and the same change in raft-rs's terms.
pub(super) fn plan(
    before: &Arc<Descriptor>,
    change: &MemberChange,
) -> Result<(Descriptor, ConfChangeV2), Refusal> {
    let Some(step) = change.step.filter(|_| change.members_version == before.members_version) else {
        return Err(Refusal::Changed(before.clone()));
    };
    if before.is_swapping() != matches!(step, Step::FinishSwap(_)) || before.merge.is_some() {
        return Err(Refusal::NotYet(format!("range {} is swapping a replica, or merging", before.id)));
    }
    let mut after = Descriptor { members_version: before.members_version + 1, ..(**before).clone() };
    let changes = match step {
        Step::AddLearnerOnNode(node) => vec![add_learner(&mut after, NodeId(node))?],
        Step::Promote(replica) => vec![recast(&mut after, replica, Role::Learner, Role::Voter)?],
        Step::Demote(replica) => vec![recast(&mut after, replica, Role::Voter, Role::Learner)?],
        Step::RemoveLearner(replica) => {
            recast(&mut after, replica, Role::Learner, Role::Learner)?;
            after.members.retain(|member| member.replica.0 != replica);
            vec![single(ConfChangeType::RemoveNode, replica)]
        }
        Step::BeginSwap(swap) => vec![
            recast(&mut after, swap.promote, Role::Learner, Role::Incoming)?,
            recast(&mut after, swap.demote, Role::Voter, Role::Outgoing)?,
        ],
        Step::FinishSwap(_) => {
            for member in &mut after.members {
                member.role = if matches!(member.role, Role::Voter | Role::Incoming) {
                    Role::Voter
                } else {
                    Role::Learner
                };
            }
            Vec::new()
        }
    };
    if after.voters().next().is_none() {
        return Err(Refusal::Invalid(format!(
            "that is the last voter of range {}; add another first",
            before.id
        )));
    }
    let transition =
        if after.is_swapping() { ConfChangeTransition::Explicit } else { ConfChangeTransition::Auto };
    Ok((after, ConfChangeV2 { transition, changes: changes.into(), ..ConfChangeV2::default() }))
}

fn add_learner(range: &mut Descriptor, node: NodeId) -> Result<ConfChangeSingle, Refusal> {
    if range.member_on(node).is_some() || !(1..MAX_COUNTER).contains(&node.0) {
        return Err(Refusal::Invalid(format!(
            "node {node} cannot take another replica of range {}",
            range.id
        )));
    }
    if range.members.len() >= MAX_MEMBERS {
        return Err(Refusal::Invalid(format!(
            "range {} has {MAX_MEMBERS} replicas, the most allowed",
            range.id
        )));
    }
    let replica = range.next_replica;
    range.members.push(Member { replica, node, role: Role::Learner });
    range.next_replica = ReplicaId(replica.0 + 1);
    Ok(single(ConfChangeType::AddLearnerNode, replica.0))
}

fn recast(range: &mut Descriptor, replica: u64, from: Role, to: Role) -> Result<ConfChangeSingle, Refusal> {
    let Some(member) =
        range.members.iter_mut().find(|member| member.replica.0 == replica && member.role == from)
    else {
        return Err(Refusal::Invalid(format!("replica {replica} of range {} is not a {from:?}", range.id)));
    };
    member.role = to;
    let gains_vote = matches!(to, Role::Voter | Role::Incoming);
    Ok(single(if gains_vote { ConfChangeType::AddNode } else { ConfChangeType::AddLearnerNode }, replica))
}

fn single(change_type: ConfChangeType, node_id: u64) -> ConfChangeSingle {
    ConfChangeSingle { change_type, node_id, ..ConfChangeSingle::default() }
}

impl Replica {
    /// The checks that only the leader can make, as it alone sees how the followers are doing.
    pub(super) fn admit_member_change(
        &self,
        before: &Arc<Descriptor>,
        change: &MemberChange,
        cx: &Context,
    ) -> Result<(), Refusal> {
        let not_yet = |reason: String| Err(Refusal::NotYet(reason));
        if !self.may_change_members() {
            return not_yet(format!("range {} is still applying an earlier change", self.range));
        }
        let (after, _) = plan(before, change)?;
        let promoted = |member: &Member| before.member(member.replica).is_some_and(|old| !old.votes());
        if let Some(behind) =
            after.voters().filter(promoted).find(|member| !self.is_caught_up(member.replica, cx))
        {
            return not_yet(format!("node {} has not caught up with range {}", behind.node, self.range));
        }
        let staying = || after.voters().filter(|member| member.role != Role::Outgoing);
        let answering = staying().filter(|member| self.is_answering(member.replica, cx)).count();
        if after.voters().ne(before.voters()) && answering <= staying().count() / 2 {
            return not_yet(format!(
                "range {} would be left without a majority of answering voters",
                self.range
            ));
        }
        Ok(())
    }

    fn may_change_members(&self) -> bool {
        !self.is_fenced() && !self.raw.raft.has_pending_conf() && self.raw.raft.apply_to_current_term()
    }

    pub(super) fn apply_member_change(
        &mut self,
        before: &Arc<Descriptor>,
        change: &MemberChange,
        cx: &mut Context,
    ) -> Result<Arc<Descriptor>, Refusal> {
        let (after, for_raft) = plan(before, change)?;
        tracing::debug!(range = self.range.0, members = ?after.members, "members changed");
        if after.member(self.id).is_some() {
            self.raw.apply_conf_change(&for_raft).expect("raft-rs's members mirror the descriptor's");
        }
        if self.is_leader() {
            for gone in before.members.iter().filter(|member| after.has_removed(member.replica)) {
                self.dismiss_follower(gone.replica, cx);
                self.tell((*gone).into(), Body::Removed, cx);
            }
            if after.next_replica != before.next_replica {
                self.expect_empty_follower(before.next_replica);
            }
        }
        Ok(Arc::new(after))
    }

    /// Whoever leads a range in mid-swap finishes the swap. Returns whether it proposed that.
    pub(super) fn finish_swap(&mut self) -> bool {
        let is_free = self.is_leader() && self.raw.raft.lead_transferee.is_none();
        let Some(range) = self.descriptor().filter(|range| is_free && range.is_swapping()) else {
            return false;
        };
        let change =
            MemberChange { members_version: range.members_version, step: Some(Step::FinishSwap(true)) };
        let wire =
            storage::Command { bounds_version: range.bounds_version, kind: Some(Kind::MemberChange(change)) };
        let Some(command) = Command::from_wire(wire).ok().filter(|_| self.may_change_members()) else {
            return false;
        };
        self.queue(Proposal::new(self.range, command, Box::new(drop)));
        true
    }
}
