//! A replica's log as raft-rs sees it, answered from memory alone.
//!
//! # Invariants
//! 1. The term of every entry is known, and so is that of the last entry dropped.
//! 2. Every entry that has not been applied is cached.
//! 3. Older entries are needed only by followers, who can wait. Asking for one leaves a [`Need`].

use std::cell::RefCell;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use flotilla_proto::ReplicaId;
use raft::eraftpb::{Entry, Snapshot};
use raft::{GetEntriesContext, RaftState, Storage, StorageError};

use crate::message::entry_size;
use crate::recovery::StoredReplica;

/// The index at which each term starts. The first pair is the last entry dropped.
#[derive(Clone, Debug)]
pub(crate) struct TermRuns(Vec<(u64, u64)>);

impl TermRuns {
    pub fn starting_at(index: u64, term: u64) -> Self {
        Self(vec![(index, term)])
    }

    /// Records the term of an entry that replaces everything from its index on.
    pub fn note(&mut self, index: u64, term: u64) {
        self.0.truncate(self.0.partition_point(|run| run.0 < index).max(1));
        if self.0.last().is_some_and(|run| run.1 != term) {
            self.0.push((index, term));
        }
    }

    pub fn at(&self, index: u64) -> Option<u64> {
        self.0.partition_point(|run| run.0 <= index).checked_sub(1).map(|run| self.0[run].1)
    }

    fn drop_before(&mut self, index: u64) {
        self.0.drain(..self.0.partition_point(|run| run.0 <= index).saturating_sub(1));
        self.0[0].0 = index;
    }
}

/// What raft-rs asked for and could not have.
pub(super) enum Need {
    EntriesFrom(u64),
    Snapshot(ReplicaId),
}

pub(super) struct ReplicaLog {
    terms: TermRuns,
    last_index: u64,
    /// An estimate for all entries kept, cached or not.
    bytes: u64,
    /// A suffix of the log.
    cache: VecDeque<Entry>,
    node_cached_bytes: Arc<AtomicUsize>,
    /// Entries just read from disk, present only while they are being sent.
    pub fetched: Vec<Entry>,
    needs: RefCell<Vec<Need>>,
    /// What the next `RawNode` built on this log starts from.
    pub initial_state: RaftState,
}

impl ReplicaLog {
    pub fn new(stored: &mut StoredReplica, node_cached_bytes: Arc<AtomicUsize>) -> Self {
        let cache = VecDeque::from(std::mem::take(&mut stored.unapplied));
        node_cached_bytes.fetch_add(cache.iter().map(entry_size).sum(), Ordering::Relaxed);
        Self {
            terms: stored.terms.clone(),
            last_index: stored.last_index,
            bytes: stored.record.log_bytes,
            cache,
            node_cached_bytes,
            fetched: Vec::new(),
            needs: RefCell::default(),
            initial_state: RaftState::default(),
        }
    }

    /// Moves the log out, leaving one that is fit only to be dropped.
    pub fn take(&mut self) -> Self {
        Self {
            terms: self.terms.clone(),
            cache: std::mem::take(&mut self.cache),
            node_cached_bytes: self.node_cached_bytes.clone(),
            fetched: Vec::new(),
            needs: RefCell::default(),
            initial_state: RaftState::default(),
            ..*self
        }
    }

    /// The index and term of the last entry dropped.
    pub fn compacted(&self) -> (u64, u64) {
        self.terms.0[0]
    }

