//! Which of a run's own writes a read may still return.
//!
//! # Invariants
//! 1. A write is outdated only when it was acknowledged before another write to its key began, and that
//!    one was acknowledged too. Writes that overlap may take effect in either order.
//! 2. A write that failed may take effect at any later time, and so is never outdated.
//! 3. There is one record for each key that was written, and one for each write in flight. To stay
//!    within that, some outdated writes are let pass, but no valid one is ever refused.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// Stands for every value from before the run. The run's own writes count on from it.
pub const BEFORE_THE_RUN: u64 = 0;

#[derive(Default)]
pub struct History {
    last_sequence: u64,
    /// Keys and sequence numbers.
    in_flight: BTreeSet<(u64, u64)>,
    keys: BTreeMap<u64, Allowed>,
}

pub struct Write {
    key: u64,
    pub sequence: u64,
    /// Every write to the key with a lower sequence number had ended when this one began.
    oldest_rival: u64,
}

/// The sequence numbers that a read of one key may return.
#[derive(Clone, Default)]
pub struct Allowed {
    from: u64,
    /// Covers the writes that failed.
    in_doubt: Range<u64>,
}

impl Allowed {
    pub fn own_writes() -> Self {
        Self { from: BEFORE_THE_RUN + 1, ..Self::default() }
    }

    pub fn contains(&self, sequence: u64) -> bool {
        sequence >= self.from || self.in_doubt.contains(&sequence)
    }

    pub fn has_acknowledged_write(&self) -> bool {
        self.from > BEFORE_THE_RUN
    }
}

impl History {
    pub fn acknowledged_keys(&self) -> Vec<u64> {
        self.keys.keys().copied().filter(|key| self.allowed(*key).has_acknowledged_write()).collect()
    }
    /// To be called before the write is sent.
    pub fn begin(&mut self, key: u64) -> Write {
        self.last_sequence += 1;
        let sequence = self.last_sequence;
        let oldest_rival =
            self.in_flight.range((key, 0)..(key, sequence)).next().map_or(sequence, |rival| rival.1);
        self.in_flight.insert((key, sequence));
        Write { key, sequence, oldest_rival }
    }

    pub fn end(&mut self, Write { key, sequence, oldest_rival }: Write, acknowledged: bool) {
        self.in_flight.remove(&(key, sequence));
        let Allowed { from, in_doubt } = self.keys.entry(key).or_default();
        if acknowledged {
            *from = oldest_rival.max(*from);
        } else if Range::is_empty(in_doubt) {
            *in_doubt = sequence..sequence + 1;
        } else {
            *in_doubt = in_doubt.start.min(sequence)..in_doubt.end.max(sequence + 1);
        }
    }

    /// To be called before the read is sent.
    pub fn allowed(&self, key: u64) -> Allowed {
        self.keys.get(&key).cloned().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: u64 = 5;

    fn allowed(history: &History) -> Vec<u64> {
        (0..=history.last_sequence).filter(|sequence| history.allowed(KEY).contains(*sequence)).collect()
    }

    fn write(history: &mut History, acknowledged: bool) {
        let write = history.begin(KEY);
        history.end(write, acknowledged);
    }

    #[test]
    fn only_an_acknowledged_write_outdates_those_before_it() {
        let mut history = History::default();
        let first = history.begin(KEY);
        assert_eq!(allowed(&history), [0, 1]);
        history.end(first, true);
        assert_eq!(allowed(&history), [1]);
        write(&mut history, false);
        assert_eq!(allowed(&history), [1, 2]);
    }

    #[test]
    fn overlapping_writes_may_take_effect_in_either_order() {
        let mut history = History::default();
        let (_on_another_key, first, second) =
            (history.begin(KEY - 1), history.begin(KEY), history.begin(KEY));
        history.end(first, true);
        history.end(second, true);
        assert_eq!(allowed(&history), [2, 3]);
        write(&mut history, true);
        assert_eq!(allowed(&history), [4]);
    }

    #[test]
    fn a_failed_write_may_surface_at_any_time_and_blinds_nothing_after_it() {
        let mut history = History::default();
        [true, false, true, true].into_iter().for_each(|acknowledged| write(&mut history, acknowledged));
        assert_eq!(allowed(&history), [2, 4]);
    }
}
