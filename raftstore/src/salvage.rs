//! Founds ranges on what is left of others that have lost their majority for good.
//!
//! No consensus is possible then, so this is the one change that does not go through a log.
//!
//! # Invariants
//! 1. The old states go and the new ones come in one write, which is flushed before a new range serves.
//! 2. A new range has every write of the old logs that falls inside it, committed or not, since any
//!    of them may have been acknowledged.

use std::sync::Arc;

use flotilla_engine::{DataOp, Disk, Result, crash_point};
use flotilla_proto::peer::SalvageOrder;
use flotilla_proto::storage::Mutation;
use flotilla_proto::storage::mutation::Action;
use flotilla_proto::{Descriptor, Malformed, NodeId, RangeId, RangeState, ReplicaId, Span};

use crate::Command;
use crate::jobs::tombstone;

/// One node's part in a recovery.
#[derive(Clone, Debug)]
pub struct Salvage {
    pub(crate) ending: Vec<(RangeId, ReplicaId)>,
    /// In key order, each with this node as its only member.
    pub(crate) founded: Vec<Arc<Descriptor>>,
    /// Applied after those of the old logs.
    pub(crate) last_writes: Vec<Mutation>,
}

impl Salvage {
    pub fn from_wire(wire: &SalvageOrder, node: NodeId) -> Result<Self, Malformed> {
        let founded = wire.founded.iter().map(|range| Descriptor::from_wire(Some(range)).map(Arc::new));
        let founded = founded.collect::<Result<Vec<_>, _>>()?;
        let is_fit = |range: &Arc<Descriptor>| {
            range.members.len() == 1 && range.member_on(node).is_some() && range.merge.is_none()
        };
        let ascending = founded.is_sorted_by(|a, b| a.span.end <= b.span.start && a.id < b.id);
        if !ascending || !founded.iter().all(is_fit) {
            return Err(Malformed("a range to be founded is out of order, or has other members"));
        }
        Command::write(1, wire.last_writes.clone())?;
        let ending = wire.ending.iter().map(|old| (RangeId(old.range), ReplicaId(old.replica))).collect();
        Ok(Self { ending, founded, last_writes: wire.last_writes.clone() })
    }

    pub(crate) fn overlapping<'a>(&'a self, span: &'a Span) -> impl Iterator<Item = &'a Span> {
        let first = self.founded.partition_point(|range| range.span.end <= span.start);
        self.founded[first..].iter().map(|range| &range.span).take_while(|kept| kept.start < span.end)
    }

    /// The parts of a mutation that fall inside the new ranges.
    pub(crate) fn clip(&self, mutation: Mutation) -> Vec<Mutation> {
        let Some(Action::DeleteUntil(end)) = mutation.action else {
            let first = self.founded.partition_point(|range| range.span.end <= mutation.key);
            let is_kept = self.founded.get(first).is_some_and(|range| range.span.contains(&mutation.key));
            return Vec::from_iter(is_kept.then_some(mutation));
        };
        let span = Span { start: mutation.key, end };
        self.overlapping(&span).map(|kept| deletion(kept.intersection(&span))).collect()
    }

    /// Deletes the parts of an old span that no new range takes.
    pub(crate) fn trim(&self, old: &Span) -> Vec<Mutation> {
        let starts = std::iter::once(&old.start).chain(self.overlapping(old).map(|kept| &kept.end));
        let ends = self.overlapping(old).map(|kept| &kept.start).chain([&old.end]);
        let parts = starts.zip(ends).map(|(start, end)| Span { start: start.clone(), end: end.clone() });
        parts.filter(|part| !part.is_empty()).map(deletion).collect()
    }
}

fn deletion(span: Span) -> Mutation {
    Mutation { key: span.start, action: Some(Action::DeleteUntil(span.end)) }
}

/// What a salvage writes.
pub struct Rebirth {
    pub(crate) ended: Vec<(RangeId, ReplicaId)>,
    pub(crate) mutations: Vec<Mutation>,
    pub(crate) born: Vec<RangeState>,
}

impl Rebirth {
    pub(crate) fn store(self, disk: &impl Disk) -> Result<()> {
        let mut ops = vec![DataOp::Mutate(self.mutations)];
        ops.extend(self.ended.iter().map(|(range, _)| DataOp::DropState(*range)));
        ops.extend(self.born.into_iter().map(DataOp::State));
        disk.write_data(&ops)?;
        disk.flush_data()?;
        crash_point("salvage-flushed");
        let tombstones: Vec<_> =
            self.ended.iter().flat_map(|(range, replica)| tombstone(*range, *replica)).collect();
        disk.write_log(&tombstones, true)
    }
}
