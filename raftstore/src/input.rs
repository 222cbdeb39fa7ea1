//! What goes into a store, and the answers that come back.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use flotilla_proto::peer::SurveyedReplica;
use flotilla_proto::{Descriptor, Member, NodeId, RangeId};
use flotilla_snapshot::{Ending, Offer, Outcome, SnapshotId, Stage, Verdict};
use raft::eraftpb::Entry;

use crate::{Command, Envelope, LogLimits, Permit, Salvage, Stats};

/// Called at most once, by the driver, so it must not block.
/// It is dropped uncalled only when the node stops.
pub type Reply<T> = Box<dyn FnOnce(T) + Send>;

pub enum Input {
    Message(Envelope),
    Propose(Proposal),
    /// Asks for a permit by read index, for when the range's gate gives none.
    Read {
        range: RangeId,
        reply: Reply<Result<Permit, Refusal>>,
    },
    /// Answered when the hand-over starts. It may still fail.
    TransferLeader {
        range: RangeId,
        to: NodeId,
        reply: Reply<Result<(), Refusal>>,
    },
    Offer {
        offer: Box<Offer>,
        stage: Stage,
        reply: Reply<Verdict>,
    },
    /// A snapshot that was accepted will not arrive, so its span is free again.
    OfferWithdrawn {
        range: RangeId,
        snapshot: SnapshotId,
    },
    /// What the cluster knows of the range or of its first key, in answer to [`crate::Work::adrift`].
    Hearsay {
        range: RangeId,
        known: Arc<Descriptor>,
    },
    /// Asks these nodes whether a range that the cluster does not know has been merged away.
    Enquire {
        range: RangeId,
        nodes: Vec<NodeId>,
    },
    /// A client wants the range, or it is said to have no leader.
    Wake(RangeId),
    /// Contact with a node has been made or lost.
    Liveness {
        node: NodeId,
        is_up: bool,
    },
    Draining(bool),
    /// This node is out of space, and these others are up and are not. Where they are a majority, it takes
    /// no entries and falls behind. An empty list ends that.
    LeaveEntriesTo(BTreeSet<NodeId>),
    Survey(Reply<Vec<SurveyedReplica>>),
    /// Answered when the new ranges are durable.
    Salvage {
        order: Box<Salvage>,
        reply: Reply<Result<(), Refusal>>,
    },
    /// These ranges keep old files of the shared log alive.
    LogPressure(Vec<RangeId>),
    Settings {
        log_limits: LogLimits,
        voters: usize,
    },
    Stats(Reply<Stats>),
    Done(Completion),
}

/// Reports work as finished.
pub enum Completion {
    /// Every log write up to this round.
    LogWritten(u64),
    /// Every data write up to this round.
    DataWritten(u64),
    Fetched {
        range: RangeId,
        first: u64,
        entries: Vec<Entry>,
    },
    /// Applied indexes that would survive a crash.
    Flushed(Vec<(RangeId, u64)>),
    Installed {
        range: RangeId,
        outcome: Outcome,
    },
    Removed(RangeId),
    Salvaged,
    Buried,
    Discarded,
    SnapshotSent {
        range: RangeId,
        snapshot: SnapshotId,
        ending: Ending,
    },
}

pub struct Proposal {
    pub(crate) range: RangeId,
    pub(crate) payload: Bytes,
    pub(crate) bounds_version: u64,
    /// Present unless it is a plain write, which needs no look before it is proposed.
    pub(crate) admin: Option<Box<Command>>,
    pub(crate) permit: Option<Permit>,
    pub(crate) reply: Reply<Result<(), WriteError>>,
}

impl Proposal {
    /// Encodes the command, so that the store need not. A write may share its entry, and so its fate,
    /// with others, so the caller must have checked its keys against the bounds that it names.
    pub fn new(range: RangeId, command: Command, reply: Reply<Result<(), WriteError>>) -> Self {
        let (payload, bounds_version) = (command.encode(), command.bounds_version);
        Self {
            range,
            payload,
            bounds_version,
            admin: command.is_admin().then(|| command.into()),
            permit: None,
            reply,
        }
    }

    pub fn is_admin(&self) -> bool {
        self.admin.is_some()
    }

    /// For a write that depends on a read: it is refused unless the read's permit still holds.
    pub fn after_read(self, permit: &Permit) -> Self {
        Self { permit: Some(permit.clone()), ..self }
    }
}

/// Why a request had no effect.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("this node has no replica of the range")]
    NoReplica,
    #[error("this node does not lead the range")]
    NotLeader(Option<Member>),
    #[error("the range's bounds or members have changed")]
    Changed(Arc<Descriptor>),
    /// The same request may succeed in a moment.
    #[error("{0}")]
    NotYet(String),
    #[error("{0}")]
    Invalid(String),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WriteError {
    #[error(transparent)]
    NotDone(#[from] Refusal),
    #[error("the write was logged, but a majority has not confirmed it")]
    Unknown,
}
