//! What a scenario asks of a cluster, as a client or an operator.

use flotilla_proto::storage::command::Kind;
use flotilla_proto::storage::member_change::Step;
use flotilla_proto::storage::mutation::Action;
use flotilla_proto::storage::{self, MemberChange, Mutation, Split, SplitPiece, Write};
use flotilla_proto::{NodeId, RangeId};
use flotilla_raftstore::{Command, Input, Permit, Proposal, Refusal, WriteError};

use super::key;
use crate::{Answer, Sim};

pub(super) type WriteAnswer = Answer<Result<(), WriteError>>;

impl Sim {
    /// Proposes at a node, for the range as that node sees it.
    fn begin(&mut self, node: NodeId, range: RangeId, kind: Kind) -> WriteAnswer {
        let bounds_version =
            self.standing(node, range).map_or(0, |standing| standing.descriptor.bounds_version);
        self.begin_at(node, range, bounds_version, kind)
    }

    pub(super) fn begin_at(
        &mut self,
        node: NodeId,
        range: RangeId,
        bounds_version: u64,
        kind: Kind,
    ) -> WriteAnswer {
        let command = Command::from_wire(storage::Command { bounds_version, kind: Some(kind) }).unwrap();
        self.ask(node, |reply| Input::Propose(Proposal::new(range, command, reply)))
    }

    pub fn begin_put(&mut self, node: NodeId, range: RangeId, name: &str, value: &str) -> WriteAnswer {
        let mutation = Mutation { key: key(name), action: Some(Action::Put(value.to_owned().into())) };
        self.begin(node, range, Kind::Write(Write { mutations: vec![mutation] }))
    }

    pub fn begin_change(&mut self, node: NodeId, range: RangeId, step: Step) -> WriteAnswer {
        let members_version =
            self.standing(node, range).map_or(0, |standing| standing.descriptor.members_version);
        self.begin(node, range, Kind::MemberChange(MemberChange { members_version, step: Some(step) }))
    }

    pub fn begin_split(&mut self, node: NodeId, range: RangeId, at: &str) -> (RangeId, WriteAnswer) {
        let right = self.allocate_range_id();
        let pieces = vec![SplitPiece { start: key(at), range: right.0 }];
        (right, self.begin(node, range, Kind::Split(Split { pieces, pinned: false })))
    }

    pub fn begin_transfer(
        &mut self,
        node: NodeId,
        range: RangeId,
        to: NodeId,
    ) -> Answer<Result<(), Refusal>> {
        self.ask(node, |reply| Input::TransferLeader { range, to, reply })
    }

    pub fn begin_read(&mut self, node: NodeId, range: RangeId) -> Answer<Result<Permit, Refusal>> {
        self.ask(node, |reply| Input::Read { range, reply })
    }

    /// What is on a node's disk, with no check that it is current.
    pub fn stored(&self, node: NodeId, name: &str) -> Option<String> {
        self.node(node)
            .disk
            .data
            .borrow()
            .keys
            .get(&key(name))
            .map(|value| String::from_utf8(value.to_vec()).unwrap())
    }

    pub fn range_of(&self, name: &str) -> RangeId {
        let holders = self
            .ranges()
            .into_iter()
            .map(|range| self.descriptor(range))
            .filter(|range| range.span.contains(&key(name)));
        holders.max_by_key(|range| range.bounds_version).unwrap().id
    }

    /// Repeats a proposal at the range's leader until it is acknowledged.
    #[track_caller]
    fn insist(&mut self, range: RangeId, mut begin: impl FnMut(&mut Self, NodeId) -> WriteAnswer) {
        let deadline = self.now + super::PATIENCE;
        loop {
            let leader = self.leader(range);
            let answer = begin(self, leader);
            match self.wait(answer) {
                Some(Ok(())) => return,
                failure => assert!(self.now < deadline, "a proposal keeps failing: {failure:?}"),
            }
        }
    }

    #[track_caller]
    pub fn put(&mut self, name: &str, value: &str) {
        let range = self.range_of(name);
        self.insist(range, |sim, leader| sim.begin_put(leader, range, name, value));
        // The answer may come before the data is written.
        self.run_until("the leader wrote it", |sim| {
            sim.current_leader(range).is_none_or(|leader| sim.stored(leader, name).as_deref() == Some(value))
        });
    }

    /// Writes `count` keys that start with `prefix`, one entry each.
    #[track_caller]
    pub fn fill(&mut self, prefix: &str, count: u32) {
        (0..count).for_each(|number| self.put(&format!("{prefix}{number:04}"), prefix));
    }

    #[track_caller]
    pub fn change(&mut self, range: RangeId, step: Step) {
        self.insist(range, |sim, leader| sim.begin_change(leader, range, step));
    }

    pub fn replica_on(&self, node: NodeId, range: RangeId) -> u64 {
        self.descriptor(range).member_on(node).unwrap().replica.0
    }

    #[track_caller]
    pub fn add_voter(&mut self, range: RangeId, node: NodeId) {
        self.change(range, Step::AddLearnerOnNode(node.0));
        self.change(range, Step::Promote(self.replica_on(node, range)));
    }

    #[track_caller]
    pub fn remove_voter(&mut self, range: RangeId, node: NodeId) {
        let replica = self.replica_on(node, range);
        self.change(range, Step::Demote(replica));
        self.change(range, Step::RemoveLearner(replica));
    }

    /// Returns the new range, which starts at `at`.
    #[track_caller]
    pub fn split(&mut self, at: &str) -> RangeId {
        let range = self.range_of(at);
        self.insist(range, |sim, leader| sim.begin_split(leader, range, at).1);
        self.range_of(at)
    }

    #[track_caller]
    pub fn make_leader(&mut self, range: RangeId, node: NodeId) {
        let deadline = self.now + super::PATIENCE;
        while self.leader(range) != node {
            assert!(self.now < deadline, "node {node} never took the lead");
            let leader = self.leader(range);
            let answer = self.begin_transfer(leader, range, node);
            self.wait(answer);
        }
    }

    /// Writes until the leader's log no longer reaches a node that is away.
    #[track_caller]
    pub fn outrun(&mut self, node: NodeId, range: RangeId, prefix: &str) {
        self.fill(prefix, 50);
        let (leader, behind) = (self.leader(range), self.log(node, range).last_index());
        self.run_until("the leader compacted its log", |sim| {
            sim.log(leader, range).record.compacted_index > behind
        });
    }
}
