//! Lets an idle range stop ticking and sending.
//!
//! A leader whose followers have everything tells them to sleep, and sleeps too. From then on it is
//! the liveness of its node that stands in for its heartbeats.
//!
//! # Invariants
//! 1. Sleep bears only on liveness. A sleeping leader has no lease, and a read wakes it.
//! 2. A follower that wakes for any reason but its leader's word calls on the leader. If no answer
//!    comes it stands for election, which wakes the others. So one wake-up is enough.
//! 3. A leader ignores followers on nodes that are down, and wakes when such a node returns.

use flotilla_proto::{NodeId, ReplicaId};
use raft::eraftpb::{Message, MessageType};

use super::Replica;
use crate::context::Context;
use crate::{Address, Body};

const IDLE_TICKS: u32 = 10;

#[derive(Default)]
pub(super) struct Sleep {
    pub is_asleep: bool,
    idle_ticks: u32,
}

impl Replica {
    pub fn is_asleep(&self) -> bool {
        self.sleep.is_asleep
    }

    /// A sleeping replica is still ticked while it has chores, but stays silent.
    pub fn needs_ticks(&self, cx: &Context) -> bool {
        !self.is_asleep()
            || self.unflushed_install.is_some()
            || self.has_waiting_proposers()
            || self.log_wants_attention(cx)
    }

    pub(super) fn tick_sleep(&mut self, cx: &mut Context) {
        self.sleep.idle_ticks = if self.is_idle_leader(cx) { self.sleep.idle_ticks + 1 } else { 0 };
        let Some(range) = self.descriptor().filter(|_| self.sleep.idle_ticks >= IDLE_TICKS) else { return };
        let (term, index) = (self.term(), self.raw.raft.raft_log.committed);
        for follower in range.members.iter().filter(|member| self.matched(member.replica) == Some(index)) {
            if follower.replica != self.id {
                self.tell((*follower).into(), Body::Sleep { term, index }, cx);
            }
        }
        self.fall_asleep();
    }

    fn is_idle_leader(&self, cx: &Context) -> bool {
        let Some(range) = self.descriptor().filter(|_| self.is_leader()) else { return false };
        let last = self.raw.raft.raft_log.last_index();
        let mut up = range.members.iter().filter(|member| !cx.down.contains(&member.node));
        self.writes.written_index == last
            && self.reads_are_idle()
            && !self.has_given_up_lease()
            && !range.is_swapping()
            && range.merge.is_none()
            && up.all(|member| {
                self.matched(member.replica) == Some(last) && self.is_answering(member.replica, cx)
            })
            && self.has_majority_up(cx)
    }

    pub fn obey_sleep(&mut self, leader: Address, term: u64, index: u64, cx: &Context) {
        let is_current =
            (self.raw.raft.leader_id, self.term()) == (leader.replica.0, term) && !self.is_leader();
        let has_everything =
            self.raw.raft.raft_log.last_index() == index && self.raw.raft.raft_log.last_term() == term;
        if is_current && has_everything && self.is_active() && !cx.down.contains(&leader.node) {
            self.raw.raft.raft_log.commit_to(index);
            self.fall_asleep();
        }
    }

    fn fall_asleep(&mut self) {
        self.sleep = Sleep { is_asleep: true, idle_ticks: 0 };
        self.raw.raft.maybe_free_inflight_buffers();
        self.raw.raft.raft_log.unstable.entries.shrink_to_fit();
        self.log_mut().release_spare_memory();
        self.release_proposal_memory();
    }

    pub fn wake(&mut self, cx: &mut Context) {
        if !self.stir() {
            return;
        }
        if self.is_leader() {
            self.presume_followers_present(cx);
            self.raw.ping();
        } else if let Some(leader) = self.address_of(ReplicaId(self.raw.raft.leader_id)) {
            self.tell(leader, Body::Wake, cx);
        }
    }

    /// Returns whether the replica was asleep.
    fn stir(&mut self) -> bool {
        let was_asleep = std::mem::take(&mut self.sleep).is_asleep;
        if was_asleep {
            // Nobody was expected to speak while it slept.
            self.raw.raft.election_elapsed = 0;
        }
        was_asleep
    }

    pub(super) fn wake_for(&mut self, message: &Message, sender_is_empty: bool, cx: &mut Context) {
        let is_news = message.term != self.term() || message.reject || sender_is_empty;
        match message.msg_type {
            // Answers to the last heartbeats may cross the order to sleep.
            MessageType::MsgAppendResponse | MessageType::MsgHeartbeatResponse if !is_news => {}
            MessageType::MsgAppend | MessageType::MsgHeartbeat if message.term >= self.term() => {
                self.stir();
            }
            _ => self.wake(cx),
        }
    }

    /// Whether a change in a node's liveness concerns this replica.
    pub fn depends_on(&self, node: NodeId) -> bool {
        let has_member = self.descriptor().is_some_and(|range| range.member_on(node).is_some());
        (self.is_leader() && has_member) || self.leader().is_some_and(|leader| leader.node == node)
    }

    pub fn on_node_down(&mut self, cx: &mut Context) {
        if !self.is_leader() {
            self.wake(cx);
            self.count_silence(cx);
        } else if !self.has_majority_up(cx) {
            self.wake(cx);
        }
    }

    fn has_majority_up(&self, cx: &Context) -> bool {
        self.descriptor().is_some_and(|range| {
            range.voters().filter(|voter| !cx.down.contains(&voter.node)).count() > range.voters().count() / 2
        })
    }
}
