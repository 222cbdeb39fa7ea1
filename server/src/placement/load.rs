//! Estimates each range's request rate, and where its load divides, from a sample of requests.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use bytes::Bytes;
use flotilla_proto::RangeId;
use parking_lot::Mutex;

const ONE_IN: u64 = 32;
const KEYS_KEPT: usize = 64;
/// A range splits for load only after this long above the threshold.
const SUSTAINED: Duration = Duration::from_secs(10);
/// A range counts as busy for this long after it served a tenth of the threshold.
const BUSY_FOR: Duration = Duration::from_secs(30);
/// Stands in for the threshold when splitting by load is off.
const BUSY_RATE: f64 = 1000.0;

/// Holds only ranges that have had requests lately.
#[derive(Default)]
pub(crate) struct LoadMeter(Mutex<HashMap<RangeId, Load>>);

#[derive(Default)]
struct Load {
    /// Since the last reading.
    sampled: u64,
    keys: Vec<Bytes>,
    hot_since: Option<Instant>,
    busy_at: Option<Instant>,
}

impl LoadMeter {
    pub fn note(&self, range: RangeId, stored_key: &[u8]) {
        if fastrand::u64(..ONE_IN) == 0 {
            self.sample(range, stored_key);
        }
    }

    fn sample(&self, range: RangeId, stored_key: &[u8]) {
        let mut ranges = self.0.lock();
        let load = ranges.entry(range).or_default();
        load.sampled += 1;
        match fastrand::usize(..load.sampled as usize) {
            _ if load.keys.len() < KEYS_KEPT => load.keys.push(Bytes::copy_from_slice(stored_key)),
            slot if slot < KEYS_KEPT => load.keys[slot] = Bytes::copy_from_slice(stored_key),
            _ => {}
        }
    }

    /// Closes a period. Returns the ranges that should split for load, and the keys to do it at.
    pub(super) fn read(&self, period: Duration, threshold: u64, now: Instant) -> Vec<(RangeId, Bytes)> {
        let (mut ranges, mut splits) = (self.0.lock(), Vec::new());
        ranges.retain(|range, load| {
            let rate = (std::mem::take(&mut load.sampled) * ONE_IN) as f64 / period.as_secs_f64();
            let (keys, is_hot) = (std::mem::take(&mut load.keys), threshold > 0 && rate >= threshold as f64);
            load.hot_since = is_hot.then(|| load.hot_since.unwrap_or(now));
            if load.hot_since.take_if(|since| now - *since >= SUSTAINED).is_some() {
                splits.extend(dividing_key(keys).map(|key| (*range, key)));
            }
            if rate > 0.0 && rate >= if threshold > 0 { threshold as f64 / 10.0 } else { BUSY_RATE } {
                load.busy_at = Some(now);
            }
            load.busy_at.is_some_and(|at| now - at < BUSY_FOR)
        });
        splits
    }

    pub(super) fn is_busy(&self, range: RangeId) -> bool {
        self.0.lock().get(&range).is_some_and(|load| load.busy_at.is_some())
    }
}

/// `None` if no key leaves a quarter of the load on each side, as when one key has most of it.
fn dividing_key(mut keys: Vec<Bytes>) -> Option<Bytes> {
    keys.sort_unstable();
    let (count, middle) = (keys.len(), keys.len() / 2);
    let changes = (count.div_ceil(4)..=count * 3 / 4)
        .filter(|at| (1..count).contains(at) && keys[*at - 1] != keys[*at]);
    changes.min_by_key(|at| at.abs_diff(middle)).map(|at| keys[at].clone())
}

#[cfg(test)]
mod tests {
    use super::*;

    const RANGE: RangeId = RangeId(7);
    const SECOND: Duration = Duration::from_secs(1);

    /// The seconds in which a split is asked for, when each second's requests go round `keys` keys.
    fn splits(keys: u8, is_loaded: impl Fn(u32) -> bool) -> Vec<(u32, Bytes)> {
        let (meter, start) = (LoadMeter::default(), Instant::now());
        let second = |second: u32| {
            (0..60).filter(|_| is_loaded(second)).for_each(|request| meter.sample(RANGE, &[request % keys]));
            meter.read(SECOND, 1000, start + SECOND * second).pop().map(|(_, key)| (second, key))
        };
        (0..15).filter_map(second).collect()
    }

    #[test]
    fn only_sustained_load_that_can_be_divided_splits() {
        assert_eq!(splits(10, |_| true), [(10, Bytes::from(vec![5]))]);
        assert_eq!(splits(10, |second| second != 7), []);
        assert_eq!(splits(1, |_| true), []);
    }

    #[test]
    fn a_range_stays_busy_for_a_while_and_is_then_forgotten() {
        let (meter, start) = (LoadMeter::default(), Instant::now());
        (0..10).for_each(|_| meter.sample(RANGE, b"key"));
        let is_busy_at = |second| (meter.read(SECOND, 1000, start + SECOND * second), meter.is_busy(RANGE)).1;
        assert_eq!([0, 29, 30].map(is_busy_at), [true, true, false]);
        assert!(meter.0.lock().is_empty());
    }
}
