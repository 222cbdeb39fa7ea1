//! Snapshots that a scenario cuts and offers itself.

use std::time::Duration;

use flotilla_proto::{NodeId, RangeId};
use flotilla_snapshot::{Order, Reason, SnapshotId, Stage, Verdict};

use crate::Sim;
use crate::cluster::Snapshot;

impl Sim {
    /// What the leader would send a member now.
    pub fn cut_snapshot(&mut self, range: RangeId, to: NodeId) -> Snapshot {
        let from = self.leader(range);
        let (standing, state) = (self.standing(from, range).unwrap(), self.state(from, range).unwrap());
        let (to, leader) = (state.descriptor.member_on(to).unwrap(), standing.leader.unwrap());
        let (id, term) = (SnapshotId(self.rng.u64(..)), standing.term);
        let order = Order { id, to, leader, term, state, reason: Reason::CatchUp, waited: Duration::ZERO };
        self.cut(from, &order).unwrap()
    }

    pub fn offer(&mut self, snapshot: &Snapshot, stage: Stage) -> Verdict {
        let answer = self.begin_stage(snapshot, stage);
        self.wait(answer).unwrap()
    }

    /// Takes a snapshot through every stage that its receiver allows.
    pub fn deliver(&mut self, snapshot: &Snapshot) -> Verdict {
        match self.offer(snapshot, Stage::Reserve) {
            Verdict::Accepted => self.offer(snapshot, Stage::Install),
            verdict => verdict,
        }
    }
}
