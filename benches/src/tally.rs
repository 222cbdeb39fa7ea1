//! Counts what all clients have done. A failure adds to neither throughput nor latency.

use std::time::Duration;

use hdrhistogram::Histogram;
use parking_lot::Mutex;

use crate::report::{Latency, Report};

const LONGEST_MICROS: u64 = 3600 * 1_000_000;
const SIGNIFICANT_DIGITS: u8 = 3;

/// One histogram under a lock stays in cache, where one for each of hundreds of clients would not.
pub struct Tally(Mutex<Counts>);

struct Counts {
    ops: u64,
    errors: u64,
    first_error: Option<String>,
    micros: Histogram<u64>,
}

impl Tally {
    pub fn new() -> Self {
        let micros =
            Histogram::new_with_max(LONGEST_MICROS, SIGNIFICANT_DIGITS).expect("the bounds are valid");
        Self(Mutex::new(Counts { ops: 0, errors: 0, first_error: None, micros }))
    }

    /// Records one request, which adds `ops` to the throughput.
    pub fn succeeded(&self, ops: u64, latency: Duration) {
        let mut counts = self.0.lock();
        counts.ops += ops;
        counts.micros.saturating_record(u64::try_from(latency.as_micros()).unwrap_or(u64::MAX));
    }

    pub fn failed(&self, error: &anyhow::Error) {
        let mut counts = self.0.lock();
        counts.errors += 1;
        counts.first_error.get_or_insert_with(|| format!("{error:#}"));
    }

    pub fn report(&self, elapsed: Duration) -> Report {
        let counts = self.0.lock();
        let millis_at = |quantile| counts.micros.value_at_quantile(quantile) as f64 / 1000.0;
        Report {
            ops: counts.ops,
            seconds: elapsed.as_secs_f64(),
            ops_per_sec: if elapsed.is_zero() { 0.0 } else { counts.ops as f64 / elapsed.as_secs_f64() },
            errors: counts.errors,
            first_error: counts.first_error.clone(),
            latency_ms: Latency {
                p50: millis_at(0.5),
                p99: millis_at(0.99),
                p999: millis_at(0.999),
                max: millis_at(1.0),
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use anyhow::anyhow;
    use serde_json::json;

    use super::*;

    #[test]
    fn the_json_has_percentiles_of_successes_and_a_count_of_errors() {
        let tally = Tally::new();
        (1..=2000).for_each(|micros| tally.succeeded(1, Duration::from_micros(micros)));
        tally.failed(&anyhow!("first"));
        tally.failed(&anyhow!("second"));
        let expected = json!({
            "ops": 2000, "seconds": 4.0, "ops_per_sec": 500.0, "errors": 2, "first_error": "first",
            "latency_ms": {"p50": 1.0, "p99": 1.98, "p999": 1.998, "max": 2.0},
        });
        assert_eq!(serde_json::to_value(tally.report(Duration::from_secs(4))).unwrap(), expected);
    }
}
