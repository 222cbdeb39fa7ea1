//! A cluster that advances in steps of a millisecond. The same seed gives the same run.

mod answer;
mod clock;
mod conditions;
mod disk;
mod inspect;
mod jobs;
mod network;
mod node;
mod transfers;
mod view;
mod writer;

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use flotilla_engine::{DataOp, Disk};
use flotilla_proto::{Descriptor, NodeId, RangeId, RangeState};
use flotilla_raftstore::{Config, Envelope, Input, Job, Reply, Time};
use flotilla_snapshot::Order;

pub use self::answer::Answer;
pub(crate) use self::clock::Clock;
pub(crate) use self::conditions::{Conditions, Delay};
pub(crate) use self::disk::{Image, Logs, MemoryDisk};
pub use self::disk::{Keys, RangeLog};
use self::network::Network;
pub use self::network::Packet;
pub(crate) use self::node::Holds;
use self::node::{Node, Output};
pub(crate) use self::transfers::Snapshot;
use self::transfers::Transfer;
pub(crate) use self::view::View;
use crate::Event;
use crate::checks::Observer;

pub const NODES: [NodeId; 5] = [NodeId(1), NodeId(2), NodeId(3), NodeId(4), NodeId(5)];

const STEP: Duration = Duration::from_millis(1);
const GOSSIP_EVERY: Duration = Duration::from_millis(50);

/// A node's position in [`NODES`].
pub(crate) fn slot(node: NodeId) -> usize {
    node.0 as usize - 1
}

pub struct Sim {
    pub now: Time,
    pub rng: fastrand::Rng,
    pub network: Network,
    pub transfers: Vec<Transfer>,
    /// Every snapshot that a leader has ever ordered.
    pub orders: Vec<Order>,
    /// Transfers stop just short of the install.
    pub hold_snapshots: bool,
    pub(crate) config: Config,
    pub(crate) conditions: Conditions,
    pub(crate) observer: Rc<RefCell<Observer>>,
    nodes: [Node; NODES.len()],
    last_range: u64,
    next_gossip: Time,
}

impl Sim {
    /// A cluster whose disks hold these ranges, and in which no node runs yet.
    pub(crate) fn founded(ranges: &[Descriptor], config: Config, conditions: Conditions) -> Self {
        let observer = Rc::new(RefCell::new(Observer::new(ranges)));
        let sim = Self {
            now: Time::ZERO,
            rng: fastrand::Rng::with_seed(config.seed),
            network: Network::default(),
            transfers: Vec::new(),
            orders: Vec::new(),
            hold_snapshots: false,
            config,
            conditions,
            nodes: NODES.map(|id| Node::new(id, observer.clone())),
            observer,
            last_range: ranges.iter().map(|range| range.id.0).max().unwrap_or(0),
            next_gossip: Time::ZERO,
        };
        for range in ranges {
            for disk in range.members.iter().map(|member| &sim.node(member.node).disk) {
                disk.write_data(&[DataOp::State(RangeState::newborn(range.clone()))])
                    .expect("no fuse is set");
                disk.flush_unasked();
            }
        }
        sim
    }

    pub fn node(&self, id: NodeId) -> &Node {
        &self.nodes[slot(id)]
    }

    pub fn node_mut(&mut self, id: NodeId) -> &mut Node {
        &mut self.nodes[slot(id)]
    }

    pub(crate) fn allocate_range_id(&mut self) -> RangeId {
        self.last_range += 1;
        RangeId(self.last_range)
    }

    /// The node stays down if its fuse blows during recovery.
    pub fn start(&mut self, node: NodeId) {
        let _span = tracing::trace_span!("start", %node).entered();
        let (config, now) = (Config { seed: self.rng.u64(..), ..self.config.clone() }, self.now);
        match self.node_mut(node).start(config, now) {
            Ok(()) => self.check_served_data(node),
            Err(_) => self.crash(node),
        }
    }

