//! What a range is: its bounds and members, and how far a replica of it has applied.

use std::sync::Arc;

use crate::limits::MAX_COUNTER;
use crate::{Malformed, NodeId, RangeId, ReplicaId, Role, Span, Table, storage};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member {
    pub replica: ReplicaId,
    pub node: NodeId,
    pub role: Role,
}

impl Member {
    pub fn votes(&self) -> bool {
        self.role != Role::Learner
    }
}

/// A range's part in a merge that is under way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Merge {
    /// `right_version` is the neighbour's bounds version before its freeze.
    Absorbing {
        right: RangeId,
        right_version: u64,
        aborted: bool,
    },
    Frozen {
        into: RangeId,
        into_version: u64,
    },
}

/// A range's bounds and members. It changes only by a committed log entry.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Descriptor {
    pub id: RangeId,
    /// Never empty, and inside one table.
    pub span: Span,
    /// Of two descriptors that overlap, the one with the higher version is the newer.
    pub bounds_version: u64,
    /// Rises with every change that leaves the bounds version as it is.
    pub members_version: u64,
    /// At most one on each node.
    pub members: Vec<Member>,
    /// The id of the next member to be added.
    pub next_replica: ReplicaId,
    /// An operator asked for the start bound, so nothing may merge it away unasked.
    pub start_pinned: bool,
    pub merge: Option<Merge>,
    pub last_absorbed: Option<RangeId>,
}

impl Descriptor {
    /// A range as it is when a cluster is founded on `node`.
    pub fn founding(id: RangeId, span: Span, node: NodeId) -> Self {
        Self {
            id,
            span,
            bounds_version: 1,
            members_version: 1,
            members: vec![Member { replica: ReplicaId(1), node, role: Role::Voter }],
            next_replica: ReplicaId(2),
            start_pinned: true,
            merge: None,
            last_absorbed: None,
        }
    }

    pub fn table(&self) -> Table {
        Table::of(&self.span.start).unwrap_or_default()
    }

    /// Orders the descriptors of one range by age.
    pub fn epoch(&self) -> (u64, u64) {
        (self.bounds_version, self.members_version)
    }

    pub fn member(&self, replica: ReplicaId) -> Option<Member> {
        self.members.iter().copied().find(|member| member.replica == replica)
    }

    pub fn member_on(&self, node: NodeId) -> Option<Member> {
        self.members.iter().copied().find(|member| member.node == node)
    }

    pub fn voters(&self) -> impl Iterator<Item = Member> {
        self.members.iter().copied().filter(Member::votes)
    }

    pub fn learners(&self) -> impl Iterator<Item = Member> {
        self.members.iter().copied().filter(|member| !member.votes())
    }

    pub fn is_swapping(&self) -> bool {
        self.members.iter().any(|member| matches!(member.role, Role::Incoming | Role::Outgoing))
    }

    pub fn is_frozen(&self) -> bool {
        matches!(self.merge, Some(Merge::Frozen { .. }))
    }

    pub fn is_followed_by(&self, right: &Self) -> bool {
        self.span.end == right.span.start && self.table() == right.table()
    }

    /// Whether `right` is frozen for this range as it now is, and on the same nodes.
    pub fn can_absorb(&self, right: &Self) -> bool {
        let shares_nodes = self.members.len() == right.members.len()
            && self.members.iter().all(|member| right.member_on(member.node).is_some());
        right.merge == Some(Merge::Frozen { into: self.id, into_version: self.bounds_version })
            && self.is_followed_by(right)
            && shares_nodes
    }

    /// Whether this proves that the other range has been merged away, as a range never loses its first key otherwise.
    pub fn has_absorbed(&self, other: &Self) -> bool {
        self.id != other.id
            && self.bounds_version > other.bounds_version
            && self.span.contains(&other.span.start)
    }

    /// Ids are never reused, so this is final however old the descriptor is.
    pub fn has_removed(&self, replica: ReplicaId) -> bool {
        replica < self.next_replica && self.member(replica).is_none()
    }

    pub fn to_wire(&self) -> storage::Descriptor {
        let member =
            |m: &Member| storage::Member { replica: m.replica.0, node: m.node.0, role: m.role.into() };
        storage::Descriptor {
            id: self.id.0,
            start: self.span.start.clone(),
            end: self.span.end.clone(),
            bounds_version: self.bounds_version,
            members_version: self.members_version,
            members: self.members.iter().map(member).collect(),
            next_replica: self.next_replica.0,
            start_pinned: self.start_pinned,
            merge: self.merge.map(|merge| match merge {
                Merge::Absorbing { right, right_version, aborted } => {
                    let right = Some(storage::Neighbour { range: right.0, bounds_version: right_version });
                    storage::descriptor::Merge::Absorbing(storage::Absorbing { right, aborted })
                }
                Merge::Frozen { into, into_version } => {
                    storage::descriptor::Merge::FrozenInto(storage::Neighbour {
                        range: into.0,
                        bounds_version: into_version,
                    })
                }
            }),
            last_absorbed: self.last_absorbed.map_or(0, |range| range.0),
        }
    }

