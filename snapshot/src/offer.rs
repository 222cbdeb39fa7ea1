//! What the stores at either end of a transfer say about it.

use std::time::Duration;

use flotilla_proto::limits::MAX_COUNTER;
pub use flotilla_proto::peer::SnapshotReason as Reason;
pub use flotilla_proto::peer::delegate_response::Ending;
use flotilla_proto::peer::{Caller, SnapshotOffer, SnapshotOrder};
use flotilla_proto::{Malformed, Member, NodeId, RangeId, RangeState, ReplicaId};

use crate::{Manifest, SnapshotId};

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
    /// How long the follower has needed a snapshot.
    pub waited: Duration,
}

impl Order {
    pub fn range(&self) -> RangeId {
        self.state.descriptor.id
    }

    /// Its manifest lists no files. The receiver adds them as they arrive.
    pub fn offer(&self, state: RangeState, expected_bytes: u64) -> Offer {
        Offer {
            to: self.to.replica,
            leader: self.leader.replica,
            leader_node: self.leader.node,
            term: self.term,
            manifest: Manifest { id: self.id, state, files: Vec::new() },
            expected_bytes,
            reason: self.reason,
        }
    }

    pub fn to_wire(&self, caller: Caller) -> SnapshotOrder {
        SnapshotOrder {
            offer: Some(self.offer(self.state.clone(), 0).to_wire(caller)),
            waited_millis: self.waited.as_millis() as u64,
        }
    }

    pub fn from_wire(wire: &SnapshotOrder) -> Result<Self, Malformed> {
        let offer = Offer::from_wire(wire.offer.as_ref().ok_or(Malformed("a snapshot order is empty"))?)?;
        let Manifest { id, state, .. } = offer.manifest;
        let member =
            |replica| state.descriptor.member(replica).ok_or(Malformed("a snapshot order names a stranger"));
        let (to, leader, waited) =
            (member(offer.to)?, member(offer.leader)?, Duration::from_millis(wire.waited_millis));
        Ok(Self { id, to, leader, term: offer.term, state, reason: offer.reason, waited })
    }
}

#[derive(Clone, Debug)]
pub struct Offer {
    pub to: ReplicaId,
    pub leader: ReplicaId,
    pub leader_node: NodeId,
    pub term: u64,
    pub manifest: Manifest,
    pub expected_bytes: u64,
    pub reason: Reason,
}

impl Offer {
    pub fn range(&self) -> RangeId {
        self.manifest.range()
    }

    pub fn to_wire(&self, caller: Caller) -> SnapshotOffer {
        SnapshotOffer {
            caller: Some(caller),
            to_replica: self.to.0,
            leader_replica: self.leader.0,
            leader_node: self.leader_node.0,
            leader_term: self.term,
            manifest: Some(self.manifest.to_wire()),
            expected_bytes: self.expected_bytes,
            reason: self.reason.into(),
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
            expected_bytes: wire.expected_bytes,
            reason: wire.reason(),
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
