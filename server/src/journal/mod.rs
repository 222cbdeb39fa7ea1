//! What has lately happened in the cluster, and how busy it has been.
//!
//! Each node writes notes on itself, which ride on its reports to the others. So every node has the whole
//! picture without asking, and keeps what a failed node said before it failed. None of it is stored.

pub(crate) mod events;
mod history;
mod quota;
mod watching;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::SystemTime;

use flotilla_proto::NodeId;
pub(crate) use flotilla_proto::peer::event::Kind;
use flotilla_proto::peer::note::Content;
use flotilla_proto::peer::{Event, Note};
use parking_lot::Mutex;

use self::history::History;
pub(crate) use self::history::{Moment, PERIOD_MILLIS};
use self::quota::{Group, Quota};
pub(crate) use self::watching::keep_journal;

/// For a node that connects later.
const OWN_NOTES_KEPT: usize = 2048;
const NOTES_PER_REPORT: usize = 256;
/// Of each kind, so that a storm of elections does not push out the failure that caused it.
const EVENTS_KEPT: usize = 100;
const MAX_TEXT_BYTES: usize = 512;
/// Every node reports on the state of every other. Within this time, the same words are the same event.
const SAME_EVENT_MILLIS: u64 = 3000;

pub(crate) struct Journal {
    me: NodeId,
    run: u64,
    pages: Mutex<Pages>,
}

#[derive(Default)]
struct Pages {
    own: VecDeque<Note>,
    /// The run and serial of each node's last note. A stream that reconnects starts from the beginning.
    heard: HashMap<NodeId, (u64, u64)>,
    /// Oldest first.
    events: BTreeMap<Kind, VecDeque<Listed>>,
    history: History,
    quota: Quota,
}

#[derive(Clone)]
pub(crate) struct Listed {
    pub unix_millis: u64,
    pub node: NodeId,
    pub event: Event,
}

pub(crate) fn unix_millis() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}

fn log(kind: Kind, event: &Event, ranges: Option<&str>) {
    let (name, range, cause) = (name_of(kind), (event.range != 0).then_some(event.range), &*event.why);
    if event.is_trouble {
        tracing::warn!(event = name, range, cause, ranges, "{}", event.what);
    } else {
        tracing::info!(event = name, range, cause, ranges, "{}", event.what);
    }
}

impl Journal {
    pub fn new(me: NodeId) -> Self {
        Self { me, run: fastrand::u64(..), pages: Mutex::default() }
    }

    /// Whether there is room for another such event just now. One that is refused is logged in sum.
    pub fn allows(&self, kind: Kind, event: &Event) -> bool {
        self.pages.lock().quota.allows(kind, event)
    }

    pub fn record(&self, kind: Kind, event: Event) {
        if self.allows(kind, &event) {
            self.publish(kind, event);
        }
    }

    /// Logs and lists an event that has been allowed.
    pub fn publish(&self, kind: Kind, event: Event) {
        log(kind, &event, None);
        self.list(kind, event);
    }

    fn list(&self, kind: Kind, event: Event) {
        // A hand-over is a step of a move or a drain, which is listed with the real reason.
        if kind != Kind::Handover {
            self.write(unix_millis(), Content::Event(Event { kind: kind.into(), ..cut_short(event) }));
        }
    }

    fn write(&self, unix_millis: u64, content: Content) {
        let mut pages = self.pages.lock();
        let serial = pages.own.back().map_or(1, |last| last.serial + 1);
        let note = Note { run: self.run, serial, unix_millis, content: Some(content) };
        if pages.own.len() == OWN_NOTES_KEPT {
            pages.own.pop_front();
        }
        pages.own.push_back(note.clone());
        pages.file(self.me, note);
    }

    /// Sums up the events that the period had no room for.
    fn end_period(&self) {
        let surplus = std::mem::take(&mut self.pages.lock().quota).surplus;
        for (Group { kind, is_trouble, why }, surplus) in surplus {
            let what = format!("{} more on node {}", surplus.count, self.me);
            let event = Event { is_trouble, ..events::routine(what, why) };
            surplus.lists().iter().for_each(|ranges| log(kind, &event, Some(ranges)));
            self.list(kind, event);
        }
    }

    /// Some of this node's notes after the one that `seen` names, which it moves on.
    pub fn since(&self, seen: &mut u64) -> Vec<Note> {
        let own = &self.pages.lock().own;
        let first = own.partition_point(|note| note.serial <= *seen);
        own.range(first..).take(NOTES_PER_REPORT).inspect(|note| *seen = note.serial).cloned().collect()
    }

