//! What a store asks its driver to do.

use bytes::Bytes;
use flotilla_engine::{DataOp, LogOp};
use flotilla_proto::{NodeId, RangeId};
use flotilla_snapshot::{Order, SnapshotId};

use crate::{DiskJob, Envelope, Reply, Time, WriteError};

/// The outcome of one round. The parts may be carried out side by side, but log writes must stay in
/// order among themselves, and so must data writes.
#[derive(Default)]
pub struct Work {
    /// To be sent at once. Any of them may be lost.
    pub messages: Vec<Envelope>,
    pub log: Option<LogWrite>,
    pub data: Option<DataWrite>,
    /// Something is waiting for this round's data write, or an earlier one. Otherwise they may be
    /// put off for up to a tick, to be written with later ones.
    pub data_is_awaited: bool,
    pub jobs: Vec<Job>,
    /// Ranges whose gate has opened, closed or shows a new standing.
    pub changed: Vec<RangeId>,
    /// Replicas that have long not heard from a leader, and may have been removed without being told.
    /// Each comes with its first key, unless it is empty.
    pub adrift: Vec<(RangeId, Option<Bytes>)>,
    /// About once a second: the ranges led here that are awake, and a few of those that sleep.
    pub active: Vec<RangeId>,
    /// The elections that replicas here have won, or failed to win at the first attempt.
    pub elections: Vec<Election>,
    /// The longest that an entry proposed here, and committed in this round, took to commit.
    /// Each range times one entry at a time.
    pub commit_time: Option<Time>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Election {
    pub range: RangeId,
    pub term: u64,
    pub cause: ElectionCause,
    pub is_won: bool,
}

/// Why a replica stood.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ElectionCause {
    LeaderDown(NodeId),
    /// Its node is in contact, though.
    LeaderSilent(NodeId),
    NoLeader,
    HandedOver(NodeId),
    HandOverFailed,
    /// The range is new, or the replica is its only voter.
    Unopposed,
}

/// What all replicas add to the shared log in one round.
#[derive(Default)]
pub struct LogWrite {
    pub round: u64,
    pub ops: Vec<LogOp>,
    pub sync: bool,
    /// Votes and acknowledgements that promise this write, or an earlier one.
    pub then_send: Vec<Envelope>,
}

/// What all replicas apply in one round. It must be written atomically, up to each checksum in it.
#[derive(Default)]
pub struct DataWrite {
    pub round: u64,
    pub ops: Vec<DataOp>,
    /// The size of the entries that it applies.
    pub bytes: usize,
    /// Acknowledged only once written, so that any read that follows sees the write.
    pub then_acknowledge: Vec<Reply<Result<(), WriteError>>>,
}

/// Handed out only when every write of its round and of earlier ones is done.
pub enum Job {
    Disk(DiskJob),
    /// Every ending, other than a cancellation, must be reported.
    SendSnapshot {
        order: Order,
        /// Followers that are up to date, and could send it in the leader's place.
        stand_ins: Vec<NodeId>,
    },
    CancelSnapshot(SnapshotId),
}

impl LogWrite {
    /// Makes one write of this one and the next.
    pub fn absorb(&mut self, later: Self) {
        self.ops.extend(later.ops);
        self.then_send.extend(later.then_send);
        (self.round, self.sync) = (later.round, self.sync || later.sync);
    }
}

impl DataWrite {
    /// Makes one write of this one and the next.
    pub fn absorb(&mut self, later: Self) {
        self.ops.extend(later.ops);
        self.then_acknowledge.extend(later.then_acknowledge);
        (self.round, self.bytes) = (later.round, self.bytes + later.bytes);
    }
}
