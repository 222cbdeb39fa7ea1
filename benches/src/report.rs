//! The result of a command, as JSON or as text.

use std::fmt;

use anyhow::{Result, bail};
use indicatif::HumanCount;
use serde::Serialize;

#[derive(Debug, Serialize)]
pub struct Report {
    /// Operations that succeeded. For a load, keys written.
    pub ops: u64,
    pub seconds: f64,
    pub ops_per_sec: f64,
    pub errors: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub first_error: Option<String>,
    /// Of requests that succeeded. For a load, a request is a whole batch.
    pub latency_ms: Latency,
}

#[derive(Debug, Serialize)]
pub struct Latency {
    pub p50: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

impl Report {
    /// Some errors are a finding, as when a node is killed during a run. Nothing but errors is a failure.
    pub fn verdict(&self) -> Result<()> {
        match &self.first_error {
            Some(error) if self.ops == 0 => bail!("no operation succeeded: {error}"),
            None if self.ops == 0 => {
                bail!("no operation ended in time; check the store, or raise --duration")
            }
            _ => Ok(()),
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (rate, ops) = (HumanCount(self.ops_per_sec.round() as u64), HumanCount(self.ops));
        let Latency { p50, p99, p999, max } = self.latency_ms;
        writeln!(f, "throughput  {rate} ops/s ({ops} in {:.1} s)", self.seconds)?;
        writeln!(f, "latency     p50 {p50:.3} ms, p99 {p99:.3} ms, p99.9 {p999:.3} ms, max {max:.3} ms")?;
        write!(f, "errors      {}", HumanCount(self.errors))?;
        self.first_error.iter().try_for_each(|error| write!(f, " (the first: {error})"))
    }
}
