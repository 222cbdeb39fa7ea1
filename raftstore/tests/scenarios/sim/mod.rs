//! A cluster that advances one millisecond at a time. The same seed gives the same run.

mod disk;
mod merges;
mod network;
mod node;
mod requests;
mod transfers;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use flotilla_engine::{DataOp, Disk};
use flotilla_proto::{Descriptor, Member, NodeId, RangeId, RangeState, ReplicaId, Role, Table};
use flotilla_raftstore::{Config, Envelope, Input, Job, LogLimits, Standing, Stats, Time};
use flotilla_snapshot::Order;

pub use self::disk::{Keys, RangeLog};
use self::network::Network;
pub use self::network::Packet;
use self::node::{Node, Output};
pub use self::requests::{Answer, key};
use self::transfers::Transfer;

pub const N1: NodeId = NodeId(1);
pub const N2: NodeId = NodeId(2);
pub const N3: NodeId = NodeId(3);
pub const N4: NodeId = NodeId(4);
pub const N5: NodeId = NodeId(5);
pub const NODES: [NodeId; 5] = [N1, N2, N3, N4, N5];
/// Covers the whole raw table at first, with voters on the first three nodes.
pub const RANGE: RangeId = RangeId(2);

const PATIENCE: Duration = Duration::from_secs(60);

pub fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// Logs that are compacted as soon as they pass twenty entries.
pub fn short_logs() -> Config {
    Config { log_limits: LogLimits { max_entries: 20, max_bytes: u64::MAX }, ..Config::default() }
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
    config: Config,
    nodes: Vec<Node>,
    leaders: BTreeMap<(RangeId, u64), NodeId>,
    last_range: u64,
    /// Pairs of a node and another that it has been told is down.
    out_of_contact: BTreeSet<(NodeId, NodeId)>,
    /// Ranges that some node has been seen to merge away.
    pub absorbed: BTreeSet<RangeId>,
}

impl Sim {
    /// A running cluster in which node 1 leads [`RANGE`].
    pub fn new(config: Config) -> Self {
        let node = |id| Node { id, disk: Default::default(), holds: Default::default(), process: None };
        let mut sim = Self {
            now: Time::ZERO,
            rng: fastrand::Rng::with_seed(config.seed),
            network: Network::default(),
            transfers: Vec::new(),
            orders: Vec::new(),
            hold_snapshots: false,
            config,
            nodes: NODES.map(node).into(),
            leaders: BTreeMap::new(),
            last_range: RANGE.0,
            out_of_contact: BTreeSet::new(),
            absorbed: BTreeSet::new(),
        };
        let members = [N1, N2, N3].map(|node| Member { replica: ReplicaId(node.0), node, role: Role::Voter });
        let range = Descriptor {
            members: members.into(),
            next_replica: ReplicaId(4),
            ..Descriptor::founding(RANGE, Table::Raw.whole(), N1)
        };
        for Member { node, .. } in members {
            sim.node(node).disk.write_data(&[DataOp::State(RangeState::newborn(range.clone()))]).unwrap();
            sim.node(node).disk.flush_data().unwrap();
        }
        NODES.into_iter().for_each(|node| sim.start(node));
        sim.make_leader(RANGE, N1);
        sim.settle();
        sim
    }

    pub fn node(&self, id: NodeId) -> &Node {
        &self.nodes[id.0 as usize - 1]
    }

    pub fn node_mut(&mut self, id: NodeId) -> &mut Node {
        &mut self.nodes[id.0 as usize - 1]
    }

    pub fn is_up(&self, node: NodeId) -> bool {
        self.node(node).process.is_some()
    }

    pub fn start(&mut self, node: NodeId) {
        let (config, now) = (Config { seed: self.rng.u64(..), ..self.config.clone() }, self.now);
        self.node_mut(node).start(config, now);
        self.out_of_contact.retain(|(watcher, _)| *watcher != node);
    }

    /// As in a power cut: whatever was not synced or flushed may be lost.
    pub fn crash(&mut self, node: NodeId) {
        let lucky = self.rng.usize(..3);
        self.node_mut(node).process = None;
        self.node_mut(node).holds = Default::default();
        self.node(node).disk.crash(lucky);
        self.report_liveness();
        self.transfers
            .iter_mut()
            .for_each(|transfer| transfer.is_cancelled |= transfer.order.leader.node == node);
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
        self.network.drops = None;
    }

