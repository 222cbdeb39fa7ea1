//! Numbers the keys that a run adds, and knows up to where there is no gap among them.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

pub struct Inserts {
    existing: AtomicU64,
    numbers: Mutex<Numbers>,
}

/// The two sets together are never larger than the most inserts that were in flight at once.
#[derive(Default)]
struct Numbers {
    unused_from: u64,
    in_flight: BTreeSet<u64>,
    /// Handed out again, so that a failure leaves no lasting gap.
    failed: BTreeSet<u64>,
}

impl Inserts {
    pub fn after(loaded: u64) -> Self {
        Self {
            existing: loaded.into(),
            numbers: Mutex::new(Numbers { unused_from: loaded, ..Numbers::default() }),
        }
    }

    /// Every key number below this was loaded, or its insert was acknowledged.
    pub fn existing(&self) -> u64 {
        self.existing.load(Ordering::Acquire)
    }

    pub fn begin(&self) -> u64 {
        let mut numbers = self.numbers.lock();
        let number = numbers.failed.pop_first().unwrap_or(numbers.unused_from);
        numbers.unused_from = numbers.unused_from.max(number + 1);
        numbers.in_flight.insert(number);
        number
    }

    pub fn end(&self, number: u64, acknowledged: bool) {
        let mut numbers = self.numbers.lock();
        numbers.in_flight.remove(&number);
        if !acknowledged {
            numbers.failed.insert(number);
        }
        let first_gap = numbers.in_flight.first().into_iter().chain(numbers.failed.first()).min();
        self.existing.store(*first_gap.unwrap_or(&numbers.unused_from), Ordering::Release);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_exist_only_up_to_the_first_gap_and_a_failure_is_made_good() {
        let inserts = Inserts::after(10);
        assert_eq!([(); 3].map(|()| inserts.begin()), [10, 11, 12]);
        inserts.end(12, true);
        assert_eq!(inserts.existing(), 10);
        inserts.end(11, false);
        inserts.end(10, true);
        assert_eq!([inserts.existing(), inserts.begin(), inserts.begin()], [11, 11, 13]);
        inserts.end(11, true);
        assert_eq!(inserts.existing(), 13);
    }
}
