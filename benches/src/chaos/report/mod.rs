//! The counts of a run, and its verdict.

mod text;

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use serde::Serialize;

use super::history::Outcome;
use super::operator::Change;
use super::schedule::FaultKind;
use super::workload::{Kind, Workload};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Pass,
    Fail,
    /// Nothing wrong was found, but too little was tested.
    #[default]
    Inconclusive,
}

#[derive(Default, Serialize)]
pub struct Outcomes {
    done: u64,
    not_done: u64,
    unknown: u64,
}

#[derive(Default, Serialize)]
pub struct Attempts {
    pub done: u64,
    pub failed: u64,
}

#[derive(Default, Serialize)]
pub struct Keys {
    pub linearizable: u64,
    pub not_linearizable: u64,
    pub not_checked: u64,
}

#[derive(Default, Serialize)]
pub struct LedgerAudit {
    pub read_back: u64,
    pub lost: u64,
    pub unexpected: u64,
}

#[derive(Default, Serialize)]
pub struct Audits {
    pub right: u64,
    pub wrong: u64,
}

#[derive(Serialize)]
pub struct Violation {
    key: String,
    problem: String,
    history: Vec<String>,
}

impl Violation {
    pub fn new(key: &[u8], problem: String, history: Vec<String>) -> Self {
        Self { key: key.escape_ascii().to_string(), problem, history }
    }
}

#[derive(Default, Serialize)]
pub struct Report {
    pub verdict: Verdict,
    /// Why it is no pass.
    reasons: Vec<String>,
    workload: Workload,
    seed: u64,
    nodes: u32,
    pub seconds: f64,
    pub faults: BTreeMap<FaultKind, u64>,
    pub connections_held: u64,
    pub changes: BTreeMap<Change, Attempts>,
    pub snapshots_installed: u64,
    operations: BTreeMap<Kind, Outcomes>,
    pub swaps_applied: u64,
    pub keys: Keys,
    pub ledger: LedgerAudit,
    pub audits: Audits,
    /// Those that a sound cluster never gives to a transaction.
    pub unexpected_answers: u64,
    pub seconds_to_serve: Option<f64>,
    pub seconds_to_repair: Option<f64>,
    /// What cut the run short.
    pub error: Option<String>,
    pub violations: Vec<Violation>,
    /// The faults and changes that led up to the first violation, or to the error.
    pub events: Vec<String>,
    pub kept_folder: Option<String>,
}

impl Report {
    pub fn new(workload: Workload, seed: u64, nodes: u32) -> Self {
        let faults = FaultKind::value_variants().iter().map(|kind| (*kind, 0)).collect();
        Self { workload, seed, nodes, faults, ..Self::default() }
    }

    pub fn count(&mut self, kind: Kind, outcome: Outcome) {
        let counts = self.operations.entry(kind).or_default();
        match outcome {
            Outcome::Done => counts.done += 1,
            Outcome::NotDone => counts.not_done += 1,
            Outcome::Unknown => counts.unknown += 1,
        }
    }

    pub fn done(&self, kind: Kind) -> u64 {
        self.operations.get(&kind).map_or(0, |counts| counts.done)
    }

    pub fn busy_successes(&self) -> u64 {
        self.workload.busy_kinds().iter().map(|kind| self.done(*kind)).sum()
    }

    fn fault_count(&self) -> u64 {
        self.faults.values().sum()
    }

    pub fn judge(&mut self, least_successes: u64) {
        (self.verdict, self.reasons) = match (self.failures(), self.doubts(least_successes)) {
            (failures, _) if !failures.is_empty() => (Verdict::Fail, failures),
            (_, doubts) if !doubts.is_empty() => (Verdict::Inconclusive, doubts),
            _ => (Verdict::Pass, Vec::new()),
        };
    }

    fn failures(&self) -> Vec<String> {
        let counts = [
            (self.keys.not_linearizable, "keys have histories that are not linearizable"),
            (self.ledger.lost, "acknowledged writes are lost"),
            (self.ledger.unexpected, "ledger keys have values that they should not"),
            (self.audits.wrong, "audits of the bank have gone wrong"),
            (self.unexpected_answers, "answers to transactions were unexpected"),
        ];
        let found = counts.iter().filter(|(count, _)| *count > 0);
        found.map(|(count, what)| format!("{count} {what}")).chain(self.error.clone()).collect()
    }