    pub fn submit(&mut self, node: NodeId, input: Input) {
        self.node_mut(node)
            .process
            .iter_mut()
            .zip([input])
            .for_each(|(process, input)| process.inbox.push_back(input));
    }

    /// Hands a node a packet, whatever the state of the network.
    pub fn inject(&mut self, Packet { from, to, message }: Packet) {
        self.submit(to, Input::Message(Envelope::from_wire(message, from, to).unwrap()));
    }

    pub fn step(&mut self) {
        self.now += Duration::from_millis(1);
        while let Some(packet) = self.network.next_arrival(self.now) {
            self.inject(packet);
        }
        for (position, id) in NODES.into_iter().enumerate() {
            let mut output = Output::default();
            let has_power = self.nodes[position].step(self.now, &mut self.rng, &mut output).is_ok();
            self.carry_out(id, output);
            if !has_power {
                self.crash(id);
            }
        }
        self.advance_transfers();
        if self.now.subsec_millis().is_multiple_of(100) {
            self.report_liveness();
        }
    }

    fn report_liveness(&mut self) {
        for (watcher, node) in
            NODES.into_iter().flat_map(|watcher| NODES.map(|node| (watcher, node))).filter(|(a, b)| a != b)
        {
            let holds = self.node(node).holds;
            let is_up = self.is_up(node) && !holds.everything && !self.network.cut.contains(&(node, watcher));
            let is_news = if is_up {
                self.out_of_contact.remove(&(watcher, node))
            } else {
                self.out_of_contact.insert((watcher, node))
            };
            if is_news {
                self.submit(watcher, Input::Liveness { node, is_up });
            }
        }
    }

    fn carry_out(&mut self, node: NodeId, output: Output) {
        for envelope in output.messages {
            self.network.send(envelope, self.now, &mut self.rng);
            self.check_one_leader_per_term();
        }
        for job in output.transfers {
            match job {
                Job::SendSnapshot { order, .. } => {
                    self.orders.push(order.clone());
                    self.transfers.push(Transfer::new(order));
                }
                Job::CancelSnapshot(id) => self
                    .transfers
                    .iter_mut()
                    .for_each(|transfer| transfer.is_cancelled |= transfer.order.id == id),
                Job::Disk(_) => unreachable!("a node runs its own disk jobs"),
            }
        }
        let image = self.nodes[node.0 as usize - 1].disk.data.borrow();
        self.absorbed.extend(image.states.values().filter_map(|state| state.descriptor.last_absorbed));
        drop(image);
        for (range, first_key) in output.adrift {
            let informants: Vec<_> = NODES
                .into_iter()
                .filter(|other| self.is_up(*other) && self.network.connects(node, *other))
                .collect();
            let known = |range| self.newest_descriptor(range, informants.clone());
            let live: Vec<_> = self.ranges().into_iter().filter_map(known).collect();
            let holds_key =
                |known: &&Arc<Descriptor>| first_key.as_ref().is_some_and(|key| known.span.contains(key));
            let known = live
                .iter()
                .find(|known| known.id == range)
                .or(live.iter().filter(holds_key).max_by_key(|known| known.bounds_version));
            let others = informants.into_iter().filter(|other| *other != node).collect();
            self.submit(
                node,
                known.map_or(Input::Enquire { range, nodes: others }, |known| Input::Hearsay {
                    range,
                    known: known.clone(),
                }),
            );
        }
    }

    fn check_one_leader_per_term(&mut self) {
        use flotilla_proto::peer::MessageKind::{Append, Heartbeat};
        if let Some(Packet { from, message, .. }) =
            self.network.sent.last().filter(|sent| matches!(sent.message.kind(), Append | Heartbeat))
        {
            let first = self.leaders.entry((RangeId(message.range), message.term)).or_insert(*from);
            assert_eq!(first, from, "range {} has two leaders in term {}", message.range, message.term);
        }
    }

    pub fn run_for(&mut self, duration: Duration) {
        (0..duration.as_millis()).for_each(|_| self.step());
    }

