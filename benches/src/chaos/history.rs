//! What clients were told about one key, and whether one order of their operations explains it all.

use std::collections::HashSet;
use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use flotilla_client::Swap;
use porcupine_rs::{CheckResult, Model, check_operations_timeout};

/// `None` stands for a key that is absent, as each is at first.
pub type Value = Option<Bytes>;

#[derive(Clone, Debug)]
pub enum Operation {
    Get(Value),
    /// A put, or a delete.
    Write(Value),
    /// Has a reply only if it is done.
    Swap {
        expected: Value,
        new: Bytes,
        reply: Option<Swap>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Done,
    /// It never takes effect, so reading its value is a violation.
    NotDone,
    /// It stays open: it may take effect at any later time, or never.
    Unknown,
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub called: Duration,
    pub returned: Duration,
    pub operation: Operation,
    pub outcome: Outcome,
}

#[derive(Clone)]
struct OneKey;

impl Model for OneKey {
    type State = Value;
    type Op = Operation;
    type Metadata = ();

    fn init() -> Value {
        None
    }

    fn step(state: &Value, operation: &Operation) -> (bool, Value) {
        match operation {
            Operation::Get(found) => (found == state, state.clone()),
            Operation::Write(value) => (true, value.clone()),
            Operation::Swap { expected, new, reply } => {
                let swaps = expected == state;
                let agrees =
                    reply.as_ref().is_none_or(|reply| reply.swapped == swaps && reply.previous == *state);
                (agrees, if swaps { Some(new.clone()) } else { state.clone() })
            }
        }
    }
}

impl Operation {
    fn observes(&self) -> [Option<&Bytes>; 2] {
        match self {
            Self::Get(found) => [found.as_ref(), None],
            Self::Write(_) => [None, None],
            Self::Swap { expected, reply, .. } => {
                [expected.as_ref(), reply.as_ref().and_then(|reply| reply.previous.as_ref())]
            }
        }
    }

    fn may_write(&self) -> Option<&Bytes> {
        match self {
            Self::Get(_) => None,
            Self::Write(value) => value.as_ref(),
            Self::Swap { new, .. } => Some(new),
        }
    }
}

/// Says `Unknown` if the search takes longer than `limit`.
pub fn check(history: &[Entry], limit: Duration) -> CheckResult {
    let observed: HashSet<_> =
        history.iter().flat_map(|entry| entry.operation.observes()).flatten().collect();
    let relevant = history.iter().filter(|entry| match entry.outcome {
        Outcome::Done => true,
        Outcome::NotDone => false,
        // An open write that nobody saw may as well never happen, and would only widen the search.
        Outcome::Unknown => entry.operation.may_write().is_none_or(|value| observed.contains(value)),
    });
    let operations: Vec<_> = relevant
        .map(|entry| porcupine_rs::Operation::<OneKey> {
            client_id: None,
            call_time: entry.called.as_nanos() as i64,
            return_time: if entry.outcome == Outcome::Done {
                entry.returned.as_nanos() as i64
            } else {
                i64::MAX
            },
            op: entry.operation.clone(),
            metadata: None,
        })
        .collect();
    check_operations_timeout(&operations, limit)
}

pub fn show(value: &Value) -> String {
    value.as_ref().map_or("nothing".into(), |bytes| bytes.escape_ascii().to_string())
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:11.6} {:11.6}  ", self.called.as_secs_f64(), self.returned.as_secs_f64())?;
        match &self.operation {
            Operation::Get(found) => write!(f, "get: {}", show(found))?,
            Operation::Write(None) => write!(f, "delete")?,
            Operation::Write(value) => write!(f, "put {}", show(value))?,
            Operation::Swap { expected, new, reply } => {
                write!(f, "swap {} for {}", show(expected), new.escape_ascii())?;
                if let Some(Swap { swapped, previous }) = reply {
                    write!(
                        f,
                        ": found {}, {}",
                        show(previous),
                        if *swapped { "swapped" } else { "left it" }
                    )?;
                }
            }
        }
        f.write_str(match self.outcome {
            Outcome::Done => "",
            Outcome::NotDone => " (not done)",
            Outcome::Unknown => " (outcome unknown)",
        })
    }
}

#[cfg(test)]
mod tests {
    use CheckResult::{Illegal, Ok as Legal};
    use Outcome::*;

    use super::*;

    fn value(text: &'static str) -> Value {
        (!text.is_empty()).then(|| text.into())
    }

    fn get(found: &'static str) -> (Operation, Outcome) {
        (Operation::Get(value(found)), Done)
    }

