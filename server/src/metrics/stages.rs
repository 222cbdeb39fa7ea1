//! The stages that a request may wait in. Each is timed once a round, not once a request.

use std::collections::VecDeque;
use std::time::Duration;

use flotilla_raftstore::Time;
use parking_lot::Mutex;
use prometheus::{Histogram, HistogramOpts, Registry};

use super::add;
use crate::driver;

/// A wait of this length is remembered, to explain the slow requests that it causes.
const STALL: Duration = Duration::from_millis(50);
const STALLS_KEPT: usize = 64;

pub(crate) struct Stages {
    pub admission: Stage,
    pub gather: Stage,
    pub log_sync: Stage,
    pub commit: Stage,
    pub apply: Stage,
    pub election: Stage,
    pub tick_delay: Stage,
}

pub(crate) struct Stage {
    seconds: Histogram,
    /// When each began and ended.
    stalls: Mutex<VecDeque<(Time, Time)>>,
}

impl Stages {
    pub(super) fn new(registry: &Registry) -> prometheus::Result<Self> {
        let stage = |name: &str, help: &str| -> prometheus::Result<Stage> {
            let options =
                HistogramOpts::new(name, help).buckets(prometheus::exponential_buckets(50e-6, 2.0, 18)?);
            Ok(Stage { seconds: add(registry, Histogram::with_opts(options))?, stalls: Mutex::default() })
        };
        Ok(Self {
            admission: stage("flotilla_admission_seconds", "Time that a timed request waited for memory.")?,
            gather: stage(
                "flotilla_gather_seconds",
                "Time that the first write of a round waited for the round.",
            )?,
            log_sync: stage(
                "flotilla_log_sync_seconds",
                "Time to write and sync one batch of the shared log.",
            )?,
            commit: stage(
                "flotilla_commit_seconds",
                "Time from a leader's append until a majority had synced it.",
            )?,
            apply: stage(
                "flotilla_apply_seconds",
                "Time to write one batch of committed entries to RocksDB.",
            )?,
            election: stage(
                "flotilla_election_wait_seconds",
                "Time that a request was held for want of a leader.",
            )?,
            tick_delay: stage("flotilla_tick_delay_seconds", "How late the store's ticks came.")?,
        })
    }
}

impl Stage {
    /// For a wait that has just ended.
    pub fn observe(&self, took: Duration) {
        self.seconds.observe(took.as_secs_f64());
        self.remember(took);
    }

    fn remember(&self, took: Duration) {
        if took >= STALL {
            let (mut stalls, now) = (self.stalls.lock(), driver::now());
            if stalls.len() == STALLS_KEPT {
                stalls.pop_front();
            }
            stalls.push_back((now.saturating_sub(took), now));
        }
    }

    pub fn time<T>(&self, work: impl FnOnce() -> T) -> T {
        timed(work, |took| self.observe(took))
    }

    /// For a chore that is not the stage's work, but holds it up.
    pub fn note_stall<T>(&self, chore: impl FnOnce() -> T) -> T {
        timed(chore, |took| self.remember(took))
    }

    /// The most of a stretch of time that one stall has covered.
    pub(super) fn longest_stall(&self, from: Time, until: Time) -> Duration {
        let overlap = |(began, ended): &(Time, Time)| until.min(*ended).saturating_sub(from.max(*began));
        self.stalls.lock().iter().map(overlap).max().unwrap_or_default()
    }
}

fn timed<T>(work: impl FnOnce() -> T, report: impl FnOnce(Duration)) -> T {
    let began = driver::now();
    let outcome = work();
    report(driver::now() - began);
    outcome
}
