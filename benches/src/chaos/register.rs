//! One key, from its first operation to the check of its history. No key or value is used twice.
//!
//! Every write is awaited to its end before the key is retired, so the history misses none.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use bytes::Bytes;
use flotilla_client::WriteError;
use porcupine_rs::CheckResult;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::history::{self, Entry, Operation, Outcome, Value};
use super::lanes::{Lane, SLOTS};
use super::report::Violation;
use super::run::Run;
use super::workload::Kind;

const CHECK_LIMIT: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

pub struct Register<'a> {
    pub key: Bytes,
    run: &'a Run<'a>,
    number: u64,
    values: Cell<u64>,
    /// The value that a client last heard of, which the next swap expects.
    last_seen: RefCell<Value>,
    history: RefCell<Vec<Entry>>,
}

impl<'a> Register<'a> {
    pub fn new(run: &'a Run<'a>, lane: Lane) -> Self {
        let number = run.next_register();
        let key = lane.key(fastrand::u64(..SLOTS), &format!("key-{number}"));
        Self {
            key,
            run,
            number,
            values: Cell::new(0),
            last_seen: RefCell::default(),
            history: RefCell::default(),
        }
    }

    /// Like the other operations, returns whether it is known to be done.
    pub async fn get(&self, kind: Kind) -> bool {
        self.read(kind, async { self.run.any_client().get(self.key.clone()).await.ok() }).await
    }

    /// Records a read by any means. One that fails tells nothing, and is only counted.
    pub async fn read(&self, kind: Kind, read: impl Future<Output = Option<Value>>) -> bool {
        let called = self.run.elapsed();
        let Some(found) = read.await else {
            self.run.report().count(kind, Outcome::NotDone);
            return false;
        };
        self.record(kind, called, Operation::Get(found), Outcome::Done)
    }

    pub async fn put(&self, kind: Kind) -> bool {
        let (value, called) = (self.new_value(), self.run.elapsed());
        let result = self.run.any_client().put(self.key.clone(), value.clone()).await;
        self.record(kind, called, Operation::Write(Some(value)), outcome_of(&result))
    }

    pub async fn delete(&self) -> bool {
        let called = self.run.elapsed();
        let result = self.run.any_client().delete(self.key.clone()).await;
        self.record(Kind::Delete, called, Operation::Write(None), outcome_of(&result))
    }

    pub async fn swap(&self, kind: Kind) -> bool {
        let (expected, new, called) = (self.last_seen.borrow().clone(), self.new_value(), self.run.elapsed());
        let result =
            self.run.any_client().compare_and_swap(self.key.clone(), expected.clone(), new.clone()).await;
        let outcome = outcome_of(&result);
        self.run.report().swaps_applied += u64::from(result.as_ref().is_ok_and(|reply| reply.swapped));
        self.record(kind, called, Operation::Swap { expected, new, reply: result.ok() }, outcome)
    }

    /// Reads the key until that succeeds, so that its last writes are tested too, and checks its history.
    pub async fn retire(self) {
        while !self.get(Kind::LastGet).await {
            sleep(RETRY_PAUSE).await;
        }
        let mut entries = self.history.into_inner();
        entries.sort_by_key(|entry| entry.called);
        match spawn_blocking(move || (history::check(&entries, CHECK_LIMIT), entries)).await {
            Ok((CheckResult::Ok, _)) => self.run.report().keys.linearizable += 1,
            Ok((CheckResult::Illegal, entries)) => {
                self.run.report().keys.not_linearizable += 1;
                let history = entries.iter().map(Entry::to_string).collect();
                self.run.add_violation(Violation::new(
                    &self.key,
                    "its history is not linearizable".into(),
                    history,
                ));
            }
            Ok((CheckResult::Unknown, _)) | Err(_) => self.run.report().keys.not_checked += 1,
        }
    }

    fn new_value(&self) -> Bytes {
        format!("{}.{}", self.number, self.values.replace(self.values.get() + 1)).into()
    }

    fn record(&self, kind: Kind, called: Duration, operation: Operation, outcome: Outcome) -> bool {
        let returned = self.run.elapsed();
        if outcome == Outcome::Done {
            self.last_seen.replace(match &operation {
                Operation::Get(value) | Operation::Write(value) => value.clone(),
                Operation::Swap { reply: Some(reply), .. } if !reply.swapped => reply.previous.clone(),
                Operation::Swap { new, .. } => Some(new.clone()),
            });
        }
        self.run.report().count(kind, outcome);
        self.history.borrow_mut().push(Entry { called, returned, operation, outcome });
        outcome == Outcome::Done
    }
}

pub fn outcome_of<T>(result: &Result<T, WriteError>) -> Outcome {
    match result {
        Ok(_) => Outcome::Done,
        Err(WriteError::NotDone(_)) => Outcome::NotDone,
        Err(WriteError::Unknown(_)) => Outcome::Unknown,
    }
}
