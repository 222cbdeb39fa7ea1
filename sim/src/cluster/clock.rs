//! A node's monotonic clock, which has an origin and a rate of its own.

use flotilla_raftstore::Time;

#[derive(Clone, Copy)]
pub(crate) struct Clock {
    /// The true time when the rate was last set, and the reading then.
    since: (Time, Time),
    percent: u32,
}

impl Clock {
    /// A lease of 700 ms on the slowest must end within an embargo of 900 ms on the fastest.
    pub const RATES: std::ops::RangeInclusive<u32> = 88..=113;

    pub fn read(&self, now: Time) -> Time {
        self.since.1 + (now - self.since.0) * self.percent / 100
    }

    /// The true time that it takes to count `duration`.
    pub fn time_to_count(&self, duration: Time) -> Time {
        duration * 100 / self.percent
    }

    pub fn set_rate(&mut self, percent: u32, now: Time) {
        *self = Self { since: (now, self.read(now)), percent };
    }

    /// As when the machine boots.
    pub fn restart_at(&mut self, reading: Time, now: Time) {
        self.since = (now, reading);
    }
}

impl Default for Clock {
    fn default() -> Self {
        Self { since: Default::default(), percent: 100 }
    }
}
