//! Steps for a test that stages one story, on a cluster where nothing goes wrong unless it says so.

mod merges;
mod requests;
mod snapshots;

use std::time::Duration;

use bytes::Bytes;
use flotilla_proto::{Descriptor, Member, NodeId, RangeId, ReplicaId, Role, Table};
use flotilla_raftstore::{Config, LogLimits};

pub(crate) use self::merges::neighbour;
use crate::cluster::Conditions;
use crate::{Answer, NODES, Sim};

pub const N1: NodeId = NODES[0];
pub const N2: NodeId = NODES[1];
pub const N3: NodeId = NODES[2];
pub const N4: NodeId = NODES[3];
pub const N5: NodeId = NODES[4];
/// Covers the whole raw table at first, with voters on the first three nodes.
pub const RANGE: RangeId = RangeId(2);

const PATIENCE: Duration = Duration::from_secs(60);

pub fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

pub fn key(name: &str) -> Bytes {
    Table::Raw.stored_key(name.as_bytes())
}

/// Logs that are compacted as soon as they pass twenty entries.
pub fn short_logs() -> Config {
    Config { log_limits: LogLimits { max_entries: 20, max_bytes: u64::MAX }, ..Config::default() }
}

/// A range over a whole table, as it is when a cluster begins.
pub(crate) fn founding_range(id: RangeId, table: Table, voters: &[NodeId]) -> Descriptor {
    let member = |node: &NodeId| Member { replica: ReplicaId(node.0), node: *node, role: Role::Voter };
    Descriptor {
        members: voters.iter().map(member).collect(),
        next_replica: ReplicaId(voters.len() as u64 + 1),
        ..Descriptor::founding(id, table.whole(), N1)
    }
}

impl Sim {
    /// A running cluster in which node 1 leads [`RANGE`].
    pub fn new(config: Config) -> Self {
        let range = founding_range(RANGE, Table::Raw, &[N1, N2, N3]);
        let mut sim = Self::founded(&[range], config, Conditions::default());
        sim.network.keeps_sent = true;
        NODES.into_iter().for_each(|node| sim.start(node));
        sim.make_leader(RANGE, N1);
        sim.settle();
        sim
    }

    /// For a test that forges messages which no correct peer would send.
    pub fn stop_checking(&mut self) {
        self.observer.borrow_mut().is_enforcing = false;
    }

    pub fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        while self.now < end {
            self.skip_to(end);
        }
    }

    #[track_caller]
    pub fn run_until(&mut self, what: &str, mut holds: impl FnMut(&Self) -> bool) {
        let deadline = self.now + PATIENCE;
        while !holds(self) {
            assert!(
                self.now < deadline,
                "seed {}: never saw that {what}\n{}",
                self.config.seed,
                self.describe()
            );
            self.skip_to(deadline);
        }
    }

    #[track_caller]
    pub fn wait<T: Clone>(&mut self, answer: Answer<T>) -> Option<T> {
        self.run_until("a request was answered", |_| answer.peek().is_some());
        answer.peek().flatten()
    }

    /// Runs until every member of every range has applied all of its leader's log, and checks that they agree.
    #[track_caller]
    pub fn settle(&mut self) {
        self.run_until("all replicas caught up", |sim| {
            sim.ranges().into_iter().all(|range| sim.is_settled(range))
        });
        NODES.into_iter().for_each(|node| self.check_served_data(node));
    }

    #[track_caller]
    pub fn leader(&mut self, range: RangeId) -> NodeId {
        self.run_until("the range had a leader", |sim| sim.current_leader(range).is_some());
        self.current_leader(range).unwrap()
    }
}
