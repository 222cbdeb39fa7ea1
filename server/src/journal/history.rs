//! The traffic of the whole cluster over the last while: the sum of what each node says of each period.

use std::collections::BTreeMap;

use flotilla_proto::peer::{Flow, Traffic};
use serde::Serialize;

use crate::metrics::{REQUEST_BUCKETS, request_bound};

/// Periods end on multiples of this by the wall clock, so that all nodes mean the same ones.
pub(crate) const PERIOD_MILLIS: u64 = 2000;
const SPAN_MILLIS: u64 = 15 * 60 * 1000;
/// By then every node that is up has reported on a period.
const COMPLETE_AFTER_MILLIS: u64 = 1000;
const CLOCKS_DIFFER_BY_MILLIS: u64 = 60_000;

/// By the end of the period.
#[derive(Default)]
pub(super) struct History(BTreeMap<u64, [Sum; 2]>);

#[derive(Default)]
struct Sum {
    answered: f32,
    failed: f32,
    by_latency: [f32; REQUEST_BUCKETS + 1],
}

#[derive(Serialize)]
pub(crate) struct Moment {
    at: u64,
    reads: Figures,
    writes: Figures,
}

/// Rates are for a second, and latencies in seconds.
#[derive(Serialize)]
struct Figures {
    rate: f32,
    failed: f32,
    p50: Option<f32>,
    p99: Option<f32>,
}

impl History {
    pub fn add(&mut self, at: u64, traffic: &Traffic, now: u64) {
        if at <= now + CLOCKS_DIFFER_BY_MILLIS {
            let [reads, writes] = self.0.entry(at - at % PERIOD_MILLIS).or_default();
            traffic.reads.iter().for_each(|flow| reads.add(flow));
            traffic.writes.iter().for_each(|flow| writes.add(flow));
        }
        // At both ends, since this node's own clock may have been set back.
        let kept = now.saturating_sub(SPAN_MILLIS)..=now + CLOCKS_DIFFER_BY_MILLIS;
        self.0.retain(|at, _| kept.contains(at));
    }

    pub fn moments(&self, now: u64) -> Vec<Moment> {
        let complete = self.0.range(..=now.saturating_sub(COMPLETE_AFTER_MILLIS));
        complete
            .map(|(at, [reads, writes])| Moment { at: *at, reads: reads.figures(), writes: writes.figures() })
            .collect()
    }
}

impl Sum {
    /// Nodes time different shares of their requests, so each counts by its traffic and not by its sample.
    fn add(&mut self, flow: &Flow) {
        let sane = |rate: f32| if rate.is_finite() { rate.clamp(0.0, 1e12) } else { 0.0 };
        let timed = flow.timed.iter().map(|count| *count as f32).sum::<f32>().max(1.0);
        self.answered += sane(flow.answered);
        self.failed += sane(flow.failed);
        for (sum, count) in self.by_latency.iter_mut().zip(&flow.timed) {
            *sum += sane(flow.answered) * *count as f32 / timed;
        }
    }

    fn figures(&self) -> Figures {
        Figures {
            rate: self.answered,
            failed: self.failed,
            p50: self.quantile(0.5),
            p99: self.quantile(0.99),
        }
    }

    /// Interpolated within its bucket, as Prometheus does.
    fn quantile(&self, share: f32) -> Option<f32> {
        let mut rank = share * self.by_latency.iter().sum::<f32>();
        for (bucket, count) in self.by_latency.into_iter().enumerate().filter(|(_, count)| *count > 0.0) {
            if rank <= count {
                let low = bucket.checked_sub(1).map_or(0.0, request_bound) as f32;
                return Some(low + (request_bound(bucket) as f32 - low) * rank / count);
            }
            rank -= count;
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: u64 = 10 * SPAN_MILLIS;

    fn writes(answered: f32, bucket: usize, timed: u32) -> Traffic {
        let timed = (0..=bucket).map(|at| if at == bucket { timed } else { 0 }).collect();
        Traffic { reads: None, writes: Some(Flow { answered, failed: 0.0, timed }) }
    }

    #[test]
    fn nodes_count_by_their_traffic_and_not_by_their_samples() {
        let mut history = History::default();
        history.add(NOW, &writes(9000.0, 3, 10), NOW);
        history.add(NOW, &writes(1000.0, 12, 500), NOW);
        assert!(history.moments(NOW).is_empty(), "others may not have reported yet");
        let [Moment { reads, writes, .. }] = &history.moments(NOW + PERIOD_MILLIS)[..] else { panic!() };
        let is_in = |latency: Option<f32>, bucket| {
            (request_bound(bucket - 1)..=request_bound(bucket)).contains(&latency.unwrap().into())
        };
        assert!(is_in(writes.p50, 3) && is_in(writes.p99, 12));
        assert_eq!((writes.rate, reads.p50), (10_000.0, None));
    }

    #[test]
    fn neither_time_nor_a_peer_makes_it_grow_or_spoils_it() {
        let mut history = History::default();
        for now in (NOW..NOW + 2 * SPAN_MILLIS).step_by(PERIOD_MILLIS as usize) {
            for at in [0, now, now + SPAN_MILLIS, u64::MAX] {
                history.add(at, &writes(f32::NAN, 99, 1), now);
            }
        }
        assert_eq!(history.0.len() as u64, SPAN_MILLIS / PERIOD_MILLIS + 1);
        assert!(history.moments(u64::MAX).iter().all(|moment| moment.writes.rate == 0.0));
    }
}
