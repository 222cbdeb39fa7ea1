//! All the replicas of a node: routes inputs to them, and gathers their work into rounds.

mod lifecycle;
mod offers;
mod rounds;
mod spans;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use flotilla_proto::{RangeId, ReplicaId};
use raft::eraftpb::MessageType;

use self::rounds::Rounds;
use self::spans::Spans;
use crate::context::Context;
use crate::replica::Replica;
use crate::{Body, Completion, Config, DiskJob, Envelope, Gates, Input, Job, Recovered, Refusal, Time, Work};

/// How often logs are considered for compaction, which may cost a flush.
const COMPACTION_TICKS: u64 = 10;

pub struct Store {
    cx: Context,
    replicas: Replicas,
    /// The highest removed id of each range that has no replica here now.
    tombstones: BTreeMap<RangeId, ReplicaId>,
    /// Ranges whose old data is being deleted.
    cleaning: BTreeSet<RangeId>,
    spans: Spans,
    rounds: Rounds,
    ticks: u64,
    flushing: bool,
    snapshots_installed: u64,
    replicas_deleted: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Stats {
    pub replicas: u64,
    pub leaders: u64,
    pub log_entries: u64,
    pub cached_bytes: u64,
    pub backlog_bytes: u64,
    /// These three count from the node's start.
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
            ticks: 0,
            flushing: false,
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
            Input::Hearsay(descriptor) => {
                if self
                    .replicas
                    .all
                    .get(&descriptor.id)
                    .is_some_and(|replica| descriptor.has_removed(replica.id()))
                {
                    self.remove_replica(descriptor.id);
                }
            }
            Input::LogPressure(ranges) => {
                for range in ranges {
                    self.replicas.touch(range).map(Replica::note_log_pressure);
                }
            }
            Input::LogLimits(limits) => cx.config.log_limits = limits,
            Input::Stats(reply) => reply(self.stats()),
            Input::Done(completion) => self.complete(completion),
        }
    }

    pub fn tick(&mut self, now: Time) {
        self.cx.now = now;
        self.ticks += 1;
        let compacting = self.ticks.is_multiple_of(COMPACTION_TICKS) && !self.flushing;
        if compacting {
            self.share_out_holds();
        }
        let mut cuts = Vec::new();
        for range in self.replicas.all.keys().copied().collect::<Vec<_>>() {
            let Some(replica) = self.replicas.touch(range) else { continue };
            replica.tick(&mut self.cx);
            if compacting {
                cuts.extend(
                    replica.wanted_cut(&self.cx).max(replica.unflushed_install()).map(|index| (range, index)),
                );
            }
        }
        if !cuts.is_empty() {
            self.flushing = true;
            self.cx.jobs_after_writes.push(Job::Disk(DiskJob::Flush(cuts)));
        }
    }

    /// Many ranges that each stay under their own cap could still fill the disk together.
    fn share_out_holds(&mut self) {
        let sizes = || self.replicas.all.values().map(|replica| replica.log_bytes());
        let Config { log_hold_bytes, log_total_bytes, .. } = self.cx.config;
        let longest = sizes().max().filter(|_| sizes().sum::<u64>() > log_total_bytes);
        self.cx.hold_bytes = longest.map_or(log_hold_bytes, |longest| log_hold_bytes.min(longest / 2));
    }

    /// Gathers the work of every replica touched since the last round.
    pub fn end_round(&mut self, now: Time) -> Work {
        self.cx.now = now;
        while let Some(range) = self.replicas.touched.pop_front() {
            let Some(replica) = self.replicas.all.get_mut(&range) else { continue };
            replica.listed = false;
            let effects = replica.take_part(&mut self.cx);
            self.carry_out(range, effects);
        }
        self.rounds.close(&mut self.cx)
    }

    /// Looks at every replica, so it is not for every round.
    pub fn stats(&self) -> Stats {
        let replicas = || self.replicas.all.values();
        Stats {
            replicas: replicas().filter(|replica| replica.descriptor().is_some()).count() as u64,
            leaders: replicas().filter(|replica| replica.is_leader()).count() as u64,
            log_entries: replicas().map(|replica| replica.log_len()).sum(),
            cached_bytes: self.cx.cached_bytes.load(Ordering::Relaxed) as u64,
            backlog_bytes: self.rounds.backlog_bytes() as u64,
            entries_compacted: self.cx.entries_compacted,
            snapshots_installed: self.snapshots_installed,
            replicas_deleted: self.replicas_deleted,
        }
    }

    fn deliver(&mut self, Envelope { range, from, to, body }: Envelope) {
        let Body::Raft { mut message, sender_is_empty } = body else {
            if self.replicas.all.get(&range).is_some_and(|replica| replica.id() <= to.replica) {
                self.remove_replica(range);
            }
            return;
        };
        let may_create = matches!(
            message.msg_type,
            MessageType::MsgAppend
                | MessageType::MsgHeartbeat
                | MessageType::MsgRequestPreVote
                | MessageType::MsgRequestVote
        );
        if self.rounds.backlog_bytes() > self.cx.config.backlog_bytes {
            // What is left is still a valid append, and the leader will send the entries again.
            message.entries = Default::default();
        }
        if self.has_replica(range, to.replica, may_create)
            && let Some(replica) = self.replicas.touch(range)
        {
            replica.receive(from, message, sender_is_empty, &mut self.cx);
        }
    }

    fn complete(&mut self, completion: Completion) {
        let (replicas, cx) = (&mut self.replicas, &mut self.cx);
        match completion {
            Completion::LogWritten(round) => {
                for range in self.rounds.log.finish(round) {
                    replicas.touch(range).into_iter().for_each(|replica| replica.on_log_written(round));
                }
            }
            Completion::DataWritten(round) => {
                for range in self.rounds.data.finish(round) {
                    replicas.touch(range).into_iter().for_each(|replica| replica.on_data_written(round));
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
            Completion::Discarded => {}
        }
    }
}
