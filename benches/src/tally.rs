//! Counts what all clients have done. A failure adds to neither throughput nor latency.
//!
//! An operation belongs to the moment at which it ended. One that ends in the warm-up is left out.
//! One that ends after the run is no part of the throughput, but its latency or its error counts, or
//! a stall at the end of a run would go unseen.

use std::fmt::Display;
use std::time::Duration;

use hdrhistogram::Histogram;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::report::{Latency, Report, Second, Totals};
use crate::workload::Kind;

const LONGEST_MICROS: u64 = 3600 * 1_000_000;
const SIGNIFICANT_DIGITS: u8 = 3;
const SECOND: Duration = Duration::from_secs(1);

/// Histograms under one lock stay in cache, where some for each of hundreds of clients would not.
pub struct Tally {
    start: Instant,
    end: Option<Instant>,
    state: Mutex<State>,
}

struct State {
    /// By [`Kind`], and last those of no known kind.
    kinds: [Counts; Kind::ALL.len() + 1],
    past_seconds: Vec<Second>,
    this_second: Counts,
    next_second: Instant,
    ended_late: u64,
    not_started: u64,
    warm_up_ops: u64,
    warm_up_errors: u64,
    first_error: Option<String>,
}

/// For live progress. The counts include the warm-up.
pub struct Glance {
    pub ops: u64,
    pub errors: u64,
    pub last_second: Option<Second>,
}

impl Tally {
    /// Measures from now until the report.
    pub fn new() -> Self {
        Self::with_bounds(Instant::now(), None)
    }

    pub fn between(start: Instant, end: Instant) -> Self {
        Self::with_bounds(start, Some(end))
    }

    fn with_bounds(start: Instant, end: Option<Instant>) -> Self {
        let state = State {
            kinds: std::array::from_fn(|_| Counts::new()),
            past_seconds: Vec::new(),
            this_second: Counts::new(),
            next_second: start + SECOND,
            ended_late: 0,
            not_started: 0,
            warm_up_ops: 0,
            warm_up_errors: 0,
            first_error: None,
        };
        Self { start, end, state: Mutex::new(state) }
    }

    pub fn record(&self, kind: Option<Kind>, outcome: &anyhow::Result<()>, began: Instant, ended: Instant) {
        match outcome {
            Ok(()) => self.succeeded(kind, 1, began, ended),
            Err(error) => self.failed(&mut self.state.lock(), kind, 1, error, ended),
        }
    }

    /// Records one request, which adds `ops` to the throughput.
    pub fn succeeded(&self, kind: Option<Kind>, ops: u64, began: Instant, ended: Instant) {
        let micros = u64::try_from((ended - began).as_micros()).unwrap_or(u64::MAX);
        let state = &mut *self.state.lock();
        if ended < self.start {
            state.warm_up_ops += ops;
            return;
        }
        let late = if self.end.is_some_and(|end| ended > end) { ops } else { 0 };
        state.ended_late += late;
        for counts in self.counts_at(state, kind, ended) {
            counts.ops += ops - late;
            counts.micros.saturating_record(micros);
        }
    }

    /// Records operations that were due and could not be started, as errors.
    pub fn not_started(&self, count: u64, cause: &dyn Display, now: Instant) {
        let state = &mut *self.state.lock();
        state.not_started += if now < self.start { 0 } else { count };
        self.failed(state, None, count, cause, now);
    }

    fn failed(&self, state: &mut State, kind: Option<Kind>, count: u64, cause: &dyn Display, now: Instant) {
        state.first_error.get_or_insert_with(|| format!("{cause:#}"));
        if now < self.start {
            state.warm_up_errors += count;
        } else {
            self.counts_at(state, kind, now).into_iter().for_each(|counts| counts.errors += count);
        }
    }

    fn counts_at<'a>(&self, state: &'a mut State, kind: Option<Kind>, now: Instant) -> [&'a mut Counts; 2] {
        self.advance(state, now);
        [&mut state.kinds[kind.map_or(Kind::ALL.len(), |kind| kind as usize)], &mut state.this_second]
    }

    /// The run's last second is never closed, so it takes whatever ends late.
    fn advance(&self, state: &mut State, now: Instant) {
        while state.next_second < now && self.end.is_none_or(|end| state.next_second < end) {
            state.past_seconds.push(state.this_second.as_second(state.past_seconds.len(), SECOND));
            state.this_second.reset();
            state.next_second += SECOND;
        }
    }

    pub fn glance(&self) -> Glance {
        let state = &mut *self.state.lock();
        self.advance(state, Instant::now());
        Glance {
            ops: state.warm_up_ops + state.kinds.iter().map(|counts| counts.ops).sum::<u64>(),
            errors: state.warm_up_errors + state.kinds.iter().map(|counts| counts.errors).sum::<u64>(),
            last_second: state.past_seconds.last().copied(),
        }
    }

    pub fn report(&self) -> Report {
        let (state, end) = (&mut *self.state.lock(), self.end.unwrap_or_else(Instant::now));
        self.advance(state, end);
        let (elapsed, mut all) = (end - self.start, Counts::new());
        state.kinds.iter().for_each(|counts| all.add(counts));
        let used_kinds = Kind::ALL.iter().zip(&state.kinds).filter(|(_, counts)| !counts.is_empty());
        let last_second =
            state.this_second.as_second(state.past_seconds.len(), end - (state.next_second - SECOND));
        Report {
            totals: all.as_totals(elapsed),
            seconds: elapsed.as_secs_f64(),
            first_error: state.first_error.clone(),
            not_started: state.not_started,
            ended_late: state.ended_late,
            warm_up_errors: state.warm_up_errors,
            operations: used_kinds.map(|(kind, counts)| (kind.name(), counts.as_totals(elapsed))).collect(),
            verification: None,
            config: None,
            timeline: state.past_seconds.iter().copied().chain([last_second]).collect(),
        }
    }
}

