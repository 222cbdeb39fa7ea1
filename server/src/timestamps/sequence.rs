//! The arithmetic of timestamps: Unix milliseconds in the high bits, and a counter in the low ones.
//!
//! # Invariants
//! 1. Each timestamp is above the last, and its milliseconds are below the ceiling.
//! 2. A batch lies within one millisecond, as clients count down from its last timestamp.
//! 3. The milliseconds never stand still, since locks expire by them. While they are ahead of the wall
//!    clock they go on at half speed, so that it catches up.

use std::time::Duration;

use flotilla_proto::timestamp::LOGICAL_BITS;

/// How far ahead the ceiling is put. The next leader starts there, so timestamps may jump by this much.
const WINDOW_MILLIS: u64 = 2000;
/// In the year 2527. A clock beyond it is taken to show this, which leaves the sums room.
const LAST_MILLIS: u64 = 1 << 44;

/// A reading of both of the node's clocks.
#[derive(Clone, Copy)]
pub(super) struct Now {
    pub wall_millis: u64,
    pub steady: Duration,
}

pub(super) struct Sequence {
    last: u64,
    /// In milliseconds. It is stored in the system range.
    pub ceiling: u64,
    /// The milliseconds as they stood when the wall clock was last followed.
    anchor: Now,
}

impl Sequence {
    /// Goes on above everything that the stored ceiling has allowed.
    pub fn above(ceiling: u64, now: Now) -> Self {
        Self { last: ceiling << LOGICAL_BITS, ceiling, anchor: Now { wall_millis: ceiling, ..now } }
    }

    /// Returns the last of `count` timestamps, or `None` if the ceiling has to be raised first.
    pub fn take(&mut self, count: u32, now: Now) -> Option<u64> {
        let first = (self.last + 1).max(self.millis(now) << LOGICAL_BITS);
        let mut last = first + u64::from(count) - 1;
        if last >> LOGICAL_BITS != first >> LOGICAL_BITS {
            last = (last >> LOGICAL_BITS << LOGICAL_BITS) + u64::from(count) - 1;
        }
        (last >> LOGICAL_BITS < self.ceiling).then(|| {
            self.last = last;
            last
        })
    }

    /// The ceiling to store next, once half the window is used up.
    pub fn wanted_ceiling(&mut self, now: Now) -> Option<u64> {
        let reached = self.millis(now).max(self.last >> LOGICAL_BITS);
        (reached + WINDOW_MILLIS / 2 >= self.ceiling).then_some(reached + WINDOW_MILLIS)
    }

    fn millis(&mut self, now: Now) -> u64 {
        let passed = now.steady.saturating_sub(self.anchor.steady).as_millis() as u64;
        let (paced, wall_millis) = (self.anchor.wall_millis + passed / 2, now.wall_millis.min(LAST_MILLIS));
        if wall_millis > paced {
            self.anchor = Now { wall_millis, ..now };
        }
        paced.max(wall_millis)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: u64 = 1_800_000_000_000;
    const HOUR: u64 = 3_600_000;

    fn at(wall_millis: u64, steady_millis: u64) -> Now {
        Now { wall_millis, steady: Duration::from_millis(steady_millis) }
    }

    /// Raises the ceiling when it has to.
    fn take(sequence: &mut Sequence, count: u32, now: Now) -> u64 {
        sequence.take(count, now).unwrap_or_else(|| {
            sequence.ceiling = sequence.wanted_ceiling(now).expect("a sequence that is stuck asks for room");
            sequence.take(count, now).expect("a raised ceiling gives room")
        })
    }

    #[test]
    fn nothing_is_issued_until_the_ceiling_is_raised() {
        let mut sequence = Sequence::above(START, at(START - 5, 0));
        assert_eq!(sequence.take(1, at(START - 5, 0)), None);
        assert_eq!(take(&mut sequence, 1, at(START + 7, 12)), (START + 7) << LOGICAL_BITS);
        assert_eq!(sequence.take(1, at(START + 7 + WINDOW_MILLIS, 2012)), None);
    }

    #[test]
    fn after_a_step_back_time_goes_on_until_the_clock_has_caught_up() {
        let mut sequence = Sequence::above(0, at(START, 0));
        take(&mut sequence, 1, at(START, 0));
        let mut millis_after =
            |passed| take(&mut sequence, 1, at(START - HOUR + passed, passed)) >> LOGICAL_BITS;
        assert_eq!(millis_after(0), START);
        assert_eq!(millis_after(6000), START + 3000);
        assert_eq!(millis_after(3 * HOUR), START + 2 * HOUR);
    }

    #[test]
    fn batches_rise_whatever_the_clocks_and_leaders_do() {
        let mut random = fastrand::Rng::with_seed(7);
        let (mut now, mut previous) = (at(START, 0), 0);
        let mut sequence = Sequence::above(0, now);
        for round in 0..100_000 {
            match random.u32(..200) {
                0 if round > 90_000 => now.wall_millis = *random.choice(&[0, u64::MAX]).unwrap(),
                1 => now.wall_millis = START - HOUR + random.u64(..2 * HOUR),
                2 => sequence = Sequence::above(sequence.ceiling, now),
                3..10 => now.steady += Duration::from_millis(random.u64(..3000)),
                _ => {}
            }
            let count = random.u32(1..=super::super::MAX_BATCH);
            let last = take(&mut sequence, count, now);
            let first = last + 1 - u64::from(count);
            assert!(first > previous && last >> LOGICAL_BITS < sequence.ceiling);
            assert_eq!(first >> LOGICAL_BITS, last >> LOGICAL_BITS);
            previous = last;
        }
    }
}