    pub fn hear(&self, from: NodeId, notes: Vec<Note>) {
        notes.into_iter().take(NOTES_PER_REPORT).for_each(|note| self.pages.lock().file(from, note));
    }

    /// Newest first.
    pub fn events(&self) -> Vec<Listed> {
        let mut events: Vec<_> = self.pages.lock().events.values().flatten().rev().cloned().collect();
        events.sort_by_key(|listed| std::cmp::Reverse(listed.unix_millis));
        events
    }

    pub fn history(&self) -> Vec<Moment> {
        self.pages.lock().history.moments(unix_millis())
    }
}

impl Pages {
    fn file(&mut self, node: NodeId, note: Note) {
        let last = self.heard.entry(node).or_default();
        if last.0 == note.run && last.1 >= note.serial {
            return;
        }
        *last = (note.run, note.serial);
        match note.content {
            Some(Content::Traffic(traffic)) => self.history.add(note.unix_millis, &traffic, unix_millis()),
            Some(Content::Event(event)) => {
                // A clock that runs ahead must not pin its events to the top.
                let unix_millis = note.unix_millis.min(unix_millis());
                self.list(Listed { unix_millis, node, event: cut_short(event) });
            }
            None => {}
        }
    }

    fn list(&mut self, new: Listed) {
        let events = self.events.entry(new.event.kind()).or_default();
        let is_same = |old: &Listed| {
            old.node != new.node
                && old.unix_millis.abs_diff(new.unix_millis) <= SAME_EVENT_MILLIS
                && old.event.what == new.event.what
        };
        if !events.iter().any(is_same) {
            events.insert(events.partition_point(|old| old.unix_millis <= new.unix_millis), new);
            events.drain(..events.len().saturating_sub(EVENTS_KEPT));
        }
    }
}

fn cut_short(event: Event) -> Event {
    let cut = |text: &str| text[..text.floor_char_boundary(MAX_TEXT_BYTES)].to_owned();
    Event { what: cut(&event.what), why: cut(&event.why), ..event }
}

pub(crate) fn name_of(kind: Kind) -> &'static str {
    match kind {
        Kind::Other => "other",
        Kind::Move => "move",
        Kind::Split => "split",
        Kind::Merge => "merge",
        Kind::Election => "election",
        Kind::Handover => "handover",
        Kind::Node => "node",
        Kind::Disk => "disk",
        Kind::Slow => "slow",
    }
}

#[cfg(test)]
mod tests {
    use super::events::routine;
    use super::*;

    fn texts(journal: &Journal) -> Vec<String> {
        journal.events().into_iter().map(|listed| listed.event.what).collect()
    }

    #[test]
    fn notes_count_once_however_often_they_are_heard_and_a_restart_is_heard_afresh() {
        let listener = Journal::new(NodeId(1));
        for what in ["first run", "second run"] {
            let speaker = Journal::new(NodeId(2));
            speaker.record(Kind::Split, routine(what.into(), ""));
            (0..2).for_each(|_| listener.hear(NodeId(2), speaker.since(&mut 0)));
        }
        assert_eq!(texts(&listener), ["second run", "first run"]);
    }

    #[test]
    fn what_several_nodes_saw_is_listed_once() {
        let journals = [1, 2].map(|node| Journal::new(NodeId(node)));
        journals.iter().for_each(|journal| journal.record(Kind::Node, routine("node 3 is down".into(), "")));
        journals[0].hear(NodeId(2), journals[1].since(&mut 0));
        assert_eq!(texts(&journals[0]), ["node 3 is down"]);
    }

    #[test]
    fn a_storm_is_counted_and_bounded_and_spares_other_kinds() {
        let journal = Journal::new(NodeId(1));
        journal.record(Kind::Node, routine("the cause".into(), ""));
        for _ in 0..OWN_NOTES_KEPT {
            (0..25).for_each(|_| journal.record(Kind::Election, routine("é".repeat(999), "")));
            journal.end_period();
        }
        let texts = texts(&journal);
        assert_eq!((texts.len(), texts[0].as_str()), (EVENTS_KEPT + 1, "15 more on node 1"));
        assert!(texts.contains(&"the cause".into()) && texts.iter().all(|text| text.len() <= MAX_TEXT_BYTES));
        assert_eq!(journal.pages.lock().own.len(), OWN_NOTES_KEPT);
    }
}