    fn doubts(&self, least_successes: u64) -> Vec<String> {
        let mut doubts = Vec::new();
        if self.keys.not_checked > 0 {
            let count = self.keys.not_checked;
            doubts.push(format!(
                "{count} keys were not checked in time; repeat the run on a less busy machine"
            ));
        }
        if self.fault_count() == 0 {
            doubts.push("there was no time for a fault; raise --duration or lower --fault-every".into());
        }
        if self.busy_successes() < least_successes {
            let count = self.busy_successes();
            doubts.push(format!("only {count} operations succeeded on the busy keys; raise --fault-every"));
        }
        let missing = self.workload.essential_kinds().iter().filter(|kind| self.done(**kind) == 0);
        doubts.extend(missing.map(|kind| format!("no {} succeeded; raise --duration", name_of(kind))));
        doubts
    }

    pub fn ensure_passed(&self) -> Result<()> {
        ensure!(
            self.verdict == Verdict::Pass,
            "seed {} did not pass: {}",
            self.seed,
            self.reasons.join("; ")
        );
        Ok(())
    }

    pub fn progress(&self) -> String {
        let done: u64 = self.operations.values().map(|counts| counts.done).sum();
        let checked = match self.workload {
            Workload::Raw => format!("{} keys linearizable", self.keys.linearizable),
            Workload::Bank => format!("{} audits right", self.audits.right),
        };
        format!("{} faults, {done} operations done, {checked}", self.fault_count())
    }
}

/// A variant's name in the JSON, as words.
pub fn name_of(variant: &impl Serialize) -> String {
    let name = serde_json::to_value(variant).unwrap_or_default();
    name.as_str().unwrap_or_default().replace('_', " ")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn judged(least_successes: u64, change: fn(&mut Report)) -> Report {
        let mut report = Report::new(Workload::Raw, 7, 5);
        report.faults.insert(FaultKind::Kill, 1);
        Workload::Raw.essential_kinds().iter().for_each(|kind| report.count(*kind, Outcome::Done));
        change(&mut report);
        report.judge(least_successes);
        assert_eq!(report.ensure_passed().is_ok(), report.verdict == Verdict::Pass);
        report
    }

    #[test]
    fn any_violation_or_error_fails_a_run() {
        assert_eq!(judged(3, |_| {}).verdict, Verdict::Pass);
        assert_eq!(judged(3, |report| report.keys.not_linearizable = 1).verdict, Verdict::Fail);
        assert_eq!(judged(3, |report| report.ledger.lost = 1).verdict, Verdict::Fail);
        assert_eq!(judged(3, |report| report.ledger.unexpected = 1).verdict, Verdict::Fail);
        assert_eq!(judged(3, |report| report.audits.wrong = 1).verdict, Verdict::Fail);
        assert_eq!(judged(3, |report| report.unexpected_answers = 1).verdict, Verdict::Fail);
        assert_eq!(judged(9, |report| report.error = Some("a node ended".into())).verdict, Verdict::Fail);
    }

    #[test]
    fn a_run_that_tested_too_little_is_no_pass() {
        assert_eq!(
            judged(4, |report| report.count(Kind::Put, Outcome::Unknown)).verdict,
            Verdict::Inconclusive
        );
        assert_eq!(judged(3, |report| report.keys.not_checked = 1).verdict, Verdict::Inconclusive);
        assert_eq!(judged(3, |report| report.faults.clear()).verdict, Verdict::Inconclusive);
        let no_swaps = judged(0, |report| report.operations.retain(|kind, _| *kind != Kind::Swap));
        assert_eq!(no_swaps.reasons, ["no swap succeeded; raise --duration"]);
    }

    #[test]
    fn a_failure_shows_the_history_of_its_key() {
        let report = judged(3, |report| {
            report.keys.not_linearizable = 1;
            report.violations.push(Violation::new(
                b"k",
                "stale".into(),
                vec!["put 1".into(), "get: 0".into()],
            ));
        });
        let text = report.to_string();
        assert!(text.contains("Key k: stale\n  put 1\n  get: 0\n") && text.contains("\nFAIL: "), "{text}");
    }
}
