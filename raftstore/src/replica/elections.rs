//! Who may become leader, and when: election timeouts, the vote embargo and leader transfer.
//!
//! # Invariants
//! 1. A replica that has heard from a leader, or has restarted, votes for nobody for a while. That
//!    is what the leader's lease rests on.
//! 2. A transfer overrides the embargo, so a leader gives up its lease for the rest of the term
//!    before it starts one. The order to stand for election may arrive at any later time.

use flotilla_proto::{NodeId, RangeState, ReplicaId};
use raft::eraftpb::{Message, MessageType};
use raft::{CAMPAIGN_TRANSFER, INVALID_ID};

use super::Replica;
use crate::context::Context;
use crate::{Config, Election, ElectionCause, Refusal, Time};

/// How often a replica without a leader asks whether it is still a member.
const ADRIFT_TICKS: u32 = 30;

pub(super) struct Elections {
    embargo_until: Time,
    /// The term that this replica leads, and since when.
    pub leadership: Option<(u64, Time)>,
    /// The last term in which it started a transfer.
    transfer_term: u64,
    timeout_now: Option<Message>,
    ticks_unled: u32,
    /// Why it has been standing since it last heard from a leader.
    cause: Option<ElectionCause>,
    /// How often its timeout has made it stand since then.
    attempts: u32,
}

impl Elections {
    pub fn new(stored_term: u64, now: Time) -> Self {
        let may_back_a_lease = stored_term > RangeState::BIRTH;
        let embargo_until = if may_back_a_lease { now + Config::VOTE_EMBARGO } else { Time::ZERO };
        Self {
            embargo_until,
            leadership: None,
            transfer_term: 0,
            timeout_now: None,
            ticks_unled: 0,
            cause: None,
            attempts: 0,
        }
    }
}

impl Replica {
    pub(super) fn tick_elections(&mut self, cx: &mut Context) {
        self.elections.ticks_unled = if self.is_leader() { 0 } else { self.elections.ticks_unled + 1 };
        if self.elections.ticks_unled >= ADRIFT_TICKS {
            self.elections.ticks_unled = 0;
            cx.work.adrift.push(self.adrift());
        }
        if !self.is_leader() && !self.log_is_synced() {
            return;
        }
        if !self.is_active() || !self.raw.raft.promotable() {
            // Far enough to stop defending its leader, and not so far as to skip the draw below later.
            let elapsed = &mut self.raw.raft.election_elapsed;
            *elapsed = (*elapsed + 1).min(Config::ELECTION_TICKS.start);
            return;
        }
        // raft-rs draws a timeout at every change of role, from a generator that we cannot seed.
        if !self.is_leader() && self.raw.raft.election_elapsed <= Config::ELECTION_TICKS.start {
            let timeout = self.election_timeout(cx);
            self.raw.raft.set_randomized_election_timeout(timeout);
        }
        let (was_leader, last_leader) = (self.is_leader(), ReplicaId(self.raw.raft.leader_id));
        if self.raw.tick() && !was_leader {
            self.note_attempt(last_leader, cx);
        }
        if self.is_leader() && self.has_given_up_lease() && self.raw.raft.lead_transferee.is_none() {
            self.renew_term();
        } else if self.is_sole_voter() {
            self.campaign(cx);
        }
    }

    /// A replica that is cut off stands for ever. That counts as one election, and is reported once.
    fn note_attempt(&mut self, last_leader: ReplicaId, cx: &mut Context) {
        let cause = match self.address_of(last_leader) {
            Some(leader) if cx.down.contains(&leader.node) => ElectionCause::LeaderDown(leader.node),
            Some(leader) => ElectionCause::LeaderSilent(leader.node),
            None => ElectionCause::NoLeader,
        };
        let cause = *self.elections.cause.get_or_insert(cause);
        self.elections.attempts = self.elections.attempts.saturating_add(1);
        match self.elections.attempts {
            1 => cx.elections += 1,
            2 => cx.work.elections.push(Election {
                range: self.range,
                term: self.term(),
                cause,
                is_won: false,
            }),
            _ => {}
        }
    }

    /// Voters take turns, in an order that they agree on, so that a vote is seldom split.
    fn election_timeout(&self, cx: &mut Context) -> usize {
        const TURNS: usize = 4;
        const TICKS_PER_TURN: usize = 3;
        let leader = self.leader();
        let voters = self.descriptor().into_iter().flat_map(|range| range.voters());
        let rivals: Vec<_> =
            voters.filter(|voter| Some(*voter) != leader && !cx.down.contains(&voter.node)).collect();
        let position = rivals.iter().position(|voter| voter.replica == self.id).unwrap_or(0);
        let turn =
            if cx.is_draining { TURNS } else { (position + self.range.0 as usize) % rivals.len().max(1) };
        // One more than the shortest, by when the others have stopped defending the old leader.
        Config::ELECTION_TICKS.start + 1 + TICKS_PER_TURN * turn.min(TURNS - 1) + cx.rng.usize(..2)
    }

    /// Counts the time asleep as time without a heartbeat, so that an election need not wait for it again.
    pub(super) fn count_silence(&mut self, cx: &Context) {
        let silence = (cx.now + Config::VOTE_EMBARGO).saturating_sub(self.elections.embargo_until);
        let ticks =
            (silence.as_millis() / Config::TICK.as_millis()).min(Config::ELECTION_TICKS.start as u128);
        self.raw.raft.election_elapsed = self.raw.raft.election_elapsed.max(ticks as usize);
    }

