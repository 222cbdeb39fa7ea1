//! All the replicas of a node: routes inputs to them, and gathers their work into rounds.

mod lifecycle;
mod offers;
mod rounds;
mod salvage;
mod spans;
mod ticking;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use flotilla_proto::{NodeId, RangeId, ReplicaId};
use raft::eraftpb::MessageType;

use self::rounds::Rounds;
use self::spans::Spans;
use crate::context::Context;
use crate::replica::Replica;
use crate::{Address, Body, Completion, Config, Envelope, Gates, Input, Recovered, Refusal, Time, Work};

pub struct Store {
    cx: Context,
    replicas: Replicas,
    /// The highest removed id of each range that has no replica here now.
    tombstones: BTreeMap<RangeId, ReplicaId>,
    /// Ranges whose old data is being deleted.
    cleaning: BTreeSet<RangeId>,
    spans: Spans,
    rounds: Rounds,
    /// The replicas that are awake or have chores.
    ticking: BTreeSet<RangeId>,
    patrolled_to: RangeId,
    ticks: u64,
    flushing: bool,
    entries_left_to: BTreeSet<NodeId>,
    salvaging: Option<salvage::Salvaging>,
    snapshots_installed: u64,
    replicas_deleted: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Stats {
    pub replicas: u64,
    pub leaders: u64,
    pub awake: u64,
    pub log_entries: u64,
    pub cached_bytes: u64,
    pub backlog_bytes: u64,
    /// These count from the node's start.
    pub elections: u64,
    pub entries_compacted: u64,
    pub snapshots_installed: u64,
    pub replicas_deleted: u64,
}

/// The replicas, and which of them may have work for the next round.
#[derive(Default)]
struct Replicas {
    all: BTreeMap<RangeId, Box<Replica>>,
    touched: VecDeque<RangeId>,
}

impl Replicas {
    fn touch(&mut self, range: RangeId) -> Option<&mut Replica> {
        let replica = self.all.get_mut(&range)?;
        if !std::mem::replace(&mut replica.listed, true) {
            self.touched.push_back(range);
        }
        Some(replica)
    }

    fn touch_if(&mut self, range: RangeId, gives_work: impl FnOnce(&mut Replica) -> bool) {
        if self.all.get_mut(&range).is_some_and(|replica| gives_work(replica)) {
            self.touch(range);
        }
    }
}

impl Store {
    pub fn new(recovered: Recovered, config: Config, now: Time) -> Self {
        let mut store = Self {
            cx: Context::new(recovered.node, config, now),
            replicas: Replicas::default(),
            tombstones: recovered.tombstones,
            cleaning: BTreeSet::new(),
            spans: Spans::default(),
            rounds: Rounds::default(),
            ticking: BTreeSet::new(),
            patrolled_to: RangeId(0),
            ticks: 0,
            flushing: false,
            entries_left_to: BTreeSet::new(),
            salvaging: None,
            snapshots_installed: 0,
            replicas_deleted: 0,
        };
        recovered.replicas.into_iter().for_each(|stored| store.start_replica(stored));
        store
    }

    pub fn gates(&self) -> Arc<Gates> {
        self.cx.gates.clone()
    }

    /// `now` must have been read after the input arrived.
    pub fn handle(&mut self, input: Input, now: Time) {
        self.cx.now = now;
        let cx = &mut self.cx;
        match input {
            Input::Message(envelope) => self.deliver(envelope),
            Input::Propose(proposal) => match self.replicas.touch(proposal.range) {
                Some(replica) => replica.propose(proposal, cx),
                None => (proposal.reply)(Err(Refusal::NoReplica.into())),
            },
            Input::Read { range, reply } => match self.replicas.touch(range) {
                Some(replica) => replica.read(reply, cx),
                None => reply(Err(Refusal::NoReplica)),
            },
            Input::TransferLeader { range, to, reply } => {
                reply(
                    self.replicas
                        .touch(range)
                        .map_or(Err(Refusal::NoReplica), |replica| replica.transfer_leader(to, cx)),
                );
            }
            Input::Offer { offer, stage, reply } => self.consider_offer(*offer, stage, reply),
            Input::OfferWithdrawn { range, snapshot } => self.withdraw_offer(range, snapshot),
            Input::Hearsay { range, known } => self.remove_if_outdated_by(range, &known),
            Input::Enquire { range, nodes } => {
                for (replica, node) in self.replicas.all.get(&range).into_iter().cycle().zip(nodes) {
                    replica.tell(Address { node, replica: ReplicaId::ALL }, Body::Wake, cx);
                }
            }
            Input::Wake(range) => self.replicas.touch(range).into_iter().for_each(|replica| replica.wake(cx)),
            Input::Liveness { node, is_up } => self.note_liveness(node, is_up),
            Input::Draining(is_draining) => cx.is_draining = is_draining,
            Input::LeaveEntriesTo(nodes) => self.entries_left_to = nodes,
            Input::Survey(reply) => {
                reply(self.replicas.all.values().map(|replica| replica.survey()).collect())
            }
            Input::Salvage { order, reply } => self.begin_salvage(*order, reply),
            Input::LogPressure(ranges) => {
                for range in ranges {
                    self.replicas.touch(range).map(Replica::note_log_pressure);
                }
            }
            Input::Settings { log_limits, voters } => {
                cx.config.voters = voters;
                if std::mem::replace(&mut cx.config.log_limits, log_limits) != log_limits {
                    self.ticking.extend(self.replicas.all.keys());
                }
            }
            Input::Stats(reply) => reply(self.stats()),
            Input::Done(completion) => self.complete(completion),
        }
    }

