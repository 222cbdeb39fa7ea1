//! What clients were told, and whether one order of their operations explains it all.

use std::cell::Cell;
use std::collections::BTreeMap;

use porcupine_rs::{Model, check_operations};

use super::{Verdict, require};

/// No value is written twice. `None` stands for a key that is absent.
type Value = Option<u64>;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Operation {
    /// A get, or the read of a compare-and-swap.
    Read(Value),
    Write(Value),
    Swap {
        from: Value,
        to: u64,
    },
}

impl Operation {
    fn observes(self) -> Value {
        match self {
            Self::Read(value) | Self::Swap { from: value, .. } => value,
            Self::Write(_) => None,
        }
    }

    pub fn writes(self) -> Value {
        match self {
            Self::Write(value) => value,
            Self::Swap { to, .. } => Some(to),
            Self::Read(_) => None,
        }
    }
}

/// Bounds the search and its memory, as a timeout would, but the same way in every replay.
const MAX_STEPS: u64 = 5_000_000;

thread_local! {
    static STEPS: Cell<u64> = const { Cell::new(0) };
}

#[derive(Clone)]
struct Register;

impl Model for Register {
    type State = Value;
    type Op = Operation;
    type Metadata = ();

    fn init() -> Value {
        None
    }

    fn step(state: &Value, operation: &Operation) -> (bool, Value) {
        assert!(STEPS.replace(STEPS.get() + 1) < MAX_STEPS, "the search for a linearization does not end");
        match *operation {
            Operation::Read(value) => (value == *state, *state),
            Operation::Write(value) => (true, value),
            Operation::Swap { from, to } => (from == *state, Some(to)),
        }
    }
}

/// A place in the order of all calls and returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(i64);

#[derive(Debug)]
struct Entry {
    key: usize,
    operation: Operation,
    /// `None` while the outcome is unknown.
    returned: Option<Moment>,
}

#[derive(Default)]
pub(crate) struct History {
    moments: i64,
    /// By the moment of the call.
    entries: BTreeMap<Moment, Entry>,
}

impl History {
    pub fn now(&mut self) -> Moment {
        self.moments += 1;
        Moment(self.moments)
    }

    /// From here on the operation may take effect, unless it is refused.
    pub fn attempt(&mut self, key: usize, operation: Operation) -> Moment {
        let called = self.now();
        self.entries.insert(called, Entry { key, operation, returned: None });
        called
    }

    /// An open delete may explain any later read of nothing, so each one doubles the search for good.
    pub fn open_deletes(&self, key: usize) -> usize {
        let open = self.entries.values().filter(|entry| entry.key == key && entry.returned.is_none());
        open.filter(|entry| matches!(entry.operation, Operation::Write(None))).count()
    }

    pub fn refuse(&mut self, called: Moment) {
        self.entries.remove(&called);
    }

    pub fn complete(&mut self, called: Moment, key: usize, operation: Operation) {
        let returned = self.now();
        tracing::trace!(key, ?operation, ?called, ?returned);
        self.entries.insert(called, Entry { key, operation, returned: Some(returned) });
    }

    /// Keys are independent, so each is checked alone.
    pub fn is_linearizable(&self, key: usize) -> Verdict {
        let entries: Vec<_> = self.entries.iter().filter(|(_, entry)| entry.key == key).collect();
        let is_observed = |value| entries.iter().any(|(_, other)| other.operation.observes() == Some(value));
        // An open write that nobody saw may as well never happen, and would only widen the search.
        let relevant = entries.iter().filter(|(_, entry)| {
            entry.returned.is_some() || entry.operation.writes().is_none_or(is_observed)
        });
        let operations: Vec<_> = relevant
            .map(|(called, entry)| porcupine_rs::Operation::<Register> {
                client_id: None,
                call_time: called.0,
                return_time: entry.returned.map_or(i64::MAX, |returned| returned.0),
                op: entry.operation,
                metadata: None,
            })
            .collect();
        STEPS.set(0);
        require!(check_operations(&operations), "the history of key {key} is not linearizable");
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::Operation::*;
    use super::*;

    /// One operation after the other. Those marked `false` never return.
    fn is_linearizable(operations: &[(Operation, bool)]) -> bool {
        let mut history = History::default();
        for &(operation, returns) in operations {
            let called = history.attempt(0, operation);
            if returns {
                history.complete(called, 0, operation);
            }
        }
        history.is_linearizable(0).is_ok()
    }

    #[test]
    fn a_stale_read_a_lost_delete_and_a_double_swap_are_found() {
        let first = (Write(Some(1)), true);
        assert!(is_linearizable(&[first, (Swap { from: Some(1), to: 2 }, true), (Read(Some(2)), true)]));
        assert!(!is_linearizable(&[first, (Write(Some(2)), true), (Read(Some(1)), true)]));
        assert!(!is_linearizable(&[first, (Write(None), true), (Read(Some(1)), true)]));
        let swap = |to| (Swap { from: Some(1), to }, true);
        assert!(!is_linearizable(&[first, swap(2), swap(3)]));
    }

    #[test]
    fn an_open_write_takes_effect_at_most_once_and_at_any_later_time() {
        let (open, later) = ((Write(Some(1)), false), (Write(Some(2)), true));
        let read = |value| (Read(Some(value)), true);
        assert!(is_linearizable(&[open, later, read(2)]));
        assert!(is_linearizable(&[open, later, read(2), read(1)]));
        assert!(!is_linearizable(&[open, read(1), later, read(1)]));
        assert!(!is_linearizable(&[read(1), open]));
    }
}
