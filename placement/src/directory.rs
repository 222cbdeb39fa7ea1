//! Where every range is and who leads it, pieced together from the reports of replicas.
//!
//! It is soft state: reports come in any order and any number of times, and the newest wins.
//!
//! # Invariants
//! 1. Entries never overlap. There may be gaps, until the missing reports arrive.
//! 2. Only a replica's own word makes it the leader.

use std::collections::{BTreeMap, HashMap};
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;

use bytes::Bytes;
use flotilla_proto::peer::ReplicaReport;
use flotilla_proto::{Descriptor, Malformed, Member, NodeId, RangeId, Span, Table};

/// How one replica sees its range.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    pub descriptor: Arc<Descriptor>,
    pub term: u64,
    pub leading: bool,
    pub bytes: u64,
    pub is_busy: bool,
}

impl Report {
    pub fn to_wire(&self) -> ReplicaReport {
        ReplicaReport {
            descriptor: Some(self.descriptor.to_wire()),
            term: self.term,
            leading: self.leading,
            bytes: self.bytes,
            busy: self.is_busy,
        }
    }

    pub fn from_wire(wire: &ReplicaReport) -> Result<Self, Malformed> {
        let descriptor = Descriptor::from_wire(wire.descriptor.as_ref())?.into();
        Ok(Self { descriptor, term: wire.term, leading: wire.leading, bytes: wire.bytes, is_busy: wire.busy })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RangeEntry {
    pub descriptor: Arc<Descriptor>,
    pub bytes: u64,
    pub is_busy: bool,
    /// The directory's count of changes when the descriptor or the leader last changed.
    pub changed_at: u64,
    term: u64,
    leader: Option<NodeId>,
}

impl RangeEntry {
    /// The last known leader, whose node may have failed since.
    pub fn leader(&self) -> Option<Member> {
        self.descriptor.member_on(self.leader?)
    }
}

#[derive(Default)]
pub struct Directory {
    by_start: BTreeMap<Bytes, RangeEntry>,
    starts: HashMap<RangeId, Bytes>,
    changes: u64,
    size_changes: u64,
}

impl Directory {
    pub fn report(&mut self, from: NodeId, report: &Report) {
        self.learn(&report.descriptor);
        let Some(entry) =
            self.starts.get(&report.descriptor.id).and_then(|start| self.by_start.get_mut(start))
        else {
            return;
        };
        if report.term < entry.term {
            return;
        }
        let leader_before = entry.leader;
        // Another replica's higher term proves nothing: it may crash before any voter has heard of it.
        if report.leading {
            (entry.leader, entry.term) = (Some(from), report.term);
        } else if entry.leader == Some(from) {
            entry.leader = None;
        }
        if entry.leader != leader_before {
            self.changes += 1;
            entry.changed_at = self.changes;
        }
        // A new leader has not measured the range yet, and says zero.
        if report.leading
            && report.bytes > 0
            && (entry.bytes, entry.is_busy) != (report.bytes, report.is_busy)
        {
            (entry.bytes, entry.is_busy) = (report.bytes, report.is_busy);
            self.size_changes += 1;
        }
    }

    /// How often a descriptor or a leader has changed, and how often a size or a load.
    pub fn changes(&self) -> (u64, u64) {
        (self.changes, self.size_changes)
    }

    /// Takes in a committed descriptor, unless a newer one is known for any of its keys.
    pub fn learn(&mut self, descriptor: &Arc<Descriptor>) {
        let known = self.get(descriptor.id);
        if known.is_some_and(|known| known.descriptor.epoch() >= descriptor.epoch()) {
            return;
        }
        let mut outdated: Vec<_> =
            self.overlapping(&descriptor.span).map(|entry| entry.descriptor.clone()).collect();
        if outdated
            .iter()
            .any(|other| other.id != descriptor.id && other.bounds_version >= descriptor.bounds_version)
        {
            return;
        }
        let blank = || RangeEntry {
            descriptor: descriptor.clone(),
            bytes: 0,
            is_busy: false,
            changed_at: 0,
            term: 0,
            leader: None,
        };
        // A recovery founds the system range anew, and its terms then start over.
        let shares_members = |known: &&RangeEntry| {
            descriptor.members.iter().any(|member| known.descriptor.member(member.replica).is_some())
        };
        let entry = known
            .filter(shares_members)
            .map_or_else(blank, |known| RangeEntry { descriptor: descriptor.clone(), ..*known });
        outdated.extend(known.map(|known| known.descriptor.clone()));
        for old in outdated {
            self.starts.remove(&old.id);
            self.by_start.remove(&old.span.start);
        }
        self.changes += 1;
        let entry = RangeEntry { changed_at: self.changes, ..entry };
        self.starts.insert(descriptor.id, descriptor.span.start.clone());
        self.by_start.insert(descriptor.span.start.clone(), entry);
    }

    pub fn get(&self, range: RangeId) -> Option<&RangeEntry> {
        self.by_start.get(self.starts.get(&range)?)
    }

    /// The range that holds a stored key.
    pub fn locate(&self, key: &[u8]) -> Option<&RangeEntry> {
        let (_, entry) = self.by_start.range::<[u8], _>((Unbounded, Included(key))).next_back()?;
        entry.descriptor.span.contains(key).then_some(entry)
    }

    /// The range that holds the stored keys just below this one.
    pub fn locate_below(&self, key: &[u8]) -> Option<&RangeEntry> {
        let (_, entry) = self.by_start.range::<[u8], _>((Unbounded, Excluded(key))).next_back()?;
        (*key <= *entry.descriptor.span.end).then_some(entry)
    }

    /// In key order.
    pub fn overlapping<'a>(&'a self, span: &'a Span) -> impl Iterator<Item = &'a RangeEntry> {
        let from = self.locate(&span.start).map_or(&span.start, |first| &first.descriptor.span.start);
        let onwards = self.by_start.range::<Bytes, _>(from..).map(|(_, entry)| entry);
        onwards.take_while(|entry| entry.descriptor.span.start < span.end)
    }

    /// In key order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &RangeEntry> {
        self.by_start.values()
    }

    /// Whether the first `limit` ranges of a span are all known.
    pub fn is_contiguous_from(&self, span: &Span, limit: usize) -> bool {
        let (mut reached, mut found) = (&span.start, 0);
        for entry in self.overlapping(span).take(limit) {
            if entry.descriptor.span.start > *reached {
                return false;
            }
            (reached, found) = (&entry.descriptor.span.end, found + 1);
        }
        found == limit || *reached >= span.end
    }

    /// How many stretches of keys no known range covers.
    pub fn gaps(&self) -> usize {
        let (first, last) = (Table::System.whole().start, Table::Txn.whole().end);
        let spans = || self.iter().map(|entry| &entry.descriptor.span);
        let ends = std::iter::once(&first).chain(spans().map(|span| &span.end));
        ends.zip(spans().map(|span| &span.start).chain([&last]))
            .filter(|(end, next_start)| end != next_start)
            .count()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report(id: u64, (start, end): (&str, &str), bounds_version: u64, term: u64, leading: bool) -> Report {
        let founding =
            Descriptor::founding(RangeId(id), Table::Raw.span(start.as_bytes(), end.as_bytes()), NodeId(1));
        Report {
            descriptor: Arc::new(Descriptor { bounds_version, ..founding }),
            term,
            leading,
            bytes: 0,
            is_busy: false,
        }
    }

    fn holder(directory: &Directory, key: &str) -> Option<u64> {
        directory.locate(&Table::Raw.stored_key(key.as_bytes())).map(|entry| entry.descriptor.id.0)
    }

    #[test]
    fn a_split_wins_over_its_parent_in_any_order() {
        let reports = [
            report(2, ("", ""), 1, 2, true),
            report(2, ("", "m"), 2, 2, true),
            report(9, ("m", ""), 2, 2, true),
        ];
        for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
            let mut directory = Directory::default();
            order.iter().for_each(|position| directory.report(NodeId(1), &reports[*position]));
            assert_eq!([holder(&directory, "a"), holder(&directory, "m")], [Some(2), Some(9)], "{order:?}");
            assert_eq!(
                directory.locate_below(&Table::Raw.stored_key(b"m")).unwrap().descriptor.id,
                RangeId(2)
            );
        }
    }

    #[test]
    fn half_a_split_leaves_a_gap_and_not_a_wrong_answer() {
        let mut directory = Directory::default();
        directory.report(NodeId(1), &report(2, ("", ""), 1, 2, true));
        directory.report(NodeId(1), &report(9, ("g", "m"), 2, 2, true));
        assert_eq!(["a", "g", "m"].map(|key| holder(&directory, key)), [None, Some(9), None]);
        assert_eq!(directory.gaps(), 2);
    }

    #[test]
    fn a_span_is_contiguous_as_far_as_its_first_gap() {
        let mut directory = Directory::default();
        directory.report(NodeId(1), &report(2, ("", "g"), 2, 2, true));
        directory.report(NodeId(1), &report(9, ("m", "t"), 2, 2, true));
        let is_contiguous = |start: &str, end: &str, limit| {
            directory.is_contiguous_from(&Table::Raw.span(start.as_bytes(), end.as_bytes()), limit)
        };
        assert!(is_contiguous("a", "g", 9) && is_contiguous("a", "", 1));
        assert!(!is_contiguous("a", "n", 2) && !is_contiguous("h", "n", 1) && !is_contiguous("m", "", 9));
    }

    #[test]
    fn a_leader_stands_until_it_or_a_later_leader_says_otherwise() {
        let mut directory = Directory::default();
        let mut leader_after = |from, term, leading| {
            directory.report(NodeId(from), &report(2, ("", ""), 1, term, leading));
            directory.get(RangeId(2)).unwrap().leader().is_some()
        };
        assert!(leader_after(1, 5, true));
        assert!(leader_after(2, 5, false), "a follower of the same term");
        assert!(leader_after(1, 4, false), "an old report");
        assert!(!leader_after(1, 5, false), "the leader has stepped down");
        assert!(leader_after(1, 6, true));
        assert!(leader_after(2, 7, false), "a candidate");
        assert!(!leader_after(2, 7, true), "a later leader, which this descriptor does not list");
    }
}
