//! Works out what can be saved of ranges that have lost their majority for good.
//!
//! It goes by keys and not by ranges, since the survivors may have missed splits and merges. The newest
//! descriptor of a key says which range had it last, and the longest log of that range is the best copy.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use flotilla_proto::peer::SurveyedReplica;
use flotilla_proto::{Descriptor, Malformed, Merge, NodeId, RangeId, ReplicaId, Role, Span, Table};

/// A replica on a node that is still there.
#[derive(Clone, Debug)]
pub struct Survivor {
    pub node: NodeId,
    pub range: RangeId,
    pub replica: ReplicaId,
    /// `None` if it has no data.
    pub descriptor: Option<Descriptor>,
    /// The term and index of its last entry.
    pub log_end: (u64, u64),
    pub is_leading: bool,
    /// Its node has found damage in its files.
    pub is_suspect: bool,
}

impl Survivor {
    pub fn from_wire(node: NodeId, is_suspect: bool, wire: &SurveyedReplica) -> Result<Self, Malformed> {
        Ok(Self {
            node,
            range: RangeId(wire.range),
            replica: ReplicaId(wire.replica),
            descriptor: wire
                .descriptor
                .as_ref()
                .map(|range| Descriptor::from_wire(Some(range)))
                .transpose()?,
            log_end: (wire.last_term, wire.last_index),
            is_leading: wire.leading,
            is_suspect,
        })
    }
}

/// Keys that no range with a majority serves.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Loss {
    pub span: Span,
    /// The best copy that is left, if any is.
    pub source: Option<(NodeId, RangeId)>,
    pub start_pinned: bool,
    /// The ranges of one wave must be founded before those of the next.
    pub wave: usize,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Recovery {
    /// In key order.
    pub losses: Vec<Loss>,
    /// The replicas that go, sources included.
    pub ending: Vec<(NodeId, RangeId, ReplicaId)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("range {0} is still electing a leader, or catching a replica up")]
pub struct Unsettled(pub RangeId);

/// No range that is founded without a source reaches across one of `fixed_bounds`.
pub fn plan_recovery(survivors: &[Survivor], fixed_bounds: &[Bytes]) -> Result<Recovery, Unsettled> {
    let ranges = Ranges::of(survivors);
    if let Some(leader) = survivors.iter().find(|one| one.is_leading && ranges.alive(one.range).is_none()) {
        return Err(Unsettled(leader.range));
    }
    let mut losses: Vec<Loss> = Vec::new();
    for (span, newest) in newest_by_key(survivors, fixed_bounds) {
        if newest.is_some_and(|newest| ranges.alive(newest.id).is_some_and(|alive| alive.span.covers(&span)))
        {
            continue;
        }
        let source =
            newest.and_then(|newest| ranges.best_copy(newest.id, &span)).map(|best| (best.node, best.range));
        let is_fixed = fixed_bounds.contains(&span.start)
            || Table::ALL.iter().any(|table| table.whole().start == span.start);
        let start_pinned =
            is_fixed || newest.is_some_and(|old| old.start_pinned && old.span.start == span.start);
        match losses.last_mut() {
            Some(last) if last.span.end == span.start && last.source == source && !start_pinned => {
                last.span.end = span.end
            }
            _ => losses.push(Loss { span, source, start_pinned, wave: 0 }),
        }
    }

    order_in_waves(&mut losses, &ranges);

    let holds_lost_keys = |range: &Descriptor| {
        let first = losses.partition_point(|loss| loss.span.end <= range.span.start);
        losses.get(first).is_some_and(|loss| loss.span.overlaps(&range.span))
    };
    let is_system_lost = losses.first().is_some_and(|loss| loss.span == Table::System.whole());
    let mut ending = Vec::new();
    for one in survivors {
        let ends = match &one.descriptor {
            Some(range) => holds_lost_keys(range),
            None if one.range == RangeId::SYSTEM => is_system_lost,
            None => {
                ranges.alive(one.range).is_none() && ranges.newest(one.range).is_some_and(holds_lost_keys)
            }
        };
        // It has yet to apply the split that takes those keys from it.
        if ends && ranges.alive(one.range).is_some_and(|alive| alive.member(one.replica).is_some()) {
            return Err(Unsettled(one.range));
        }
        ending.extend(ends.then_some((one.node, one.range, one.replica)));
    }
    Ok(Recovery { losses, ending })
}