    /// Stands for election now, where that is safe.
    pub fn campaign(&mut self, cx: &Context) {
        let is_free = self.is_sole_voter() || cx.now >= self.elections.embargo_until;
        if is_free && self.is_active() && self.raw.raft.promotable() && self.log_is_synced() {
            let _ = self.raw.campaign();
        }
    }

    pub fn is_sole_voter(&self) -> bool {
        self.descriptor().is_some_and(|descriptor| descriptor.voters().all(|voter| voter.replica == self.id))
    }

    /// raft-rs asserts this of a replica that wins an election.
    fn log_is_synced(&self) -> bool {
        self.raw.raft.raft_log.persisted == self.raw.raft.raft_log.last_index()
    }

    pub(super) fn screen_for_elections(&mut self, mut message: Message, cx: &Context) -> Option<Message> {
        match message.msg_type {
            MessageType::MsgAppend | MessageType::MsgHeartbeat if message.term >= self.term() => {
                self.elections.embargo_until = cx.now + Config::VOTE_EMBARGO;
                (self.elections.ticks_unled, self.elections.attempts, self.elections.cause) = (0, 0, None);
            }
            MessageType::MsgRequestPreVote | MessageType::MsgRequestVote => {
                let is_transfer = message.context == CAMPAIGN_TRANSFER;
                // The current term counts too: a stray reply can raise it without any leader being elected.
                if message.term >= self.term() && cx.now < self.elections.embargo_until && !is_transfer {
                    return None;
                }
            }
            // A refusal tells what is committed, and raft-rs would drop one from an older term. Its sender
            // may have lost its vote by such an entry, and then has no other way to say so.
            MessageType::MsgRequestPreVoteResponse if message.reject => {
                message.term = message.term.max(self.term());
            }
            MessageType::MsgRequestVoteResponse if !self.log_is_synced() => return None,
            MessageType::MsgTimeoutNow => {
                self.elections.timeout_now = Some(message);
                return None;
            }
            _ => {}
        }
        Some(message)
    }

    /// Left until committed entries are applied, since raft-rs will not campaign past a member change.
    pub(super) fn obey_timeout_now(&mut self) -> bool {
        let order = self.elections.timeout_now.take().filter(|_| self.is_active() && self.log_is_synced());
        let Some(order) = order else { return false };
        let giver = self.address_of(ReplicaId(order.from)).filter(|giver| giver.replica != self.id);
        self.elections.cause =
            Some(giver.map_or(ElectionCause::HandOverFailed, |giver| ElectionCause::HandedOver(giver.node)));
        self.raw.step(order).is_ok()
    }

    /// Notices that the replica has gained or lost the lead.
    pub(super) fn follow_role(&mut self, cx: &mut Context) {
        let led_term = self.is_leader().then(|| self.term());
        if led_term == self.elections.leadership.map(|(term, _)| term) {
            return;
        }
        self.elections.leadership = led_term.map(|term| (term, cx.now));
        if let Some(term) = led_term {
            let cause = self.elections.cause.take().unwrap_or(ElectionCause::Unopposed);
            self.elections.attempts = 0;
            cx.work.elections.push(Election { range: self.range, term, cause, is_won: true });
        }
        tracing::debug!(
            range = self.range.0,
            term = self.term(),
            leading = self.is_leader(),
            "leadership changed"
        );
        self.refuse_reads(&Refusal::NotLeader(self.leader().filter(|_| !self.is_leader())));
        self.dismiss_followers(cx);
    }

    pub fn transfer_leader(&mut self, to: NodeId, cx: &mut Context) -> Result<(), Refusal> {
        self.wake(cx);
        self.follow_role(cx);
        let target = self.lead()?.member_on(to).filter(|member| member.votes());
        let target = target
            .ok_or_else(|| Refusal::Invalid(format!("node {to} is not a voter of range {}", self.range)))?;
        if target.replica == self.id {
            return Ok(());
        }
        // Writes stop until the target has every entry, so it must be close.
        if !self.is_caught_up(target.replica, cx) {
            return Err(Refusal::NotYet(format!(
                "node {to} is not answering, or is behind on range {}",
                self.range
            )));
        }
        self.append_proposals();
        self.elections.transfer_term = self.term();
        self.end_lease();
        self.raw.transfer_leader(target.replica.0);
        Ok(())
    }

    pub(super) fn has_given_up_lease(&self) -> bool {
        self.elections.transfer_term == self.term()
    }

    /// After a failed transfer only a new term makes a lease safe again.
    fn renew_term(&mut self) {
        self.step_down();
        self.elections.timeout_now = Some(self.message_from(self.id, MessageType::MsgTimeoutNow));
    }

    /// For a leader that is no longer a voter.
    pub(super) fn abdicate(&mut self) {
        let matched =
            |replica: ReplicaId| self.raw.raft.prs().get(replica.0).map(|progress| progress.matched);
        let heir =
            self.descriptor().and_then(|range| range.voters().max_by_key(|voter| matched(voter.replica)));
        if let Some(heir) = heir {
            self.raw.raft.send_timeout_now(heir.replica.0);
        }
        self.step_down();
    }

    pub(super) fn step_down(&mut self) {
        self.end_lease();
        let term = self.term();
        self.raw.raft.become_follower(term, INVALID_ID);
    }
}
