//! Keeps a commit timestamp that a leader picks from changing what a read has seen.
//!
//! # Invariants
//! 1. `max_ts` is at or above the version of every read that has begun on this node.
//! 2. A write picks its timestamp above `max_ts`, and in the same step lists its keys here. They stay
//!    listed until any new read permit would show the write, or it can no longer happen.
//! 3. A read waits for the listed writes that it could see, and asks for its permit only afterwards.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use flotilla_proto::RangeId;
use parking_lot::Mutex;
use tokio::sync::Notify;

#[derive(Default)]
pub(super) struct Promises {
    state: Mutex<State>,
    settled: Notify,
}

#[derive(Default)]
struct State {
    max_ts: u64,
    made: u64,
    /// By range, user's key and promise. Each write commits above the timestamp given.
    open: BTreeMap<(RangeId, Bytes, u64), u64>,
}

/// The keys that a read looks at.
#[derive(Clone, Copy)]
pub(super) enum Reach<'a> {
    Keys(&'a [Bytes]),
    /// An empty end is no bound.
    Between(&'a Bytes, &'a Bytes),
}

/// Lists a write until it is dropped.
pub(super) struct Promise {
    promises: Arc<Promises>,
    entries: Vec<(RangeId, Bytes, u64)>,
    pub max_ts: u64,
}

impl Promises {
    pub fn note_read(&self, version: u64) {
        let mut state = self.state.lock();
        state.max_ts = state.max_ts.max(version);
    }

    /// The write commits above both `max_ts` and `floor`.
    pub fn make<'k>(
        self: &Arc<Self>,
        range: RangeId,
        keys: impl Iterator<Item = &'k Bytes>,
        floor: u64,
    ) -> Promise {
        let mut state = self.state.lock();
        state.made += 1;
        let (max_ts, entries) =
            (state.max_ts, Vec::from_iter(keys.map(|key| (range, key.clone(), state.made))));
        state.open.extend(entries.iter().map(|entry| (entry.clone(), max_ts.max(floor))));
        Promise { promises: self.clone(), entries, max_ts }
    }

    /// Notes the read, and returns whether it may go ahead.
    pub fn begin_read(&self, range: RangeId, reach: Reach<'_>, version: u64) -> bool {
        let mut state = self.state.lock();
        state.max_ts = state.max_ts.max(version);
        let is_clear = |start: &Bytes, end: (RangeId, Bytes, u64)| {
            let start = (range, start.clone(), 0);
            start >= end || state.open.range(start..end).all(|(_, floor)| *floor >= version)
        };
        match reach {
            _ if state.open.is_empty() => true,
            Reach::Keys(keys) => keys.iter().all(|key| is_clear(key, (range, key.clone(), u64::MAX))),
            Reach::Between(start, end) if end.is_empty() => {
                is_clear(start, (RangeId(range.0.saturating_add(1)), Bytes::new(), 0))
            }
            Reach::Between(start, end) => is_clear(start, (range, end.clone(), 0)),
        }
    }

    /// Writes listed from now on commit above the version, so this waits only for those listed already.
    pub async fn wait_to_read(&self, range: RangeId, reach: Reach<'_>, version: u64) {
        loop {
            let settled = self.settled.notified();
            if self.begin_read(range, reach, version) {
                return;
            }
            settled.await;
        }
    }
}

impl Drop for Promise {
    fn drop(&mut self) {
        let mut state = self.promises.state.lock();
        for entry in &self.entries {
            state.open.remove(entry);
        }
        drop(state);
        self.promises.settled.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RANGE: RangeId = RangeId(4);

    #[test]
    fn a_read_waits_only_for_writes_that_it_could_see() {
        let (promises, [all, k, l]) = (Arc::new(Promises::default()), ["", "k", "l"].map(Bytes::from));
        let key = std::slice::from_ref(&k);
        assert!(promises.begin_read(RANGE, Reach::Keys(key), 10));
        let promise = promises.make(RANGE, key.iter(), 5);
        assert_eq!(promise.max_ts, 10);
        assert!(promises.begin_read(RANGE, Reach::Keys(key), 10));
        assert!(promises.begin_read(RangeId(3), Reach::Between(&all, &all), 11));
        assert!(promises.begin_read(RangeId(u64::MAX), Reach::Between(&k, &all), 11));
        for clear in [Reach::Between(&all, &k), Reach::Between(&l, &all), Reach::Between(&l, &k)] {
            assert!(promises.begin_read(RANGE, clear, 11));
        }
        let blocked = [Reach::Keys(key), Reach::Between(&k, &l), Reach::Between(&all, &all)];
        assert!(!blocked.iter().any(|reach| promises.begin_read(RANGE, *reach, 11)));
        drop(promise);
        assert!(blocked.iter().all(|reach| promises.begin_read(RANGE, *reach, 11)));
    }
}