    /// Gathers the work of every replica touched since the last round.
    pub fn end_round(&mut self, now: Time) -> Work {
        self.cx.now = now;
        while let Some(range) = self.replicas.touched.pop_front() {
            let Some(replica) = self.replicas.all.get_mut(&range) else { continue };
            replica.listed = false;
            let effects = replica.take_part(&mut self.cx);
            if replica.needs_ticks(&self.cx) {
                self.ticking.insert(range);
            } else {
                self.ticking.remove(&range);
            }
            self.carry_out(range, effects);
        }
        self.rounds.close(&mut self.cx)
    }

    /// Whether a write to the log is under way, so that the next round's would have to wait for it.
    pub fn is_writing_log(&self) -> bool {
        !self.rounds.log.is_idle()
    }

    /// Looks at every replica, so it is not for every round.
    pub fn stats(&self) -> Stats {
        let replicas = || self.replicas.all.values();
        Stats {
            replicas: replicas().filter(|replica| replica.descriptor().is_some()).count() as u64,
            leaders: replicas().filter(|replica| replica.is_leader()).count() as u64,
            awake: replicas().filter(|replica| !replica.is_asleep()).count() as u64,
            elections: self.cx.elections,
            log_entries: replicas().map(|replica| replica.log_len()).sum(),
            cached_bytes: self.cx.cached_bytes.load(Ordering::Relaxed) as u64,
            backlog_bytes: self.rounds.backlog_bytes() as u64,
            entries_compacted: self.cx.entries_compacted,
            snapshots_installed: self.snapshots_installed,
            replicas_deleted: self.replicas_deleted,
        }
    }

    fn deliver(&mut self, Envelope { range, from, to, body }: Envelope) {
        if self.tombstones.get(&range) == Some(&ReplicaId::ALL) && !matches!(body, Body::Removed) {
            return self.cx.work.messages.push(Envelope { range, from: to, to: from, body: Body::Removed });
        }
        let (mut message, sender_is_empty) = match (body, self.replicas.touch(range)) {
            (Body::Raft { message, sender_is_empty }, _) => (message, sender_is_empty),
            (Body::Removed, Some(replica)) if replica.id() <= to.replica => {
                return self.remove_replica(range);
            }
            (Body::Sleep { term, index }, Some(replica)) if replica.id() == to.replica => {
                return replica.obey_sleep(from, term, index, &self.cx);
            }
            (Body::Wake, Some(replica)) if replica.id() == to.replica => {
                return replica.answer_call(from, &mut self.cx);
            }
            _ => return,
        };
        let may_create = matches!(
            message.msg_type,
            MessageType::MsgAppend
                | MessageType::MsgHeartbeat
                | MessageType::MsgRequestPreVote
                | MessageType::MsgRequestVote
        );
        // Unanswered, or the leader would send the entries again at once, for as long as this lasts.
        if !message.entries.is_empty() && self.leaves_entries_of(range) {
            return;
        }
        if self.rounds.backlog_bytes() > self.cx.config.backlog_bytes {
            // What is left is still a valid append, and the leader will send the entries again.
            message.entries = Default::default();
        }
        if self.has_replica(range, to.replica, may_create && self.has_room_for_empty_replica())
            && let Some(replica) = self.replicas.touch(range)
        {
            replica.receive(from, message, sender_is_empty, &mut self.cx);
        }
    }

    fn leaves_entries_of(&self, range: RangeId) -> bool {
        let descriptor = || self.replicas.all.get(&range)?.descriptor();
        !self.entries_left_to.is_empty()
            && descriptor().is_some_and(|range| {
                range.voters().filter(|voter| self.entries_left_to.contains(&voter.node)).count()
                    > range.voters().count() / 2
            })
    }

    fn complete(&mut self, completion: Completion) {
        let (replicas, cx) = (&mut self.replicas, &mut self.cx);
        match completion {
            Completion::LogWritten(round) => {
                for range in self.rounds.log.finish(round) {
                    replicas.touch_if(range, |replica| replica.on_log_written(round));
                }
            }
            Completion::DataWritten(round) => {
                for range in self.rounds.data.finish(round) {
                    replicas.touch_if(range, |replica| replica.on_data_written(round));
                }
            }
            Completion::Fetched { range, first, entries } => {
                if let Some(replica) = replicas.touch(range) {
                    replica.on_fetched(first, entries);
                }
            }
            Completion::Flushed(indexes) => {
                self.flushing = false;
                for (range, index) in indexes {
                    replicas.touch(range).into_iter().for_each(|replica| replica.on_flushed(index, cx));
                }
            }
            Completion::SnapshotSent { range, snapshot, ending } => {
                replicas
                    .touch(range)
                    .into_iter()
                    .for_each(|replica| replica.on_snapshot_sent(snapshot, ending, cx));
            }
            Completion::Installed { range, outcome } => self.finish_install(range, outcome),
            Completion::Removed(range) => self.finish_removal(range),
            Completion::Salvaged => self.finish_salvage(),
            Completion::Buried | Completion::Discarded => {}
        }
    }
}
