//! Checks the data of all nodes against each other.
//!
//! 1. Replicas agree: at one applied index they have the same descriptor, keys and values.
//! 2. After every write, the newest descriptors tile the key space. Only a frozen range may vanish.
//! 3. No log is cut past the applied index that a crash would leave.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use flotilla_proto::{Descriptor, RangeId, RangeState, Span};
use rustc_hash::{FxHashMap, FxHasher};

use super::{Verdict, require};
use crate::Event;
use crate::cluster::Image;

pub(crate) struct Ranges {
    key_space: Span,
    newest: BTreeMap<RangeId, Arc<Descriptor>>,
    /// Each with its descriptor as it was frozen.
    absorbed: BTreeSet<(RangeId, (u64, u64))>,
    /// By range and applied index: the descriptor, and a hash of the keys and values.
    images: FxHashMap<(RangeId, u64), (Arc<Descriptor>, u64)>,
}

impl Ranges {
    /// `founding` is in key order.
    pub(super) fn new(founding: &[Descriptor]) -> Self {
        let (first, last) = (&founding[0].span, &founding[founding.len() - 1].span);
        Self {
            key_space: Span { start: first.start.clone(), end: last.end.clone() },
            newest: founding.iter().map(|range| (range.id, range.clone().into())).collect(),
            absorbed: BTreeSet::new(),
            images: FxHashMap::default(),
        }
    }

    pub fn newest(&self, range: RangeId) -> Option<&Arc<Descriptor>> {
        self.newest.get(&range)
    }

    /// A range that changes after it was absorbed counts as live again, and so breaks the tiling.
    pub fn live(&self) -> impl Iterator<Item = &Arc<Descriptor>> {
        self.newest.values().filter(|range| !self.is_absorbed(range))
    }

    fn is_absorbed(&self, range: &Descriptor) -> bool {
        self.absorbed.contains(&(range.id, range.epoch()))
    }

    pub(super) fn compare(&mut self, state: &RangeState, image: &Image) -> Verdict {
        let (descriptor, mut hasher) = (&state.descriptor, FxHasher::default());
        image.pairs_in(&descriptor.span).for_each(|pair| pair.hash(&mut hasher));
        let own = (descriptor.clone(), hasher.finish());
        let first = self.images.entry((descriptor.id, state.applied_index)).or_insert_with(|| own.clone());
        require!(
            *first == own,
            "range {} differs at index {} from what a replica held there before: {descriptor:?} with {:?}",
            descriptor.id,
            state.applied_index,
            image.keys_in(&descriptor.span)
        );
        Ok(())
    }

    /// Returns whether the descriptor is news.
    pub(super) fn learn(&mut self, descriptor: &Arc<Descriptor>, mut note: impl FnMut(Event)) -> bool {
        let before = self.newest.get(&descriptor.id);
        match before {
            Some(before) if before.epoch() >= descriptor.epoch() => return false,
            None => note(Event::Split),
            Some(before) if !before.is_frozen() && descriptor.is_frozen() => note(Event::Freeze),
            Some(before) if before.is_frozen() && !descriptor.is_frozen() => note(Event::Rollback),
            Some(_) if descriptor.is_swapping() => note(Event::JointConsensus),
            Some(_) => {}
        }
        tracing::trace!(?descriptor, "changed");
        self.newest.insert(descriptor.id, descriptor.clone());
        true
    }

    pub(super) fn tile(&mut self, mut note: impl FnMut(Event)) -> Verdict {
        let mut live: Vec<_> = self.live().cloned().collect();
        for frozen in live.iter().filter(|range| range.is_frozen()) {
            if live.iter().any(|other| other.has_absorbed(frozen)) {
                note(Event::Merge);
                self.absorbed.insert((frozen.id, frozen.epoch()));
            }
        }
        live.retain(|range| !self.is_absorbed(range));
        live.sort_by_key(|range| range.span.start.clone());
        let starts = live.iter().map(|range| &range.span.start).chain([&self.key_space.end]);
        let ends = [&self.key_space.start].into_iter().chain(live.iter().map(|range| &range.span.end));
        require!(starts.eq(ends), "the ranges do not tile the key space: {live:?}");
        Ok(())
    }

    pub(super) fn may_cut(&self, range: RangeId, last: u64, flushed: &Image) -> Verdict {
        let is_safe = match flushed.states.get(&range) {
            Some(state) => last <= state.applied_index,
            // The cut may have queued behind the merge that dropped the state.
            None => self.newest(range).is_some_and(|range| self.is_absorbed(range)),
        };
        require!(is_safe, "range {range} cuts its log up to {last}, past what is flushed");
        Ok(())
    }
}
