//! Screens messages from other replicas before raft-rs sees them.

use flotilla_proto::ReplicaId;
use raft::eraftpb::{Message, MessageType};

use super::Replica;
use crate::context::Context;
use crate::{Address, Body, Envelope};

const MAX_STRANGERS: usize = 8;

impl Replica {
    pub fn receive(&mut self, from: Address, mut message: Message, sender_is_empty: bool, cx: &mut Context) {
        if self.descriptor().is_some_and(|descriptor| descriptor.has_removed(from.replica)) {
            return self.tell(from, Body::Removed, cx);
        }
        if let Err(cause) = self.check_against_log(&message) {
            tracing::warn!(range = self.range.0, from = from.node.0, "dropped a Raft message: {cause}");
            return;
        }
        self.remember(from);
        self.wake_for(&message, sender_is_empty, cx);
        if !self.is_active() {
            if matches!(message.msg_type, MessageType::MsgAppend | MessageType::MsgTimeoutNow) {
                return;
            }
            (message.commit, message.commit_term) = (0, 0);
        }
        self.put_off_applying(&mut message);
        let Some(message) = self.screen_for_elections(message, cx) else { return };
        let (kind, commit) = (message.msg_type, message.commit);
        let is_current_reply = message.term == self.term()
            && matches!(kind, MessageType::MsgAppendResponse | MessageType::MsgHeartbeatResponse);
        if is_current_reply && kind == MessageType::MsgHeartbeatResponse && !sender_is_empty {
            self.count_as_matched(from.replica, commit);
        }
        // It refuses only replies from replicas that it does not know, and those mean nothing.
        let _ = self.raw.step(message);
        if is_current_reply && self.is_leader() {
            self.heard_from_follower(from.replica, sender_is_empty, cx);
        }
    }

    /// A sleeping replica that has been removed learns of it by calling on its old leader.
    pub fn answer_call(&mut self, from: Address, cx: &mut Context) {
        if self.descriptor().is_some_and(|descriptor| descriptor.has_removed(from.replica)) {
            return self.tell(from, Body::Removed, cx);
        }
        self.wake(cx);
    }

    fn check_against_log(&self, message: &Message) -> Result<(), &'static str> {
        let last_index = self.raw.raft.raft_log.last_index();
        let is_current = message.term == self.term();
        match message.msg_type {
            MessageType::MsgHeartbeat if message.term >= self.term() && message.commit > last_index => {
                Err("the leader counts on entries that this replica does not have")
            }
            MessageType::MsgAppendResponse | MessageType::MsgHeartbeatResponse
                if is_current && self.is_leader() && message.index.max(message.commit) > last_index =>
            {
                Err("it acknowledges entries that were never sent")
            }
            _ => Ok(()),
        }
    }

    /// What a follower has committed, it shares with every later leader. This spares a snapshot
    /// for a follower that probing had given up on, and that has caught up by other means.
    fn count_as_matched(&mut self, follower: ReplicaId, commit: u64) {
        let compacted = self.log().compacted().0;
        let given_up =
            self.raw.raft.prs().get(follower.0).is_some_and(|progress| progress.next_idx <= compacted);
        if self.is_leader() && given_up && commit >= compacted {
            let reply = Message {
                index: commit,
                commit,
                ..self.message_from(follower, MessageType::MsgAppendResponse)
            };
            let _ = self.raw.step(reply);
        }
    }

    /// A message as another replica would have sent it to this one, in the current term.
    pub(super) fn message_from(&self, from: ReplicaId, msg_type: MessageType) -> Message {
        Message { msg_type, from: from.0, to: self.id.0, term: self.term(), ..Message::default() }
    }

    pub fn tell(&self, to: Address, body: Body, cx: &mut Context) {
        let from = Address { node: cx.node, replica: self.id };
        cx.work.messages.push(Envelope { range: self.range, from, to, body });
    }

    fn remember(&mut self, sender: Address) {
        if self.address_of(sender.replica).is_none() {
            if self.strangers.len() == MAX_STRANGERS {
                self.strangers.pop_front();
            }
            self.strangers.push_back(sender);
        }
    }

    pub(super) fn address_of(&self, replica: ReplicaId) -> Option<Address> {
        let member = self.descriptor().and_then(|descriptor| descriptor.member(replica));
        member
            .map(Address::from)
            .or_else(|| self.strangers.iter().copied().find(|known| known.replica == replica))
    }
}
