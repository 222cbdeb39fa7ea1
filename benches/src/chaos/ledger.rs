//! Keys that are written once and read back at the end, so that no later write hides a loss.
//!
//! A key and its value follow from its number, so a write is remembered in one byte.

use std::cell::RefCell;

use anyhow::Result;
use bytes::Bytes;
use futures::future::join_all;

use super::history::{Outcome, Value, show};
use super::lanes::{BUSY, LEDGER, SLOTS};
use super::register::outcome_of;
use super::report::Violation;
use super::run::Run;
use super::workload::Kind;

const WRITERS: usize = 8;
const SHARE_OF_RATE: f64 = 0.2;
const KEYS_IN_A_READ: usize = 1000;

#[derive(Default)]
pub struct Ledger {
    outcomes: RefCell<Vec<Outcome>>,
}

impl Ledger {
    pub async fn fill(&self, run: &Run<'_>) {
        join_all((0..WRITERS).map(|_| self.keep_writing(run))).await;
    }

    async fn keep_writing(&self, run: &Run<'_>) {
        let mut pace = run.pace(WRITERS, SHARE_OF_RATE);
        while run.has_faults_ahead() {
            pace.tick().await;
            let number = self.outcomes.borrow().len();
            self.outcomes.borrow_mut().push(Outcome::Unknown);
            let outcome = outcome_of(&run.any_client().put(key(number), value(number)).await);
            self.outcomes.borrow_mut()[number] = outcome;
            run.report().count(Kind::LedgerPut, outcome);
        }
    }

    pub async fn audit(self, run: &Run<'_>) -> Result<()> {
        let outcomes = self.outcomes.into_inner();
        for (first, outcomes) in (0..).step_by(KEYS_IN_A_READ).zip(outcomes.chunks(KEYS_IN_A_READ)) {
            let keys: Vec<_> = (first..first + outcomes.len()).map(key).collect();
            let read = async || Ok(run.any_client().batch_get(keys.clone()).await?);
            let found = run.until("the ledger is read back", read).await?;
            for (number, (outcome, found)) in (first..).zip(outcomes.iter().zip(&found)) {
                run.report().ledger.read_back += 1;
                let Some(problem) = problem(number, *outcome, found) else { continue };
                match outcome {
                    Outcome::Done => run.report().ledger.lost += 1,
                    _ => run.report().ledger.unexpected += 1,
                }
                let history =
                    vec![format!("put {}", show(&Some(value(number)))), format!("get: {}", show(found))];
                run.add_violation(Violation::new(&key(number), problem.into(), history));
            }
        }
        Ok(())
    }
}

/// Half of the keys are in ranges that nothing reads, and half among the busy keys.
fn key(number: usize) -> Bytes {
    let lanes = [LEDGER, BUSY[0], LEDGER, BUSY[1]];
    lanes[number % lanes.len()].key((number / lanes.len()) as u64 % SLOTS, &format!("entry-{number}"))
}

fn value(number: usize) -> Bytes {
    format!("value-{number}").into()
}

fn problem(number: usize, outcome: Outcome, found: &Value) -> Option<&'static str> {
    match (outcome, found) {
        (_, Some(found)) if *found != value(number) => Some("it has a value that was never written to it"),
        (Outcome::Done, None) => Some("an acknowledged write is lost"),
        (Outcome::NotDone, Some(_)) => Some("a write took effect that was reported as not done"),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lost_a_changed_and_a_refused_write_are_caught() {
        let caught = |outcome| {
            [None, Some(value(7)), Some(value(8))].map(|found| problem(7, outcome, &found).is_some())
        };
        assert_eq!(caught(Outcome::Done), [true, false, true]);
        assert_eq!(caught(Outcome::NotDone), [false, true, true]);
        assert_eq!(caught(Outcome::Unknown), [false, false, true]);
    }
}