    pub fn from_wire(wire: Option<&storage::Descriptor>) -> Result<Self, Malformed> {
        let wire = wire.ok_or(Malformed("the range descriptor is missing"))?;
        // Copied, so that a long-lived descriptor does not pin the buffer that it arrived in.
        let span = Span { start: wire.start.to_vec().into(), end: wire.end.to_vec().into() };
        if span.is_empty() || !Table::of(&span.start).is_some_and(|table| table.whole().covers(&span)) {
            return Err(Malformed("a range's bounds are out of order or outside one table"));
        }
        let counters = [wire.id, wire.bounds_version, wire.members_version, wire.next_replica];
        if !counters.iter().all(|counter| (1..MAX_COUNTER).contains(counter)) {
            return Err(Malformed("a range's id or version is out of range"));
        }
        Ok(Self {
            id: RangeId(wire.id),
            span,
            bounds_version: wire.bounds_version,
            members_version: wire.members_version,
            members: members_from_wire(wire)?,
            next_replica: ReplicaId(wire.next_replica),
            start_pinned: wire.start_pinned,
            merge: wire.merge.map(|merge| match merge {
                storage::descriptor::Merge::Absorbing(storage::Absorbing { right, aborted }) => {
                    let storage::Neighbour { range, bounds_version } = right.unwrap_or_default();
                    Merge::Absorbing {
                        right: RangeId(range),
                        right_version: bounds_version.min(MAX_COUNTER),
                        aborted,
                    }
                }
                storage::descriptor::Merge::FrozenInto(into) => {
                    Merge::Frozen { into: RangeId(into.range), into_version: into.bounds_version }
                }
            }),
            last_absorbed: Some(RangeId(wire.last_absorbed)).filter(|range| range.0 != 0),
        })
    }
}

fn members_from_wire(wire: &storage::Descriptor) -> Result<Vec<Member>, Malformed> {
    const MAX_MEMBERS: usize = 1024;
    if wire.members.len() > MAX_MEMBERS {
        return Err(Malformed("a range has too many members"));
    }
    let mut members: Vec<Member> = Vec::with_capacity(wire.members.len());
    for member in &wire.members {
        let role = Role::try_from(member.role).map_err(|_| Malformed("a member has an unknown role"))?;
        let (replica, node) = (ReplicaId(member.replica), NodeId(member.node));
        let repeated = members.iter().any(|other| other.replica == replica || other.node == node);
        if repeated || node.0 == 0 || !(1..wire.next_replica).contains(&replica.0) {
            return Err(Malformed("a member's replica or node id is repeated or out of range"));
        }
        members.push(Member { replica, node, role });
    }
    let has_voter_besides = |side| members.iter().any(|member| member.votes() && member.role != side);
    if !has_voter_besides(Role::Incoming) || !has_voter_besides(Role::Outgoing) {
        return Err(Malformed("a range has no voters"));
    }
    Ok(members)
}

/// A range as of one entry of its log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RangeState {
    pub descriptor: Arc<Descriptor>,
    pub applied_index: u64,
    pub applied_term: u64,
}

impl RangeState {
    /// The index and term at which every range's log starts. They are above zero, so that a replica
    /// with no data never passes for one that is merely behind.
    pub const BIRTH: u64 = 1;

    pub fn newborn(descriptor: Descriptor) -> Self {
        Self { descriptor: Arc::new(descriptor), applied_index: Self::BIRTH, applied_term: Self::BIRTH }
    }

    pub fn to_wire(&self) -> storage::RangeState {
        storage::RangeState {
            descriptor: Some(self.descriptor.to_wire()),
            applied_index: self.applied_index,
            applied_term: self.applied_term,
        }
    }

    pub fn from_wire(wire: Option<&storage::RangeState>) -> Result<Self, Malformed> {
        let wire = wire.ok_or(Malformed("the range state is missing"))?;
        let (applied_index, applied_term) = (wire.applied_index, wire.applied_term);
        if ![applied_index, applied_term].iter().all(|counter| (Self::BIRTH..MAX_COUNTER).contains(counter)) {
            return Err(Malformed("an applied index or term is out of range"));
        }
        Ok(Self {
            descriptor: Arc::new(Descriptor::from_wire(wire.descriptor.as_ref())?),
            applied_index,
            applied_term,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Descriptor {
        Descriptor::founding(RangeId(7), Table::Raw.span(b"a", b""), NodeId(3))
    }

    #[test]
    fn a_descriptor_survives_the_wire() {
        assert_eq!(Descriptor::from_wire(Some(&sample().to_wire())), Ok(sample()));
    }

    #[test]
    fn impossible_descriptors_are_refused() {
        let damages: [fn(&mut storage::Descriptor); 8] = [
            |d| d.id = 0,
            |d| d.end = d.start.clone(),
            |d| d.end = Table::Txn.stored_key(b"x"),
            |d| d.members.clear(),
            |d| d.members.push(d.members[0]),
            |d| d.members[0].role = Role::Outgoing.into(),
            |d| d.members[0].role = 99,
            |d| d.next_replica = 1,
        ];
        for damage in damages {
            let mut wire = sample().to_wire();
            damage(&mut wire);
            assert!(Descriptor::from_wire(Some(&wire)).is_err(), "{wire:?}");
        }
    }
}
