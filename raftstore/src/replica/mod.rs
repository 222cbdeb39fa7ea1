//! One member of one range's Raft group. Each protocol has a file of its own.
//!
//! A replica is *empty* until a split or a snapshot gives it data. An empty replica votes and answers
//! heartbeats, but takes no entries and never stands for election.

mod apply;
mod catch_up;
mod compaction;
mod elections;
mod followers;
mod inbound;
mod install;
mod log;
mod membership;
mod merge;
mod proposals;
mod reads;
mod remains;
mod round;
mod sleep;
mod split;

use std::collections::VecDeque;
use std::sync::Arc;

use flotilla_engine::LogOp;
use flotilla_proto::storage::ReplicaRecord;
use flotilla_proto::{Descriptor, Member, RangeId, RangeState, ReplicaId};
use flotilla_snapshot::Intent;
use raft::eraftpb::HardState;
use raft::{RaftState, RawNode, StateRole};

pub(crate) use self::apply::Effects;
use self::log::ReplicaLog;
pub(crate) use self::log::TermRuns;
use crate::context::Context;
use crate::recovery::StoredReplica;
use crate::{Address, Config, Gate, Refusal, Standing};

const MAX_APPEND_BYTES: u64 = 1 << 20;
const MAX_APPENDS_IN_FLIGHT: usize = 64;

pub(crate) struct Replica {
    range: RangeId,
    id: ReplicaId,
    raw: RawNode<ReplicaLog>,
    /// As of the last entry handed to the data writer, or of the freeze. `None` while the replica is empty.
    state: Option<RangeState>,
    gate: Option<Arc<Gate>>,
    /// What the gate's standing was made from, so that most rounds need not look at the gate.
    shown: Option<(Arc<Descriptor>, (u64, u64, bool))>,
    /// Senders that the descriptor does not list, most recent last.
    strangers: VecDeque<Address>,
    writes: round::Writes,
    elections: elections::Elections,
    proposals: proposals::Proposals,
    reads: reads::Reads,
    followers: followers::Followers,
    compaction: compaction::Compaction,
    sleep: sleep::Sleep,
    /// It has met a merge whose other half is not here, and can go on only from a snapshot.
    is_stranded: bool,
    /// Its left neighbour has applied their merge, perhaps before a crash that undid it for now.
    is_absorbed: bool,
    installing: Option<Box<install::Installing>>,
    /// An install whose state has not been seen flushed, and that a restart would redo.
    unflushed_install: Option<Box<Intent>>,
    /// Whether the store has it on its list for the next round.
    pub listed: bool,
}

impl Replica {
    pub fn new(mut stored: StoredReplica, cx: &mut Context) -> Self {
        let record = stored.record;
        let id = ReplicaId(record.replica);
        let hard_state =
            HardState { term: record.term, vote: record.vote, commit: record.commit, ..HardState::default() };
        let log = ReplicaLog::new(&mut stored, cx.cached_bytes.clone());
        let mut replica = Self {
            range: stored.range,
            id,
            raw: raw_node(id, log, hard_state, None),
            state: None,
            gate: None,
            shown: None,
            strangers: VecDeque::new(),
            writes: round::Writes::default(),
            elections: elections::Elections::new(record.term, cx.now),
            proposals: proposals::Proposals::default(),
            reads: reads::Reads::default(),
            followers: followers::Followers::default(),
            compaction: compaction::Compaction::default(),
            sleep: sleep::Sleep::default(),
            is_stranded: false,
            is_absorbed: record.absorbed,
            installing: None,
            unflushed_install: None,
            listed: false,
        };
        replica.restart_from(stored.state, cx);
        replica
    }

    /// Starts Raft afresh on the data that the node now holds for the range, keeping term and vote.
    ///
    /// A log that holds the state's last entry is kept. Any other log is dropped whole: all that it
    /// has beyond the commit index comes from a history that lost.
    fn restart_from(&mut self, state: Option<RangeState>, cx: &mut Context) {
        let mut hard_state = self.raw.raft.hard_state();
        let mut log = self.log_mut().take();
        if let Some(state) = &state {
            if !log.holds(state.applied_index, state.applied_term) {
                log.restart_after(state.applied_index, state.applied_term);
                cx.log().ops.push(LogOp::Erase(self.range));
            }
            hard_state.commit = hard_state.commit.max(state.applied_index);
            if hard_state.term < state.applied_term {
                (hard_state.term, hard_state.vote) = (state.applied_term, raft::INVALID_ID);
            }
        }
        let term = hard_state.term;
        let old = std::mem::replace(&mut self.raw, raw_node(self.id, log, hard_state, state.as_ref()));
        if old.raft.term == term {
            self.raw.raft.leader_id = old.raft.leader_id;
            self.raw.raft.msgs = old.raft.msgs;
        }
        (self.state, self.is_stranded, self.sleep) = (state, false, sleep::Sleep::default());
        self.writes.restart(self.applied_index());
        // In the same write as the erasure, so that no crash finds the range without a record.
        let intent = self.unflushed_install.as_ref().map(|intent| intent.to_wire().into());
        cx.log().ops.extend([LogOp::Intent(self.range, intent), LogOp::Record(self.range, self.record())]);
        self.await_sync(cx);
        self.publish_standing(cx);
    }

    pub fn tick(&mut self, cx: &mut Context) {
        self.tick_proposals();
        if !self.is_asleep() {
            self.tick_reads();
            self.tick_followers(cx);
            self.tick_sleep(cx);
        }
        // After the decision to sleep, so that no heartbeat follows the order.
        if !self.is_asleep() {
            self.tick_elections(cx);
        }
    }

