//! Where a range's locks are, so that finding them does not mean reading all its data each time.
//!
//! It is built by one scan when it is first needed, and from then on kept by the leader's writes.
//!
//! # Invariants
//! 1. A complete index lists every lock whose write has been answered. It may list some that are gone.
//! 2. Writes are tracked from before the scan's permit is asked for, so none falls between the two.

use std::collections::BTreeSet;
use std::ops::{ControlFlow, RangeInclusive};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use flotilla_txn::LockEntry;
use parking_lot::Mutex;

/// For all ranges together. An index that would pass it is dropped.
const BUDGET_BYTES: usize = 32 << 20;
const ENTRY_OVERHEAD_BYTES: usize = 96;

pub(super) type IndexedBytes = Arc<AtomicUsize>;

pub(super) struct LockIndex {
    tracked: Mutex<Option<Tracked>>,
    all_bytes: IndexedBytes,
    /// Held from [`Self::begin`] until the scan ends.
    pub building: Arc<tokio::sync::Mutex<()>>,
}

struct Tracked {
    entries: BTreeSet<LockEntry>,
    is_complete: bool,
    all_bytes: IndexedBytes,
}

fn cost(entry: &LockEntry) -> usize {
    entry.head_key.len() + ENTRY_OVERHEAD_BYTES
}

impl Drop for Tracked {
    fn drop(&mut self) {
        self.all_bytes.fetch_sub(self.entries.iter().map(cost).sum(), Ordering::Relaxed);
    }
}

impl LockIndex {
    pub fn new(all_bytes: IndexedBytes) -> Self {
        Self { tracked: Mutex::default(), all_bytes, building: Arc::default() }
    }

    pub fn is_complete(&self) -> bool {
        self.tracked.lock().as_ref().is_some_and(|tracked| tracked.is_complete)
    }

    pub fn begin(&self) {
        let all_bytes = self.all_bytes.clone();
        *self.tracked.lock() = Some(Tracked { entries: BTreeSet::new(), is_complete: false, all_bytes });
    }

    pub fn complete(&self) {
        if let Some(tracked) = &mut *self.tracked.lock() {
            tracked.is_complete = true;
        }
    }

    /// Breaks if there is no index, or now no longer.
    pub fn update(&self, locked: &[LockEntry], unlocked: &[LockEntry]) -> ControlFlow<()> {
        let mut tracked = self.tracked.lock();
        let Some(Tracked { entries, .. }) = &mut *tracked else { return ControlFlow::Break(()) };
        let freed = unlocked.iter().filter(|entry| entries.remove(*entry)).map(cost).sum();
        let added: usize = locked.iter().filter(|entry| entries.insert((*entry).clone())).map(cost).sum();
        self.all_bytes.fetch_sub(freed, Ordering::Relaxed);
        if self.all_bytes.fetch_add(added, Ordering::Relaxed) + added > BUDGET_BYTES && added > 0 {
            *tracked = None;
            return ControlFlow::Break(());
        }
        ControlFlow::Continue(())
    }

    /// The locks with these start timestamps. `None` unless the index is complete.
    pub fn find(&self, started: &[RangeInclusive<u64>]) -> Option<Vec<LockEntry>> {
        let tracked = self.tracked.lock();
        let entries = &tracked.as_ref().filter(|tracked| tracked.is_complete)?.entries;
        let mut found = Vec::new();
        for started in started {
            let from = entries.range(LockEntry { start_ts: *started.start(), head_key: Bytes::new() }..);
            found.extend(from.take_while(|entry| started.contains(&entry.start_ts)).cloned());
        }
        Some(found)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(start_ts: u64, key_bytes: usize) -> LockEntry {
        LockEntry { start_ts, head_key: vec![7; key_bytes].into() }
    }

    #[test]
    fn an_index_answers_once_complete_and_gives_its_memory_back_when_it_outgrows_the_budget() {
        let index = LockIndex::new(IndexedBytes::default());
        index.begin();
        assert!(index.update(&[entry(1, 1), entry(2, 1), entry(2, 2), entry(3, 1)], &[]).is_continue());
        assert_eq!(index.find(&[2..=2]), None);
        index.complete();
        assert!(index.update(&[], &[entry(2, 1), entry(9, 1)]).is_continue());
        assert_eq!(index.find(&[2..=2, 3..=9]), Some(vec![entry(2, 2), entry(3, 1)]));
        assert!(index.update(&[entry(4, BUDGET_BYTES)], &[]).is_break());
        assert_eq!((index.find(&[0..=9]), index.all_bytes.load(Ordering::Relaxed)), (None, 0));
    }
}
