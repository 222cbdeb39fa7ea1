//! What one node knows of the cluster: a real directory, fed by the reports that nodes stream to each other.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::{Rc, Weak};

use bytes::Bytes;
use flotilla_placement::{Directory, Move, Report};
use flotilla_proto::{NodeId, RangeId};
use flotilla_raftstore::{Input, Standing, Time};

use super::{NODES, Sim, slot};

pub(crate) struct View {
    me: NodeId,
    pub directory: Directory,
    /// Ranges led here that are worth a look.
    pub active: BTreeSet<RangeId>,
    is_draining: bool,
    /// The latest report of each local replica, by serial number.
    journal: BTreeMap<u64, Report>,
    last_serial: u64,
    moves: Vec<Weak<Move>>,
    contacts: [Contact; NODES.len()],
}

#[derive(Default)]
struct Contact {
    /// The life of the other node that a stream is open to.
    stream: Option<u64>,
    is_reported_down: bool,
    heard_at: Time,
    seen_serial: u64,
    is_draining: bool,
    moves: Vec<Move>,
}

impl View {
    pub(super) fn new(me: NodeId, now: Time) -> Self {
        Self {
            me,
            directory: Directory::default(),
            active: BTreeSet::new(),
            is_draining: false,
            journal: BTreeMap::new(),
            last_serial: 0,
            moves: Vec::new(),
            contacts: NODES.map(|_| Contact { heard_at: now, ..Contact::default() }),
        }
    }

    pub fn is_up(&self, node: NodeId) -> bool {
        node == self.me || self.contacts[slot(node)].stream.is_some()
    }

    pub fn is_draining(&self, node: NodeId) -> bool {
        if node == self.me { self.is_draining } else { self.contacts[slot(node)].is_draining }
    }

    pub fn last_heard(&self, node: NodeId) -> Time {
        self.contacts[slot(node)].heard_at
    }

    /// The move is listed, here and in time on other nodes, until the result is dropped.
    pub fn list(&mut self, going: Move) -> Rc<Move> {
        let listed = Rc::new(going);
        self.moves.retain(|listed| listed.strong_count() > 0);
        self.moves.push(Rc::downgrade(&listed));
        listed
    }

    pub fn own_moves(&self) -> impl Iterator<Item = Move> {
        self.moves.iter().filter_map(|listed| Some(*listed.upgrade()?))
    }

    pub fn moves_of_others(&self) -> impl Iterator<Item = Move> {
        self.contacts.iter().flat_map(|contact| contact.moves.iter().copied())
    }

    pub(super) fn report_standing(&mut self, range: RangeId, standing: Option<Standing>) {
        self.journal.retain(|_, report| report.descriptor.id != range);
        if let Some(Standing { descriptor, term, leading, .. }) = standing {
            self.active.extend(leading.then_some(range));
            self.publish(Report { descriptor, term, leading, bytes: 0, is_busy: false });
        }
    }

    pub fn report_size(&mut self, range: RangeId, bytes: u64) {
        let is_outdated =
            |_: &u64, report: &mut Report| report.descriptor.id == range && report.bytes != bytes;
        let outdated = self.journal.extract_if(.., is_outdated).next();
        outdated.into_iter().for_each(|(_, report)| self.publish(Report { bytes, ..report }));
    }

    fn publish(&mut self, report: Report) {
        self.directory.report(self.me, &report);
        self.last_serial += 1;
        self.journal.insert(self.last_serial, report);
    }

    /// The answer to a replica that is adrift.
    pub(super) fn hearsay(&self, range: RangeId, first_key: Option<Bytes>) -> Input {
        match self.directory.get(range).or_else(|| self.directory.locate(&first_key?)) {
            Some(entry) => Input::Hearsay { range, known: entry.descriptor.clone() },
            None => {
                let nodes = NODES.into_iter().filter(|node| *node != self.me && self.is_up(*node)).collect();
                Input::Enquire { range, nodes }
            }
        }
    }

    fn hear(&mut self, speaker: &Self, life: u64, now: Time, mut submit: impl FnMut(Input)) {
        let node = speaker.me;
        if self.contacts[slot(node)].stream.is_some_and(|open| open != life) {
            self.lose(node, &mut submit);
        }
        let contact = &mut self.contacts[slot(node)];
        if contact.seen_serial < speaker.last_serial {
            let news = speaker.journal.range(contact.seen_serial + 1..).map(|(_, report)| report);
            news.clone().for_each(|report| self.directory.report(node, report));
            // A leader that has stepped down may be unable to tell its sleeping followers so itself.
            news.filter_map(|report| self.directory.get(report.descriptor.id))
                .filter(|range| range.leader().is_none() && range.descriptor.member_on(self.me).is_some())
                .for_each(|range| submit(Input::Wake(range.descriptor.id)));
        }
        if contact.stream.is_none() {
            submit(Input::Liveness { node, is_up: true });
        }
        *contact = Contact {
            stream: Some(life),
            is_reported_down: false,
            heard_at: now,
            seen_serial: speaker.last_serial,
            is_draining: speaker.is_draining,
            moves: speaker.own_moves().collect(),
        };
    }

    fn lose(&mut self, node: NodeId, submit: impl FnOnce(Input)) {
        let contact = &mut self.contacts[slot(node)];
        if !contact.is_reported_down {
            *contact = Contact { heard_at: contact.heard_at, is_reported_down: true, ..Contact::default() };
            submit(Input::Liveness { node, is_up: false });
        }
    }
}

impl Sim {
    pub(crate) fn set_draining(&mut self, node: NodeId, is_draining: bool) {
        if let Some(process) = &mut self.node_mut(node).process {
            process.view.is_draining = is_draining;
            process.inbox.push_back(Input::Draining(is_draining));
        }
    }

    /// Has every node hear from every other that it can.
    pub(super) fn gossip(&mut self) {
        for watcher in NODES {
            for other in NODES {
                let Ok([listener, speaker]) = self.nodes.get_disjoint_mut([slot(watcher), slot(other)])
                else {
                    continue;
                };
                let Some(process) = listener.process.as_mut().filter(|_| !listener.holds.everything) else {
                    break;
                };
                let submit = |input| process.inbox.push_back(input);
                let is_audible = speaker.is_running() && !self.network.cut.contains(&(other, watcher));
                match speaker.process.as_ref().zip(speaker.life()).filter(|_| is_audible) {
                    Some((speaker, life)) => process.view.hear(&speaker.view, life, self.now, submit),
                    None if self.now >= process.view.last_heard(other) + self.conditions.silence => {
                        process.view.lose(other, submit)
                    }
                    None => {}
                }
            }
        }
    }
}
