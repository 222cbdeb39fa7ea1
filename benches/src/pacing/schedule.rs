//! Evenly spaced instants, numbered from zero.

use std::ops::Range;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::sync::Notify;
use tokio::time::Instant;

/// At high rates, everything that falls due within this is handed out in one go.
const SHORTEST_SLEEP: Duration = Duration::from_micros(100);
const NANOS_PER_SECOND: u128 = 1_000_000_000;

pub struct Schedule {
    pace: Pace,
    handed_out: u64,
    /// The timekeeper ends when this is dropped.
    alarm: Arc<Notify>,
}

#[derive(Clone, Copy)]
struct Pace {
    start: Instant,
    per_second: u32,
}

impl Pace {
    fn instant_of(self, number: u64) -> Instant {
        self.start + Duration::from_secs(number) / self.per_second
    }

    fn count_before(self, instant: Instant) -> u64 {
        ((instant - self.start).as_nanos() * u128::from(self.per_second)).div_ceil(NANOS_PER_SECOND) as u64
    }
}

impl Schedule {
    /// A thread keeps time, because the runtime's timers would add up to a millisecond to each latency.
    pub fn new(start: Instant, per_second: u32) -> Result<Self> {
        let (pace, alarm) = (Pace { start, per_second }, Arc::new(Notify::new()));
        let listener = Arc::downgrade(&alarm);
        let keep_time = move || {
            loop {
                let now = Instant::now();
                let Some(alarm) = listener.upgrade() else { return };
                alarm.notify_one();
                thread::sleep((pace.instant_of(pace.count_before(now)) - now).max(SHORTEST_SLEEP));
            }
        };
        thread::Builder::new().name("schedule".into()).spawn(keep_time).context("cannot start a thread")?;
        Ok(Self { pace, handed_out: 0, alarm })
    }

    pub fn instant_of(&self, number: u64) -> Instant {
        self.pace.instant_of(number)
    }

    pub fn count_before(&self, instant: Instant) -> u64 {
        self.pace.count_before(instant)
    }

    /// Returns when something may have fallen due.
    pub async fn tick(&self) {
        self.alarm.notified().await;
    }

    /// The numbers that fell due before `instant`. Each is handed out once.
    pub fn take_before(&mut self, instant: Instant) -> Range<u64> {
        let first = self.handed_out;
        self.handed_out = first.max(self.count_before(instant));
        first..self.handed_out
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_number_is_handed_out_once_and_the_pace_does_not_drift() {
        let start = Instant::now();
        let mut schedule = Schedule::new(start, 300_000).unwrap();
        let taken =
            [0, 1, 1, 0, 1000].map(|millis| schedule.take_before(start + Duration::from_millis(millis)));
        assert_eq!(taken, [0..0, 0..300, 300..300, 300..300, 300..300_000]);
        assert_eq!(schedule.instant_of(300_000 * 3600) - start, Duration::from_secs(3600));
    }
}
