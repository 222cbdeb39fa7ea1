//! How fast and how reliable a cluster's surroundings are.

use std::ops::RangeInclusive;
use std::time::Duration;

use fastrand::Rng;

/// How long one step takes.
#[derive(Clone, Debug)]
pub(crate) struct Delay {
    pub usual_ms: RangeInclusive<u64>,
    pub stall_chance: f64,
    pub longest_stall_ms: u64,
}

impl Delay {
    pub fn steady(usual_ms: RangeInclusive<u64>) -> Self {
        Self { usual_ms, stall_chance: 0.0, longest_stall_ms: 0 }
    }

    pub fn draw(&self, rng: &mut Rng) -> Duration {
        let stalls = rng.f64() < self.stall_chance;
        Duration::from_millis(rng.u64(if stalls { 0..=self.longest_stall_ms } else { self.usual_ms.clone() }))
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Conditions {
    /// Drawn for each message, so messages overtake each other.
    pub latency: Delay,
    pub loss_chance: f64,
    /// That a message arrives again, up to seconds later.
    pub repeat_chance: f64,
    pub log_write: Delay,
    pub data_write: Delay,
    /// Data that nothing waits for is written at the next tick, as by a server with little load.
    pub puts_off_data: bool,
    /// That the data is flushed unasked, in each step of a node.
    pub flush_chance: f64,
    /// Between two disk calls of a job.
    pub job_step: Delay,
    /// Between two rounds of a store, during which inputs pile up.
    pub round: Delay,
    pub transfer_step: Delay,
    /// That a follower sends a snapshot in its leader's place.
    pub stand_in_chance: f64,
    /// That a snapshot outlives a break in its transfer.
    pub resume_chance: f64,
    /// After which a silent node counts as down.
    pub silence: Duration,
}

impl Default for Conditions {
    /// Quick, and nothing goes wrong.
    fn default() -> Self {
        Self {
            latency: Delay::steady(1..=1),
            loss_chance: 0.0,
            repeat_chance: 0.0,
            log_write: Delay::steady(1..=3),
            data_write: Delay::steady(1..=3),
            puts_off_data: false,
            flush_chance: 0.0,
            job_step: Delay::steady(1..=4),
            round: Delay::steady(0..=0),
            transfer_step: Delay::steady(1..=20),
            stand_in_chance: 0.0,
            resume_chance: 0.0,
            silence: Duration::ZERO,
        }
    }
}