/// A replica deletes itself when it hears that a newer range has its first key. So a source goes first
/// if another is to found that range, and of two such the one that starts later.
fn order_in_waves(losses: &mut [Loss], ranges: &Ranges) {
    let first_key = |(node, range)| {
        ranges.copies(range).find(|(one, _)| one.node == node).map(|(_, old)| old.span.start.clone())
    };
    let starts: BTreeSet<_> =
        losses.iter().map(|loss| (loss.source, Some(loss.span.start.clone()))).collect();
    let sources = losses.iter().filter_map(|loss| loss.source).map(|source| (first_key(source), source));
    let early: BTreeSet<_> =
        sources.filter(|(start, source)| !starts.contains(&(Some(*source), start.clone()))).collect();
    let waves: BTreeMap<_, _> = early.iter().rev().map(|(_, source)| Some(*source)).zip(0..).collect();
    losses.iter_mut().for_each(|loss| loss.wave = waves.get(&loss.source).copied().unwrap_or(waves.len()));
}

/// Cuts all keys at every bound, and gives each piece the newest descriptor that covers it.
fn newest_by_key<'a>(
    survivors: &'a [Survivor],
    fixed_bounds: &[Bytes],
) -> Vec<(Span, Option<&'a Descriptor>)> {
    let mut descriptors: Vec<_> = survivors.iter().filter_map(|one| one.descriptor.as_ref()).collect();
    descriptors.sort_by_key(|range| range.epoch());
    let spans = descriptors.iter().map(|range| range.span.clone()).chain(Table::ALL.map(Table::whole));
    let bounds: BTreeSet<_> =
        spans.flat_map(|span| [span.start, span.end]).chain(fixed_bounds.iter().cloned()).collect();
    let piece = |(start, end): (&Bytes, &Bytes)| (Span { start: start.clone(), end: end.clone() }, None);
    let mut pieces: Vec<_> = bounds.iter().zip(bounds.iter().skip(1)).map(piece).collect();
    for range in descriptors {
        let first = pieces.partition_point(|(span, _)| span.start < range.span.start);
        let covered = pieces[first..].iter_mut().take_while(|(span, _)| span.start < range.span.end);
        covered.for_each(|(_, newest)| *newest = Some(range));
    }
    pieces
}

/// The survivors that have data, range by range.
struct Ranges<'a>(BTreeMap<RangeId, Vec<(&'a Survivor, &'a Descriptor)>>);

impl<'a> Ranges<'a> {
    fn of(survivors: &'a [Survivor]) -> Self {
        let mut ranges = BTreeMap::<_, Vec<_>>::new();
        for one in survivors {
            ranges.entry(one.range).or_default().extend(one.descriptor.as_ref().map(|range| (one, range)));
        }
        Self(ranges)
    }

    fn copies(&self, range: RangeId) -> impl Iterator<Item = (&'a Survivor, &'a Descriptor)> {
        self.0.get(&range).into_iter().flatten().copied()
    }

    fn newest(&self, range: RangeId) -> Option<&'a Descriptor> {
        self.copies(range).map(|(_, descriptor)| descriptor).max_by_key(|descriptor| descriptor.epoch())
    }

    /// The newest descriptor, if a majority of its voters has survived. In a swap, each side needs one.
    fn alive(&self, range: RangeId) -> Option<&'a Descriptor> {
        self.newest(range).filter(|newest| {
            [Role::Incoming, Role::Outgoing].into_iter().all(|other_side| {
                let voters = || newest.voters().filter(|voter| voter.role != other_side);
                let left =
                    voters().filter(|voter| self.copies(range).any(|(one, _)| one.replica == voter.replica));
                left.count() > voters().count() / 2
            })
        })
    }

    fn best_copy(&self, range: RangeId, span: &Span) -> Option<&'a Survivor> {
        let rank = |(one, descriptor): &(&Survivor, &Descriptor)| {
            // If a frozen range was merged, the later writes to its keys are in its neighbour's log.
            let heir = match descriptor.merge {
                Some(Merge::Frozen { into, .. }) => self.copies(into).find(|(left, _)| left.node == one.node),
                _ => None,
            };
            (one.log_end, heir.map(|(left, _)| left.log_end), !one.is_suspect, descriptor.epoch(), one.node)
        };
        self.copies(range)
            .filter(|(_, descriptor)| descriptor.span.covers(span))
            .max_by_key(rank)
            .map(|(one, _)| one)
    }
}
