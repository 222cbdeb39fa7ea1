//! The result of a command, as JSON, as text or as a page.

mod html;

use std::collections::BTreeMap;
use std::fmt;

use anyhow::{Result, bail};
use indicatif::HumanCount;
use serde::Serialize;

use crate::workload::{Distribution, Workload};

#[derive(Debug, Serialize)]
pub struct Report {
    #[serde(flatten)]
    pub totals: Totals,
    pub seconds: f64,
    /// May be from the warm-up.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub first_error: Option<String>,
    /// The errors that are operations which an open loop had no room for.
    pub not_started: u64,
    /// Operations that succeeded after the run's end.
    pub ended_late: u64,
    pub warm_up_errors: u64,
    pub operations: BTreeMap<&'static str, Totals>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub verification: Option<Verification>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub config: Option<Config>,
    pub timeline: Vec<Second>,
}

#[derive(Debug, Serialize)]
pub struct Totals {
    /// Operations that succeeded. For a load, keys written.
    pub ops: u64,
    pub ops_per_sec: f64,
    pub errors: u64,
    /// Of requests that succeeded. For a load, a request is a whole batch.
    pub latency_ms: Latency,
}

#[derive(Debug, Serialize)]
pub struct Latency {
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

/// The last one of a run may be only a part of a second.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Second {
    pub second: usize,
    pub ops: u64,
    pub ops_per_sec: f64,
    pub errors: u64,
    pub p50_ms: Option<f64>,
    pub p99_ms: Option<f64>,
}

#[derive(Debug, Default, Serialize)]
pub struct Verification {
    /// Values, of which a scan has many.
    pub checked: u64,
    pub violations: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub first_violation: Option<String>,
}

/// What was measured. A field that does not apply is `None`.
#[derive(Debug, Default, Serialize)]
pub struct Config {
    pub command: &'static str,
    pub target: &'static str,
    pub unary: bool,
    pub endpoints: Vec<String>,
    pub workload: Option<Workload>,
    pub distribution: Option<Distribution>,
    pub keys: u64,
    pub key_size: usize,
    pub value_size: usize,
    pub clients: Option<u32>,
    pub rate: Option<u32>,
    pub max_in_flight: Option<usize>,
    pub warm_up_seconds: Option<f64>,
    pub timeout_seconds: f64,
    pub threads: usize,
}

impl Report {
    /// Some errors are a finding, as when a node is killed during a run. Nothing but errors is a
    /// failure, and so is a single wrong read.
    pub fn verdict(&self) -> Result<()> {
        if let Some(Verification { violations, first_violation: Some(first), .. }) = &self.verification {
            bail!("verification failed for {violations} of the reads; the first: {first}");
        }
        match &self.first_error {
            _ if self.totals.ops > 0 => Ok(()),
            Some(error) => bail!("no operation succeeded: {error}"),
            None => bail!("no operation ended in time; check the store, or raise --duration"),
        }
    }
}

impl fmt::Display for Latency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { p50, p99, p999, max, .. } = self;
        write!(f, "p50 {p50:.3} ms, p99 {p99:.3} ms, p99.9 {p999:.3} ms, max {max:.3} ms")
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rate = |totals: &Totals| HumanCount(totals.ops_per_sec.round() as u64);
        let all = &self.totals;
        writeln!(f, "throughput  {} ops/s ({} in {:.1} s)", rate(all), HumanCount(all.ops), self.seconds)?;
        writeln!(f, "latency     {}", all.latency_ms)?;
        let width = self.operations.keys().map(|name| name.len()).fold(9, usize::max);
        for (name, kind) in self.operations.iter().filter(|_| self.operations.len() > 1) {
            writeln!(f, "  {name:width$} {} ops/s, {}", rate(kind), kind.latency_ms)?;
        }
        if let Some(Verification { checked, violations, .. }) = self.verification {
            writeln!(f, "verified    {} values, {} wrong", HumanCount(checked), HumanCount(violations))?;
        }
        write!(f, "errors      {}", HumanCount(all.errors))?;
        if self.not_started > 0 {
            write!(f, ", of which {} never started", HumanCount(self.not_started))?;
        }
        if self.warm_up_errors > 0 {
            write!(f, ", and {} in the warm-up", HumanCount(self.warm_up_errors))?;
        }
        self.first_error.iter().try_for_each(|error| write!(f, " (the first: {error})"))
    }
}