struct Counts {
    ops: u64,
    errors: u64,
    micros: Histogram<u64>,
}

impl Counts {
    fn new() -> Self {
        let micros =
            Histogram::new_with_max(LONGEST_MICROS, SIGNIFICANT_DIGITS).expect("the bounds are valid");
        Self { ops: 0, errors: 0, micros }
    }

    fn is_empty(&self) -> bool {
        self.errors == 0 && self.micros.is_empty()
    }

    fn reset(&mut self) {
        (self.ops, self.errors) = (0, 0);
        self.micros.reset();
    }

    fn add(&mut self, other: &Self) {
        self.ops += other.ops;
        self.errors += other.errors;
        self.micros.add(&other.micros).expect("the bounds are the same");
    }

    fn rate(&self, elapsed: Duration) -> f64 {
        if elapsed.is_zero() { 0.0 } else { self.ops as f64 / elapsed.as_secs_f64() }
    }

    fn millis_at(&self, quantile: f64) -> f64 {
        self.micros.value_at_quantile(quantile) as f64 / 1000.0
    }

    fn as_totals(&self, elapsed: Duration) -> Totals {
        let [p50, p90, p99, p999, max] =
            [0.5, 0.9, 0.99, 0.999, 1.0].map(|quantile| self.millis_at(quantile));
        let latency_ms = Latency { p50, p90, p99, p999, max };
        Totals { ops: self.ops, ops_per_sec: self.rate(elapsed), errors: self.errors, latency_ms }
    }

    fn as_second(&self, second: usize, length: Duration) -> Second {
        let [p50_ms, p99_ms] =
            [0.5, 0.99].map(|quantile| (!self.micros.is_empty()).then(|| self.millis_at(quantile)));
        Second { second, ops: self.ops, ops_per_sec: self.rate(length), errors: self.errors, p50_ms, p99_ms }
    }
}

#[cfg(test)]
mod tests {
    use anyhow::anyhow;
    use serde_json::{Value, json};

    use super::*;

    /// A tally of 3.5 s after a warm-up of 1 s, and the instant so many milliseconds into all that.
    fn tally() -> (Tally, impl Fn(u64) -> Instant) {
        let origin = Instant::now();
        let at = move |millis| origin + Duration::from_millis(millis);
        (Tally::between(at(1000), at(4500)), at)
    }

    fn as_json(tally: &Tally) -> Value {
        serde_json::to_value(tally.report()).unwrap()
    }

    #[test]
    fn the_json_has_percentiles_of_successes_and_a_count_of_errors() {
        let (tally, at) = tally();
        for micros in 1..=2000 {
            tally.record(Some(Kind::Read), &Ok(()), at(1500), at(1500) + Duration::from_micros(micros));
        }
        for error in ["first", "second"] {
            tally.record(Some(Kind::Scan), &Err(anyhow!(error)), at(0), at(1600));
        }
        let (report, latency) =
            (as_json(&tally), json!({"p50": 1.0, "p90": 1.8, "p99": 1.98, "p999": 1.998, "max": 2.0}));
        let fields = ["ops", "seconds", "ops_per_sec", "errors", "first_error", "latency_ms"];
        assert_eq!(
            json!(fields.map(|name| &report[name])),
            json!([2000, 3.5, 2000.0 / 3.5, 2, "first", latency])
        );
        let kinds = report["operations"].as_object().unwrap().iter();
        let kinds: Vec<_> = kinds.map(|(name, kind)| json!([name, kind["ops"], kind["errors"]])).collect();
        assert_eq!(json!(kinds), json!([["read", 2000, 0], ["scan", 0, 2]]));
    }

    #[test]
    fn the_timeline_shows_stalls_and_leaves_out_the_warm_up_and_what_ends_late() {
        let (tally, at) = tally();
        tally.not_started(9, &"full", at(500));
        for ended in [999, 1001, 1999, 4400, 9000] {
            tally.succeeded(None, 1, at(ended - 1), at(ended));
        }
        tally.not_started(3, &"full", at(4400));
        let report = as_json(&tally);
        let expected = json!([
            {"second": 0, "ops": 2, "ops_per_sec": 2.0, "errors": 0, "p50_ms": 1.0, "p99_ms": 1.0},
            {"second": 1, "ops": 0, "ops_per_sec": 0.0, "errors": 0, "p50_ms": null, "p99_ms": null},
            {"second": 2, "ops": 0, "ops_per_sec": 0.0, "errors": 0, "p50_ms": null, "p99_ms": null},
            {"second": 3, "ops": 1, "ops_per_sec": 2.0, "errors": 3, "p50_ms": 1.0, "p99_ms": 1.0},
        ]);
        assert_eq!(report["timeline"], expected);
        let fields = ["ops", "ended_late", "errors", "not_started", "warm_up_errors"];
        assert_eq!(json!(fields.map(|name| &report[name])), json!([3, 1, 3, 3, 9]));
    }
}