    fn put(new: &'static str, outcome: Outcome) -> (Operation, Outcome) {
        (Operation::Write(value(new)), outcome)
    }

    fn swap(
        expected: &'static str,
        new: &'static str,
        reply: Option<(&'static str, bool)>,
    ) -> (Operation, Outcome) {
        let outcome = if reply.is_some() { Done } else { Unknown };
        let reply = reply.map(|(previous, swapped)| Swap { swapped, previous: value(previous) });
        (Operation::Swap { expected: value(expected), new: new.into(), reply }, outcome)
    }

    /// Operations start ten seconds apart, and each takes `seconds`.
    fn history(seconds: u64, operations: &[(Operation, Outcome)]) -> Vec<Entry> {
        let entry = |(start, (operation, outcome))| Entry {
            called: Duration::from_secs(start),
            returned: Duration::from_secs(start + seconds),
            operation,
            outcome,
        };
        (0..).step_by(10).zip(operations.iter().cloned()).map(entry).collect()
    }

    fn in_turn(operations: &[(Operation, Outcome)]) -> CheckResult {
        check(&history(1, operations), Duration::from_secs(600))
    }

    fn at_once(operations: &[(Operation, Outcome)]) -> CheckResult {
        check(&history(1000, operations), Duration::from_secs(600))
    }

    #[test]
    fn a_stale_read_is_caught_unless_it_overlaps_the_write() {
        let operations = [put("1", Done), put("2", Done), get("1")];
        assert_eq!(in_turn(&operations), Illegal);
        assert_eq!(at_once(&operations), Legal);
    }

    #[test]
    fn a_lost_put_or_delete_is_caught() {
        assert_eq!(in_turn(&[put("1", Done), get("1"), put("", Done), get("")]), Legal);
        assert_eq!(in_turn(&[put("1", Done), get("")]), Illegal);
        assert_eq!(in_turn(&[put("1", Done), put("", Done), get("1")]), Illegal);
    }

    #[test]
    fn a_double_swap_is_caught() {
        let (first, winner) = (put("1", Done), swap("1", "2", Some(("1", true))));
        assert_eq!(at_once(&[first.clone(), winner.clone(), swap("1", "3", Some(("2", false)))]), Legal);
        assert_eq!(at_once(&[first, winner, swap("1", "3", Some(("1", true)))]), Illegal);
    }

    #[test]
    fn a_swap_must_agree_with_what_it_found() {
        assert_eq!(in_turn(&[put("1", Done), swap("1", "2", Some(("1", false)))]), Illegal);
        assert_eq!(in_turn(&[put("1", Done), swap("9", "2", Some(("1", true)))]), Illegal);
        assert_eq!(in_turn(&[put("1", Done), swap("9", "2", Some(("1", false))), get("2")]), Illegal);
    }

    #[test]
    fn a_value_that_was_refused_or_never_written_is_caught() {
        assert_eq!(in_turn(&[put("1", NotDone), get("1")]), Illegal);
        assert_eq!(in_turn(&[put("1", Done), get("junk")]), Illegal);
    }

    #[test]
    fn an_open_write_takes_effect_at_most_once_and_at_any_later_time() {
        assert_eq!(in_turn(&[put("1", Unknown), put("2", Done), get("2")]), Legal);
        assert_eq!(in_turn(&[put("1", Unknown), put("2", Done), get("2"), get("1")]), Legal);
        assert_eq!(in_turn(&[put("", Unknown), put("2", Done), get("")]), Legal);
        assert_eq!(in_turn(&[put("1", Unknown), get("1"), put("2", Done), get("1")]), Illegal);
        assert_eq!(in_turn(&[get("1"), put("1", Unknown)]), Illegal);
    }

    #[test]
    fn an_open_swap_still_needs_its_expected_value() {
        assert_eq!(in_turn(&[put("1", Unknown), swap("1", "2", None), get("2")]), Legal);
        assert_eq!(in_turn(&[put("3", Done), swap("1", "2", None), get("3")]), Legal);
        assert_eq!(in_turn(&[put("3", Done), swap("1", "2", None), get("2")]), Illegal);
    }

    #[test]
    fn a_search_that_runs_out_of_time_is_no_pass() {
        // Every subset of the puts must be tried before the get can be ruled out.
        let puts = (0..60).map(|number| (Operation::Write(Some(number.to_string().into())), Done));
        let operations: Vec<_> = puts.chain([get("junk")]).collect();
        assert_eq!(check(&history(1000, &operations), Duration::from_millis(10)), CheckResult::Unknown);
    }
}