    pub fn len(&self) -> u64 {
        self.last_index - self.compacted().0
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// An estimate that takes all entries to be of one size.
    pub fn bytes_after(&self, index: u64) -> u64 {
        let entries = self.last_index.saturating_sub(index).min(self.len());
        (u128::from(self.bytes) * u128::from(entries) / u128::from(self.len().max(1))) as u64
    }

    pub fn holds(&self, index: u64, term: u64) -> bool {
        index <= self.last_index && self.terms.at(index) == Some(term)
    }

    pub fn first_cached(&self) -> u64 {
        self.last_index + 1 - self.cache.len() as u64
    }

    pub fn append(&mut self, entries: &[Entry]) {
        let Some(first) = entries.first() else { return };
        while let Some(replaced) = self.cache.pop_back_if(|entry| entry.index >= first.index) {
            self.bytes = self.bytes.saturating_sub(replaced.data.len() as u64);
            self.node_cached_bytes.fetch_sub(entry_size(&replaced), Ordering::Relaxed);
        }
        for entry in entries {
            self.terms.note(entry.index, entry.term);
            self.bytes += entry.data.len() as u64;
            self.last_index = entry.index;
        }
        self.node_cached_bytes.fetch_add(entries.iter().map(entry_size).sum(), Ordering::Relaxed);
        self.cache.extend(entries.iter().cloned());
    }

    /// Forgets cached entries up to `index`, inclusive.
    pub fn evict(&mut self, index: u64) {
        let count = index.saturating_add(1).saturating_sub(self.first_cached()).min(self.cache.len() as u64);
        let freed = self.cache.drain(..count as usize).map(|entry| entry_size(&entry)).sum();
        self.node_cached_bytes.fetch_sub(freed, Ordering::Relaxed);
    }

    pub fn release_spare_memory(&mut self) {
        self.cache.shrink_to(2 * self.cache.len());
    }

    /// Drops the entries up to `index`, inclusive, keeping that entry's index and term.
    pub fn compact(&mut self, index: u64) {
        self.bytes = self.bytes_after(index);
        self.evict(index);
        self.terms.drop_before(index);
    }

    /// Drops every entry, and goes on as if the given one had been the last.
    pub fn restart_after(&mut self, index: u64, term: u64) {
        self.evict(u64::MAX);
        (self.terms, self.last_index, self.bytes) = (TermRuns::starting_at(index, term), index, 0);
    }

    pub fn take_needs(&mut self) -> Vec<Need> {
        self.needs.take()
    }
}

impl Drop for ReplicaLog {
    fn drop(&mut self) {
        self.evict(u64::MAX);
    }
}

/// At least one entry, and more while they fit.
fn take_bytes<'a>(entries: impl Iterator<Item = &'a Entry>, max_bytes: u64) -> Vec<Entry> {
    let mut taken = 0;
    let fits = |(position, entry): &(usize, &Entry)| {
        taken += entry.data.len() as u64;
        *position == 0 || taken <= max_bytes
    };
    entries.enumerate().take_while(fits).map(|(_, entry)| entry.clone()).collect()
}

impl Storage for ReplicaLog {
    fn initial_state(&self) -> raft::Result<RaftState> {
        Ok(self.initial_state.clone())
    }

    fn entries(
        &self,
        low: u64,
        high: u64,
        max_size: impl Into<Option<u64>>,
        _: GetEntriesContext,
    ) -> raft::Result<Vec<Entry>> {
        let (count, max_bytes) = ((high - low) as usize, max_size.into().unwrap_or(u64::MAX));
        if low <= self.compacted().0 {
            return Err(StorageError::Compacted.into());
        }
        if let Some(skipped) = low.checked_sub(self.first_cached()) {
            return Ok(take_bytes(self.cache.iter().skip(skipped as usize).take(count), max_bytes));
        }
        if let Ok(position) = self.fetched.binary_search_by_key(&low, |entry| entry.index) {
            return Ok(take_bytes(self.fetched[position..].iter().take(count), max_bytes));
        }
        self.needs.borrow_mut().push(Need::EntriesFrom(low));
        Err(StorageError::LogTemporarilyUnavailable.into())
    }

    fn term(&self, index: u64) -> raft::Result<u64> {
        if index > self.last_index {
            return Err(StorageError::Unavailable.into());
        }
        Ok(self.terms.at(index).ok_or(StorageError::Compacted)?)
    }

    fn first_index(&self) -> raft::Result<u64> {
        Ok(self.compacted().0 + 1)
    }

    fn last_index(&self) -> raft::Result<u64> {
        Ok(self.last_index)
    }

    /// Snapshots travel outside Raft, which goes on probing until the follower reports the result.
    fn snapshot(&self, _: u64, to: u64) -> raft::Result<Snapshot> {
        self.needs.borrow_mut().push(Need::Snapshot(ReplicaId(to)));
        Err(StorageError::SnapshotTemporarilyUnavailable.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn terms_follow_overwrites_and_compaction() {
        let mut terms = TermRuns::starting_at(1, 1);
        for (index, term) in [(2, 2), (3, 2), (4, 3), (5, 4), (4, 5), (5, 5)] {
            terms.note(index, term);
        }
        assert_eq!([0, 1, 3, 4, 5].map(|index| terms.at(index)), [None, Some(1), Some(2), Some(5), Some(5)]);
        terms.drop_before(3);
        assert_eq!([2, 3, 4].map(|index| terms.at(index)), [None, Some(2), Some(5)]);
    }
}
