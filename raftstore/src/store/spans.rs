//! The node-wide table of who may touch which keys.
//!
//! A span is *held* by a replica with data, or by the clean-up that follows it. It is *reserved* by
//! a snapshot from acceptance until the install ends. Claims of different ranges never overlap.

use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;
use flotilla_proto::{RangeId, Span};
use flotilla_snapshot::SnapshotId;

#[derive(Default)]
pub(super) struct Spans {
    held: BTreeMap<RangeId, Span>,
    holder_by_start: BTreeMap<Bytes, RangeId>,
    reserved: BTreeMap<RangeId, (SnapshotId, Span)>,
}

impl Spans {
    /// Replaces whatever the range held before.
    pub fn hold(&mut self, range: RangeId, span: Span) {
        self.release(range);
        self.holder_by_start.insert(span.start.clone(), range);
        self.held.insert(range, span);
    }

    pub fn release(&mut self, range: RangeId) {
        if let Some(span) = self.held.remove(&range) {
            self.holder_by_start.remove(&span.start);
        }
    }

    pub fn holders(&self) -> usize {
        self.held.len()
    }

    /// Supersedes an earlier reservation for the same range.
    pub fn reserve(&mut self, range: RangeId, snapshot: SnapshotId, span: Span) {
        self.reserved.insert(range, (snapshot, span));
    }

    pub fn reservation(&self, range: RangeId) -> Option<SnapshotId> {
        self.reserved.get(&range).map(|(snapshot, _)| *snapshot)
    }

    pub fn cancel_reservation(&mut self, range: RangeId) {
        self.reserved.remove(&range);
    }

    /// The other ranges that have a claim on part of the span.
    pub fn rivals(&self, range: RangeId, span: &Span) -> Vec<RangeId> {
        let below_end =
            self.holder_by_start.range::<Bytes, _>((Bound::Unbounded, Bound::Excluded(&span.end)));
        let holders =
            below_end.rev().map(|(_, holder)| *holder).take_while(|holder| self.held[holder].overlaps(span));
        let reservers = self
            .reserved
            .iter()
            .filter(|(_, (_, reserved))| reserved.overlaps(span))
            .map(|(range, _)| *range);
        holders.chain(reservers).filter(|claimant| *claimant != range).collect()
    }
}
