//! What a scenario measured, and how that compares with its targets.

use anyhow::{Result, bail};
use serde::Serialize;

use crate::report::{Report, Totals};

#[derive(Default, Serialize)]
pub struct Findings {
    pub cases: Vec<Case>,
    /// What failed after the cases had been measured.
    #[serde(skip)]
    pub aftermath: Option<anyhow::Error>,
}

#[derive(Default, Serialize)]
pub struct Case {
    pub name: String,
    pub notes: Vec<String>,
    pub figures: Vec<Figure>,
    pub results: Vec<Outcome>,
    /// Throughput by second, for a case that is one long run.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub timeline: Vec<f64>,
    /// Why the case did not finish. Its figures are those measured until then.
    pub error: Option<String>,
}

#[derive(Serialize)]
pub struct Figure {
    pub name: String,
    pub unit: Unit,
    pub runs: Vec<f64>,
    pub median: f64,
}

/// A value that is worked out from the figures.
#[derive(Serialize)]
pub struct Outcome {
    pub name: String,
    pub unit: Unit,
    pub value: f64,
    pub target: Option<Target>,
    pub met: Option<bool>,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Unit {
    Bytes,
    BytesPerSecond,
    Count,
    Fraction,
    PerOperation,
    PerSecond,
    Ratio,
    Seconds,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
    Under(f64),
}

impl Target {
    /// A value that could not be worked out meets no target.
    fn is_met_by(self, value: f64) -> bool {
        value.is_finite()
            && match self {
                Self::AtLeast(bound) => value >= bound,
                Self::AtMost(bound) => value <= bound,
                Self::Under(bound) => value < bound,
            }
    }
}

impl Findings {
    pub fn case(&self, name: &str) -> Option<&Case> {
        self.cases.iter().find(|case| case.name == name)
    }

    /// A missed target is a finding. Only a case that could not be measured is a failure.
    pub fn verdict(self) -> Result<()> {
        match self.cases.iter().find_map(|case| Some((&case.name, case.error.as_ref()?))) {
            Some((name, error)) => bail!("the case {name} did not finish: {error}"),
            None => self.aftermath.map_or(Ok(()), Err),
        }
    }
}

impl Case {
    pub fn progress(&self, step: impl AsRef<str>) {
        eprintln!("{}: {}", self.name, step.as_ref());
    }

    pub fn note(&mut self, note: impl Into<String>) {
        let note = note.into();
        if !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }

    /// Adds one run's value to a figure.
    pub fn record(&mut self, name: impl Into<String>, unit: Unit, value: f64) {
        let name = name.into();
        self.progress(format!("{name} = {}", unit.show(value)));
        match self.figures.iter_mut().find(|figure| figure.name == name) {
            Some(figure) => {
                figure.runs.push(value);
                figure.median = median(&figure.runs);
            }
            None => self.figures.push(Figure { name, unit, runs: vec![value], median: value }),
        }
    }

    pub fn record_requests(&mut self, prefix: &str, report: &Report) {
        let Totals { ops, errors, latency_ms: latency, .. } = &report.totals;
        self.record(format!("{prefix}.requests"), Unit::Count, (ops + errors) as f64);
        self.record(format!("{prefix}.failed"), Unit::Count, *errors as f64);
        for (name, millis) in [("p50", latency.p50), ("p99", latency.p99), ("max", latency.max)] {
            self.record(format!("{prefix}.{name}"), Unit::Seconds, millis / 1000.0);
        }
        if let Some(error) = &report.first_error {
            self.note(format!("The first failure of a run of {prefix}: {error}"));
        }
    }

    fn figure(&self, name: &str) -> &Figure {
        let figure = self.figures.iter().find(|figure| figure.name == name);
        figure.unwrap_or_else(|| panic!("{name} was never recorded"))
    }

    pub fn median(&self, name: &str) -> f64 {
        self.figure(name).median
    }

    pub fn total(&self, name: &str) -> f64 {
        self.figure(name).runs.iter().sum()
    }

    pub fn highest(&self, name: &str) -> f64 {
        self.figure(name).runs.iter().copied().max_by(f64::total_cmp).expect("a figure has a run")
    }

    pub fn conclude(&mut self, name: impl Into<String>, unit: Unit, value: f64, target: Option<Target>) {
        let met = target.map(|target| target.is_met_by(value));
        self.results.push(Outcome { name: name.into(), unit, value, target, met });
    }

    pub fn judge_median(&mut self, name: &str, target: Target) {
        self.conclude(format!("{name}, median"), self.figure(name).unit, self.median(name), Some(target));
    }

    pub fn judge_highest(&mut self, name: &str, target: Target) {
        self.conclude(format!("{name}, worst run"), self.figure(name).unit, self.highest(name), Some(target));
    }

    /// Sets the median of one figure against that of another.
    pub fn compare(&mut self, name: &str, base: &str, target: Option<Target>) {
        self.conclude(format!("{name} / {base}"), Unit::Ratio, self.median(name) / self.median(base), target);
    }

    /// For what must not happen in any run, which a median would hide.
    pub fn judge_never(&mut self, name: &str) {
        self.conclude(format!("{name}, all runs"), Unit::Count, self.total(name), Some(Target::AtMost(0.0)));
    }
}

/// There must be a value.
pub fn median(values: &[f64]) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn case(figures: &[(&str, &[f64])]) -> Case {
        let mut case = Case::default();
        for (name, runs) in figures {
            runs.iter().for_each(|value| case.record(*name, Unit::Count, *value));
        }
        case
    }

    #[test]
    fn the_median_is_the_middle_or_the_mean_of_the_two_middles() {
        assert_eq!(
            [median(&[4.0]), median(&[9.0, 1.0, 2.0]), median(&[9.0, 1.0, 2.0, 4.0])],
            [4.0, 2.0, 3.0]
        );
    }

    #[test]
    fn ratios_are_of_medians_and_one_bad_run_breaks_a_never() {
        let mut case = case(&[("a", &[1.0, 50.0, 2.0]), ("b", &[8.0]), ("failed", &[0.0, 1.0, 0.0])]);
        case.compare("a", "b", Some(Target::AtMost(0.25)));
        case.compare("a", "b", Some(Target::Under(0.25)));
        case.judge_never("failed");
        case.judge_highest("a", Target::Under(10.0));
        let results: Vec<_> = case.results.iter().map(|result| (result.value, result.met)).collect();
        assert_eq!(
            results,
            [(0.25, Some(true)), (0.25, Some(false)), (1.0, Some(false)), (50.0, Some(false))]
        );
    }

    #[test]
    fn a_ratio_to_nothing_meets_no_target() {
        let mut case = case(&[("some", &[1.0]), ("none", &[0.0])]);
        case.compare("some", "none", Some(Target::AtLeast(1.0)));
        case.compare("none", "none", Some(Target::AtMost(1.0)));
        assert!(case.results.iter().all(|result| result.met == Some(false)));
    }
}