    #[track_caller]
    pub fn run_until(&mut self, what: &str, mut holds: impl FnMut(&Self) -> bool) {
        let deadline = self.now + PATIENCE;
        while !holds(self) {
            assert!(
                self.now < deadline,
                "seed {}: never saw that {what}\n{}",
                self.config.seed,
                self.describe()
            );
            self.step();
        }
    }

    /// Runs until every member of every range has applied all of its leader's log, and checks that they agree.
    #[track_caller]
    pub fn settle(&mut self) {
        let is_settled = |sim: &Self, range| {
            let leader = sim.current_leader(range)?;
            let (state, log) = (sim.state(leader, range)?, sim.log(leader, range));
            let is_current = state.applied_index == log.last_index()
                && state.applied_term == sim.standing(leader, range)?.term;
            let agrees = |member: &Member| {
                sim.state(member.node, range).as_ref() == Some(&state)
                    && sim.standing(member.node, range).is_some()
            };
            Some(
                is_current
                    && state.descriptor.members.iter().filter(|member| sim.is_up(member.node)).all(agrees),
            )
        };
        self.run_until("all replicas caught up", |sim| {
            sim.ranges().into_iter().all(|range| is_settled(sim, range) == Some(true))
        });
        for range in self.ranges() {
            let descriptor = self.descriptor(range);
            let holders: Vec<_> = descriptor
                .members
                .iter()
                .map(|member| member.node)
                .filter(|node| self.is_up(*node))
                .collect();
            assert!(
                holders.iter().all(|node| self.keys(*node, range) == self.keys(holders[0], range)),
                "replicas of range {range} differ"
            );
        }
    }

    pub fn standing(&self, node: NodeId, range: RangeId) -> Option<Standing> {
        Some(self.node(node).process.as_ref()?.store.gates().get(range)?.standing())
    }

    pub fn stats(&self, node: NodeId) -> Stats {
        self.node(node).process.as_ref().unwrap().store.stats()
    }

    /// The leader of the newest term that any running node knows.
    pub fn current_leader(&self, range: RangeId) -> Option<NodeId> {
        let standings = NODES.into_iter().filter_map(|node| Some((self.standing(node, range)?, node)));
        let (standing, node) = standings.max_by_key(|(standing, _)| (standing.term, standing.leading))?;
        standing.leading.then_some(node)
    }

    #[track_caller]
    pub fn leader(&mut self, range: RangeId) -> NodeId {
        self.run_until("the range had a leader", |sim| sim.current_leader(range).is_some());
        self.current_leader(range).unwrap()
    }

    pub fn log(&self, node: NodeId, range: RangeId) -> RangeLog {
        self.node(node).disk.logs.borrow().get(&range).cloned().unwrap_or_default()
    }

    pub fn state(&self, node: NodeId, range: RangeId) -> Option<RangeState> {
        self.node(node).disk.data.borrow().states.get(&range).cloned()
    }

    pub fn keys(&self, node: NodeId, range: RangeId) -> Keys {
        self.node(node).disk.data.borrow().keys_in(&self.state(node, range).unwrap().descriptor.span)
    }

    pub fn ranges(&self) -> Vec<RangeId> {
        (RANGE.0..=self.last_range)
            .map(RangeId)
            .filter(|range| !self.absorbed.contains(range) && self.newest_descriptor(*range, NODES).is_some())
            .collect()
    }

    pub fn descriptor(&self, range: RangeId) -> Arc<Descriptor> {
        self.newest_descriptor(range, NODES).unwrap()
    }

    fn newest_descriptor(
        &self,
        range: RangeId,
        nodes: impl IntoIterator<Item = NodeId>,
    ) -> Option<Arc<Descriptor>> {
        nodes
            .into_iter()
            .filter_map(|node| Some(self.state(node, range)?.descriptor))
            .max_by_key(|known| known.epoch())
    }

    fn describe(&self) -> String {
        let replicas = self.ranges().into_iter().flat_map(|range| NODES.map(|node| (range, node)));
        let line = |(range, node)| {
            let (log, leads) =
                (self.log(node, range), self.standing(node, range).map(|standing| standing.leading));
            format!(
                "range {range} node {node}: leads {leads:?}, last {}, {:?}, {:?}\n",
                log.last_index(),
                log.record,
                self.state(node, range)
            )
        };
        replicas.map(line).collect()
    }
}
