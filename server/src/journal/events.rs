//! Puts what happens to ranges into words.

use flotilla_placement::{Action, Move, Why};
use flotilla_proto::RangeId;
use flotilla_proto::peer::Event;
use flotilla_raftstore::{Election, ElectionCause};
use tonic::{Code, Status};

use super::{Journal, Kind};

pub(crate) fn routine(what: String, why: impl ToString) -> Event {
    Event { what, why: why.to_string(), ..Event::default() }
}

pub(crate) fn trouble(what: String, why: impl ToString) -> Event {
    Event { is_trouble: true, ..routine(what, why) }
}

impl Journal {
    pub fn note_move<T>(&self, Move { range, action, why }: Move, outcome: &Result<T, Status>) {
        let (done, tried, object) = match action {
            Action::Add(to) => ("copied", "copy", format!("range {range} to node {to}")),
            Action::Remove(from) => ("removed", "remove", format!("range {range} from node {from}")),
            Action::Replace { from, to } => {
                ("moved", "move", format!("range {range} from node {from} to node {to}"))
            }
            Action::Lead { to, .. } => ("gave", "give", format!("the lead of range {range} to node {to}")),
            Action::Merge { right } => ("merged", "merge", format!("range {right} into range {range}")),
        };
        let event = match outcome {
            Ok(_) => routine(format!("{done} {object}"), why),
            // It was planned from a view that was out of date.
            Err(status) if status.code() == Code::Aborted && why != Why::Asked => return,
            Err(status) => trouble(format!("could not {tried} {object}, although {why}"), status.message()),
        };
        let kind = if matches!(action, Action::Merge { .. }) { Kind::Merge } else { Kind::Move };
        self.record(kind, Event { range: range.0, ..event });
    }

    pub fn note_split(&self, range: RangeId, new_ranges: usize, why: &str) {
        let what = format!("split range {range} into {}", new_ranges + 1);
        self.record(Kind::Split, Event { range: range.0, ..routine(what, why) });
    }

    pub fn note_failed_split(&self, range: RangeId, why: &str, failure: &Status) {
        let what = format!("could not split range {range}, although {why}");
        self.record(Kind::Split, Event { range: range.0, ..trouble(what, failure.message()) });
    }

    pub fn note_election(&self, Election { range, term, cause, is_won }: Election) {
        use ElectionCause::*;
        let (why, is_failure) = match cause {
            LeaderDown(node) => (format!("node {node}, which led it, is down"), true),
            LeaderSilent(node) => (format!("node {node}, which led it, sent no heartbeat in time"), true),
            NoLeader => ("it had no leader, as after a restart or the loss of its majority".into(), false),
            HandOverFailed => ("a hand-over failed, and the leader needed a new term".into(), false),
            HandedOver(node) => (format!("node {node} handed the lead over"), false),
            Unopposed => ("the range is new, or has one voter".into(), false),
        };
        let what = if is_won {
            format!("range {range} elected node {} for term {term}", self.me)
        } else {
            format!("node {} stood for election in range {range}, and got no majority", self.me)
        };
        let is_handover = is_won && matches!(cause, HandedOver(_) | Unopposed);
        let event = Event { range: range.0, is_trouble: is_failure || !is_won, ..routine(what, why) };
        self.record(if is_handover { Kind::Handover } else { Kind::Election }, event);
    }
}