    /// As in a power cut: whatever was not synced or flushed may be lost.
    pub fn crash(&mut self, node: NodeId) {
        self.nodes[slot(node)].crash(&mut self.rng);
        self.cancel_transfers(|_, leader| leader == node);
        self.gossip();
    }

    pub fn restart(&mut self, node: NodeId) {
        self.crash(node);
        self.start(node);
    }

    pub fn cut_link(&mut self, a: NodeId, b: NodeId) {
        self.network.cut.extend([(a, b), (b, a)]);
    }

    pub fn isolate(&mut self, node: NodeId) {
        NODES.into_iter().for_each(|other| self.cut_link(node, other));
    }

    pub fn heal(&mut self) {
        self.network.cut.clear();
        self.network.clogged.clear();
        self.network.drops = None;
    }

    /// An input for a node that is down is dropped.
    pub fn submit(&mut self, node: NodeId, input: Input) {
        if let Some(process) = &mut self.node_mut(node).process {
            process.inbox.push_back(input);
        }
    }

    pub fn ask<T: Send + Sync + 'static>(
        &mut self,
        node: NodeId,
        input: impl FnOnce(Reply<T>) -> Input,
    ) -> Answer<T> {
        let (reply, answer) = Answer::expect();
        self.submit(node, input(reply));
        answer
    }

    /// Hands a node a packet, whatever the state of the network.
    pub fn inject(&mut self, Packet { from, to, message }: Packet) {
        let envelope = Envelope::from_wire(message, from, to).expect("a replica sends well-formed messages");
        self.submit(to, Input::Message(envelope));
    }

    pub fn step(&mut self) {
        self.skip_to(self.now);
    }

    /// Takes the next step in which anything happens, or the one at `limit` if that is sooner.
    pub(crate) fn skip_to(&mut self, limit: Time) {
        let transfers = self.transfers.iter().map(|transfer| transfer.due);
        let due = self.nodes.iter().map(Node::next_due).chain(transfers).chain(self.network.next_due());
        self.now = due.fold(limit.min(self.next_gossip), Time::min).max(self.now + STEP);

        let _span = tracing::trace_span!("at", ms = self.now.as_millis()).entered();
        while let Some(packet) = self.network.next_arrival(self.now) {
            self.inject(packet);
        }
        for id in NODES {
            if self.node(id).next_due() <= self.now {
                self.step_node(id);
            }
        }
        if !self.transfers.is_empty() {
            self.advance_transfers();
        }
        if self.now >= self.next_gossip {
            self.next_gossip = self.now + GOSSIP_EVERY;
            self.gossip();
        }
    }

    fn step_node(&mut self, id: NodeId) {
        let _span = tracing::trace_span!("on", node = id.0).entered();
        let mut output = Output::default();
        let outcome = self.nodes[slot(id)].step(self.now, &self.conditions, &mut self.rng, &mut output);
        output.changed.into_iter().for_each(|range| self.check_standing(id, range));
        for envelope in output.messages {
            let packet = Packet { from: id, to: envelope.to.node, message: envelope.into_wire() };
            self.observer.borrow_mut().sent(&packet, &self.node(id).disk.synced_logs.borrow(), self.now);
            if packet.message.sender_is_empty && self.state(id, RangeId(packet.message.range)).is_some() {
                self.note(Event::Stranded, id);
            }
            self.network.send(packet, self.now, &self.conditions, &mut self.rng);
        }
        for job in output.transfers {
            match job {
                Job::SendSnapshot { order, stand_ins } => self.begin_transfer_of(order, stand_ins),
                Job::CancelSnapshot(cancelled) => self.cancel_transfers(|snapshot, _| snapshot == cancelled),
                Job::Disk(_) => unreachable!("a node runs its own disk jobs"),
            }
        }
        if outcome.is_err() {
            self.crash(id);
        }
    }

    pub(crate) fn note(&self, event: Event, node: NodeId) {
        self.observer.borrow_mut().counts.note(event, node);
    }
}
