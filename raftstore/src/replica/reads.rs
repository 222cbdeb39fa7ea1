//! Linearizable reads: by read index, and then under the lease that it earns.
//!
//! A read round sends heartbeats and waits for a majority to answer. That proves that no other leader
//! existed when the round started, and the vote embargo keeps it so for the length of a lease.
//!
//! # Invariants
//! 1. A read joins only a round that starts after it arrived, and each round has a fresh context.
//! 2. A lease is counted on the clock, from the start of its round.
//! 3. Permits and leases wait until the data shows every entry committed before the round.

use std::collections::VecDeque;

use raft::ReadState;

use super::Replica;
use crate::context::Context;
use crate::{Config, Permit, Refusal, Reply, Time};

type ReadReply = Reply<Result<Permit, Refusal>>;

#[derive(Default)]
pub(super) struct Reads {
    waiting: Vec<ReadReply>,
    renewal_due: bool,
    rounds: VecDeque<ReadRound>,
    rounds_started: u64,
    /// No lease is taken until this entry is applied.
    lease_suspended_until: u64,
}

struct ReadRound {
    context: Vec<u8>,
    started: Time,
    /// Known once a majority has answered.
    index: Option<u64>,
    readers: Vec<ReadReply>,
}

impl Replica {
    pub fn read(&mut self, reply: ReadReply, cx: &mut Context) {
        self.wake(cx);
        self.follow_role(cx);
        match self.serve() {
            Ok(_) => self.reads.waiting.push(reply),
            Err(refusal) => reply(Err(refusal)),
        }
    }

    pub(super) fn tick_reads(&mut self) {
        self.reads.renewal_due = self.is_leader() && self.gate.as_ref().is_some_and(|gate| gate.take_used());
    }

    pub(super) fn reads_are_idle(&self) -> bool {
        !self.reads.renewal_due && self.reads.waiting.is_empty() && self.reads.rounds.is_empty()
    }

    /// With no lease, and no round under way that could earn one, a read needs a new round. That waits
    /// until the data shows everything committed by now.
    pub(super) fn all_reads_would_wait(&self, cx: &Context) -> bool {
        self.reads.rounds.is_empty() && self.gate.as_ref().is_some_and(|gate| gate.lease_until() <= cx.now)
    }

    pub(super) fn start_read_round(&mut self, cx: &Context) {
        let renew = std::mem::take(&mut self.reads.renewal_due)
            && self.reads.rounds.is_empty()
            && self.gate.as_ref().is_some_and(|gate| gate.lease_until() < cx.now + Config::LEASE / 2);
        // Until it has committed an entry of its own, a leader does not know the commit index.
        if (self.reads.waiting.is_empty() && !renew)
            || !self.is_leader()
            || !self.raw.raft.commit_to_current_term()
        {
            return;
        }
        self.reads.rounds_started += 1;
        let context = [self.term().to_be_bytes(), self.reads.rounds_started.to_be_bytes()].concat();
        self.raw.read_index(context.clone());
        let readers = std::mem::take(&mut self.reads.waiting);
        self.reads.rounds.push_back(ReadRound { context, started: cx.now, index: None, readers });
    }

    pub(super) fn confirm_reads(&mut self, confirmed: &[ReadState]) {
        for state in confirmed {
            // A later round vouches for the earlier ones too.
            let position = self.reads.rounds.iter().position(|round| round.context == state.request_ctx);
            for round in self.reads.rounds.iter_mut().take(position.map_or(0, |position| position + 1)) {
                round.index.get_or_insert(state.index);
            }
        }
    }

    pub(super) fn answer_reads(&mut self) {
        let written = self.writes.written_index;
        let is_ready = |round: &mut ReadRound| round.index.is_some_and(|index| index <= written);
        if self.descriptor().is_some_and(|range| range.is_frozen()) {
            return self.refuse_reads(&Refusal::NotLeader(None));
        }
        let Some(gate) = &self.gate else { return };
        while let Some(round) = self.reads.rounds.pop_front_if(is_ready) {
            if !self.has_given_up_lease() && self.applied_index() >= self.reads.lease_suspended_until {
                gate.set_lease(round.started + Config::LEASE);
            }
            round.readers.into_iter().for_each(|reply| reply(Ok(gate.permit())));
        }
    }

    pub(super) fn suspend_lease_until(&mut self, index: u64) {
        self.reads.lease_suspended_until = index;
        self.end_lease();
    }

    pub(super) fn end_lease(&self) {
        if let Some(gate) = &self.gate {
            gate.set_lease(Time::ZERO);
        }
    }

    pub(super) fn refuse_reads(&mut self, refusal: &Refusal) {
        self.end_lease();
        // The count of rounds goes on, since a context must never be used twice in one term.
        let blank = Reads { rounds_started: self.reads.rounds_started, ..Reads::default() };
        let Reads { waiting, rounds, .. } = std::mem::replace(&mut self.reads, blank);
        let readers = rounds.into_iter().flat_map(|round| round.readers).chain(waiting);
        readers.for_each(|reply| reply(Err(refusal.clone())));
    }
}
