//! Counts every request, and times a random sample of them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use flotilla_proto::peer::Flow;
use flotilla_raftstore::Time;
use prometheus::core::Metric;
use prometheus::{Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts, Registry};

use super::add;
use super::slow::{Answered, SLOW};
use crate::driver;
use crate::node::Node;

pub(crate) const REQUEST_BUCKETS: usize = 24;
/// Of each kind. Below this rate every request is timed.
const TIMED_PER_SECOND: f32 = 1000.0;

/// The upper bound of a bucket of latencies, in seconds.
pub(crate) fn request_bound(bucket: usize) -> f64 {
    4e-6 * f64::from(1 << bucket)
}

/// Reads, or writes.
pub(crate) struct Requests {
    pub done: IntCounter,
    pub failed: IntCounter,
    seconds: Histogram,
    time_one_in: AtomicU32,
}

/// Counts since the node's start.
pub(crate) struct Tally {
    answered: u64,
    failed: u64,
    timed: Vec<u64>,
}

/// Requests that come together share one, and so the cost of reading the clock.
#[derive(Clone, Copy)]
pub(crate) struct Arrival {
    pub at: Time,
    pub admitted_at: Time,
}

impl Arrival {
    pub fn at(at: Time) -> Self {
        Self { at, admitted_at: at }
    }
}

impl Requests {
    pub(super) fn of_both_kinds(registry: &Registry) -> prometheus::Result<[Self; 2]> {
        let counts = Opts::new("flotilla_requests_total", "Key-value requests answered.");
        let counts = add(registry, IntCounterVec::new(counts, &["kind", "outcome"]))?;
        let seconds = HistogramOpts::new(
            "flotilla_request_seconds",
            "Time from arrival to answer, for a sample of requests.",
        );
        let seconds = seconds.buckets((0..REQUEST_BUCKETS).map(request_bound).collect());
        let seconds = add(registry, HistogramVec::new(seconds, &["kind"]))?;
        Ok(["read", "write"].map(|kind| Self {
            done: counts.with_label_values(&[kind, "done"]),
            failed: counts.with_label_values(&[kind, "failed"]),
            seconds: seconds.with_label_values(&[kind]),
            time_one_in: AtomicU32::new(1),
        }))
    }

    pub fn tally(&self) -> Tally {
        let (metric, failed, mut below) = (self.seconds.metric(), self.failed.get(), 0);
        let histogram = metric.get_histogram();
        let cumulative = histogram.get_bucket().iter().map(|bucket| bucket.get_cumulative_count());
        let timed = cumulative.chain([histogram.get_sample_count()]);
        let timed = timed.map(|count| count.saturating_sub(std::mem::replace(&mut below, count))).collect();
        Tally { answered: self.done.get() + failed, failed, timed }
    }

    /// Returns the traffic since the last tally, and fits the sample to it.
    pub fn end_period(&self, last: &mut Tally, elapsed: Duration) -> Flow {
        let before = std::mem::replace(last, self.tally());
        let rate = |count: u64| count as f32 / elapsed.as_secs_f32().max(1e-3);
        let flow = Flow {
            answered: rate(last.answered - before.answered),
            failed: rate(last.failed - before.failed),
            timed: last
                .timed
                .iter()
                .zip(before.timed)
                .map(|(now, then)| now.saturating_sub(then) as u32)
                .collect(),
        };
        self.time_one_in.store(((flow.answered / TIMED_PER_SECOND).ceil() as u32).max(1), Ordering::Relaxed);
        flow
    }

    fn draw(&self) -> bool {
        fastrand::u32(..self.time_one_in.load(Ordering::Relaxed)) == 0
    }
}

impl Node {
    /// For a request that waited for nothing once it was admitted. The clock is seldom even read.
    pub fn time_instant_request(self: &Arc<Self>, request: Answered) {
        let (Arrival { at, admitted_at }, is_drawn) = (request.arrival, self.requests_like(&request).draw());
        if is_drawn || admitted_at >= at + SLOW {
            self.time_answered(request, is_drawn);
        }
    }

    /// For any other. It is logged if it was slow, whether or not it is drawn.
    pub fn time_request(self: &Arc<Self>, request: Answered) {
        self.time_answered(request, self.requests_like(&request).draw());
    }

    fn requests_like(&self, request: &Answered) -> &Requests {
        if request.writes { &self.metrics.writes } else { &self.metrics.reads }
    }

    fn time_answered(self: &Arc<Self>, request: Answered, is_drawn: bool) {
        let (Arrival { at, admitted_at }, now) = (request.arrival, driver::now());
        if is_drawn {
            self.requests_like(&request).seconds.observe(now.saturating_sub(at).as_secs_f64());
            self.metrics.stages.admission.observe(admitted_at.saturating_sub(at));
        }
        self.log_if_slow(request, now);
    }
}
