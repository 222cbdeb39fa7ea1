//! What the stores at either end of a transfer say about it.

use flotilla_proto::limits::MAX_COUNTER;
use flotilla_proto::peer::{Caller, SnapshotOffer};
use flotilla_proto::{Malformed, Member, NodeId, RangeId, RangeState, ReplicaId};

use crate::{Manifest, SnapshotId};

/// Why a snapshot is needed, most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    /// One more failure would stop the range.
    QuorumAtRisk,
    /// A voter is missing or out of the log's reach.
    CatchUp,
    Rebalance,
}

/// A leader's request that one of its followers be sent a snapshot.
#[derive(Clone, Debug)]
pub struct Order {
    pub id: SnapshotId,
    pub to: Member,
    pub leader: Member,
    pub term: u64,
    /// The snapshot must be at least this new, since the leader holds its log only from here.
    pub state: RangeState,
    pub reason: Reason,
}

impl Order {
    pub fn range(&self) -> RangeId {
        self.state.descriptor.id
    }

    pub fn offer(&self, manifest: Manifest) -> Offer {
        Offer {
            to: self.to.replica,
            leader: self.leader.replica,
            leader_node: self.leader.node,
            term: self.term,
            manifest,
        }
    }

    /// An offer without files, to find out whether building them is worthwhile.
    pub fn probe(&self) -> Offer {
        self.offer(Manifest { id: self.id, state: self.state.clone(), files: Vec::new() })
    }
}

#[derive(Clone, Debug)]
pub struct Offer {
    pub to: ReplicaId,
    pub leader: ReplicaId,
    pub leader_node: NodeId,
    pub term: u64,
    pub manifest: Manifest,
}

impl Offer {
    pub fn range(&self) -> RangeId {
        self.manifest.state.descriptor.id
    }

    pub fn to_wire(&self, caller: Caller) -> SnapshotOffer {
        SnapshotOffer {
            caller: Some(caller),
            to_replica: self.to.0,
            leader_replica: self.leader.0,
            leader_node: self.leader_node.0,
            leader_term: self.term,
            manifest: Some(self.manifest.to_wire()),
        }
    }

    pub fn from_wire(wire: &SnapshotOffer) -> Result<Self, Malformed> {
        let manifest = Manifest::from_wire(wire.manifest.as_ref())?;
        let counters = [wire.to_replica, wire.leader_replica, wire.leader_node, wire.leader_term];
        if !counters.iter().all(|counter| (1..MAX_COUNTER).contains(counter))
            || wire.to_replica == wire.leader_replica
        {
            return Err(Malformed("a snapshot offer has an impossible id or term"));
        }
        if manifest.state.applied_term > wire.leader_term {
            return Err(Malformed("a snapshot is newer than the term of its leader"));
        }
        Ok(Self {
            to: ReplicaId(wire.to_replica),
            leader: ReplicaId(wire.leader_replica),
            leader_node: NodeId(wire.leader_node),
            term: wire.leader_term,
            manifest,
        })
    }
}

/// What the receiving store is asked to do with an offer that it finds acceptable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// Nothing but say so.
    Probe,
    /// Keep the span free while the files arrive.
    Reserve,
    /// Install the files, which are staged and synced.
    Install,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Accepted,
    /// The replica has that state already, or can reach it from its own log.
    NotNeeded,
    Installed,
    /// The reason, as a clause about the snapshot.
    Refused(String),
}