    /// Answers everything that is waiting, before the replica is dropped.
    pub fn shut_down(&mut self, cx: &mut Context) {
        self.close_gate(cx);
        self.abandon_proposals();
        self.refuse_reads(&Refusal::NoReplica);
        self.dismiss_followers(cx);
        self.discard_staged_files(cx);
    }

    pub fn id(&self) -> ReplicaId {
        self.id
    }

    pub fn descriptor(&self) -> Option<&Arc<Descriptor>> {
        self.state.as_ref().map(|state| &state.descriptor)
    }

    pub fn is_leader(&self) -> bool {
        self.raw.raft.state == StateRole::Leader
    }

    pub fn log_bytes(&self) -> u64 {
        self.log().bytes()
    }

    pub fn log_len(&self) -> u64 {
        self.log().len()
    }

    /// Whether it has data that entries can be applied to.
    fn is_active(&self) -> bool {
        !self.needs_snapshot() && self.installing.is_none()
    }

    fn needs_snapshot(&self) -> bool {
        self.state.is_none() || self.is_stranded
    }

    pub fn adrift(&self) -> (RangeId, Option<bytes::Bytes>) {
        (self.range, self.descriptor().map(|range| range.span.start.clone()))
    }

    fn applied_index(&self) -> u64 {
        if self.state.is_some() { self.raw.raft.raft_log.applied } else { 0 }
    }

    fn term(&self) -> u64 {
        self.raw.raft.term
    }

    fn leader(&self) -> Option<Member> {
        self.descriptor()?.member(ReplicaId(self.raw.raft.leader_id))
    }

    /// The range's descriptor, if this replica leads it.
    fn lead(&self) -> Result<Arc<Descriptor>, Refusal> {
        match self.descriptor() {
            Some(descriptor) if self.is_leader() => Ok(descriptor.clone()),
            Some(_) => Err(Refusal::NotLeader(self.leader())),
            None => Err(Refusal::NoReplica),
        }
    }

    /// The same, unless the range is frozen. Callers are then to wait, as through an election.
    fn serve(&self) -> Result<Arc<Descriptor>, Refusal> {
        self.lead()
            .and_then(|range| if range.is_frozen() { Err(Refusal::NotLeader(None)) } else { Ok(range) })
    }

    fn log(&self) -> &ReplicaLog {
        self.raw.store()
    }

    fn log_mut(&mut self) -> &mut ReplicaLog {
        self.raw.mut_store()
    }

    fn record(&self) -> ReplicaRecord {
        let (compacted_index, compacted_term) = self.log().compacted();
        let log_end = compacted_index + self.log().len();
        ReplicaRecord {
            replica: self.id.0,
            removed: false,
            term: self.term(),
            vote: self.raw.raft.vote,
            // Entries that raft-rs has not handed over yet are not in the log that this record describes.
            commit: self
                .raw
                .raft
                .raft_log
                .committed
                .min(log_end)
                .min(self.raw.raft.raft_log.unstable.offset - 1),
            compacted_index,
            compacted_term,
            log_bytes: self.log().bytes(),
            absorbed: self.is_absorbed,
            salvaged: false,
        }
    }

    /// Runs before any message of the round leaves, so that a lease ends before a successor can exist.
    fn publish_standing(&mut self, cx: &mut Context) {
        let Some(descriptor) = self.descriptor().filter(|_| self.is_active()) else {
            return self.close_gate(cx);
        };
        // A sole voter wins before its term is synced. After a crash, another could lead that same term.
        let is_premature =
            self.is_leader() && !self.raw.raft.commit_to_current_term() && self.is_sole_voter();
        let role = (self.term(), self.raw.raft.leader_id, self.is_leader() && !is_premature);
        if self.shown.as_ref().is_some_and(|shown| Arc::ptr_eq(&shown.0, descriptor) && shown.1 == role) {
            return;
        }
        let (descriptor, (term, _, leading)) = (descriptor.clone(), role);
        self.shown = Some((descriptor.clone(), role));
        let standing =
            Standing { descriptor, term, leader: self.leader().filter(|_| !is_premature), leading };
        match &self.gate {
            Some(gate) if !gate.show(standing.clone()) => return,
            Some(_) => {}
            None => self.gate = Some(cx.gates.open(standing, cx.now)),
        }
        cx.work.changed.push(self.range);
    }

    fn close_gate(&mut self, cx: &mut Context) {
        self.shown = None;
        if self.gate.take().is_some() {
            cx.gates.close(self.range);
            cx.work.changed.push(self.range);
        }
    }
}

fn raw_node(
    id: ReplicaId,
    mut log: ReplicaLog,
    hard_state: HardState,
    state: Option<&RangeState>,
) -> RawNode<ReplicaLog> {
    let config = raft::Config {
        id: id.0,
        // An empty replica applies nothing, so raft-rs must not look for committed entries to hand it.
        applied: state.map_or(hard_state.commit, |state| state.applied_index),
        heartbeat_tick: Config::HEARTBEAT_TICKS,
        election_tick: Config::ELECTION_TICKS.start,
        max_election_tick: Config::ELECTION_TICKS.end,
        max_size_per_msg: MAX_APPEND_BYTES,
        max_inflight_msgs: MAX_APPENDS_IN_FLIGHT,
        check_quorum: true,
        pre_vote: true,
        // Followers learn of a commit with the next append or heartbeat, which halves the messages.
        skip_bcast_commit: true,
        ..raft::Config::default()
    };
    let members = state.map(|state| membership::conf_state(&state.descriptor)).unwrap_or_default();
    log.initial_state = RaftState::new(hard_state, members);
    let silent = slog::Logger::root(slog::Discard, slog::o!());
    RawNode::new(&config, log, &silent)
        .expect("the settings are constant and descriptors are checked on entry")
}
