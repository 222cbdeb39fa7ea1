//! Messages between replicas, and their checked conversion from and to the wire.
//!
//! raft-rs panics on some messages that no correct peer sends. Those that can be told by their form
//! stop here; those that depend on the receiver's log stop in the replica's `inbound` module.

use flotilla_proto::limits::MAX_COUNTER;
use flotilla_proto::peer::{LogEntry, MessageKind, RaftMessage};
use flotilla_proto::{Malformed, Member, NodeId, RangeId, ReplicaId};
use raft::eraftpb::{Entry, EntryType, Message, MessageType};

use crate::Command;

const KINDS: [(MessageKind, MessageType); 9] = [
    (MessageKind::Append, MessageType::MsgAppend),
    (MessageKind::AppendReply, MessageType::MsgAppendResponse),
    (MessageKind::Heartbeat, MessageType::MsgHeartbeat),
    (MessageKind::HeartbeatReply, MessageType::MsgHeartbeatResponse),
    (MessageKind::PreVote, MessageType::MsgRequestPreVote),
    (MessageKind::PreVoteReply, MessageType::MsgRequestPreVoteResponse),
    (MessageKind::Vote, MessageType::MsgRequestVote),
    (MessageKind::VoteReply, MessageType::MsgRequestVoteResponse),
    (MessageKind::TimeoutNow, MessageType::MsgTimeoutNow),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    pub node: NodeId,
    pub replica: ReplicaId,
}

impl From<Member> for Address {
    fn from(member: Member) -> Self {
        Self { node: member.node, replica: member.replica }
    }
}

#[derive(Clone, Debug)]
pub struct Envelope {
    pub range: RangeId,
    pub from: Address,
    pub to: Address,
    pub body: Body,
}

#[derive(Clone, Debug)]
#[allow(clippy::large_enum_variant, reason = "nearly every message is the large one")]
pub enum Body {
    Raft {
        message: Message,
        sender_is_empty: bool,
    },
    /// The range has committed the removal of the receiving replica, or has been merged away.
    Removed,
    /// The leader is going to sleep with its log committed up to its end, at `index`.
    Sleep {
        term: u64,
        index: u64,
    },
    Wake,
}

impl Envelope {
    pub fn is_append(&self) -> bool {
        matches!(&self.body, Body::Raft { message, .. } if message.msg_type == MessageType::MsgAppend)
    }

    /// Roughly the memory that the message holds.
    pub fn size(&self) -> usize {
        let entries = match &self.body {
            Body::Raft { message, .. } => message.entries.iter().map(entry_size).sum(),
            _ => 0,
        };
        size_of::<Self>() + entries
    }

    pub fn into_wire(self) -> RaftMessage {
        let header = RaftMessage {
            range: self.range.0,
            from_replica: self.from.replica.0,
            to_replica: self.to.replica.0,

            ..RaftMessage::default()
        };
        let (message, sender_is_empty) = match self.body {
            Body::Raft { message, sender_is_empty } => (message, sender_is_empty),
            Body::Removed => return RaftMessage { kind: MessageKind::Removed.into(), ..header },
            Body::Sleep { term, index } => {
                return RaftMessage { kind: MessageKind::Sleep.into(), term, index, ..header };
            }
            Body::Wake => return RaftMessage { kind: MessageKind::Wake.into(), ..header },
        };
        let kind = KINDS.iter().find(|(_, raft)| *raft == message.msg_type).map(|(kind, _)| *kind);
        let entry = |entry: Entry| LogEntry { term: entry.term, command: entry.data };
        RaftMessage {
            kind: kind.unwrap_or_default().into(),
            term: message.term,
            index: message.index,
            log_term: message.log_term,
            commit: message.commit,
            commit_term: message.commit_term,
            entries: message.entries.into_iter().map(entry).collect(),
            reject: message.reject,
            reject_hint: message.reject_hint,
            context: message.context,
            sender_is_empty,
            ..header
        }
    }

    pub fn from_wire(wire: RaftMessage, from: NodeId, to: NodeId) -> Result<Self, Malformed> {
        let ids = [wire.range, wire.from_replica, wire.to_replica];
        if !ids.iter().all(|id| (1..MAX_COUNTER).contains(id)) || wire.from_replica == wire.to_replica {
            return Err(Malformed("a Raft message has an impossible range or replica id"));
        }
        Ok(Self {
            range: RangeId(wire.range),
            from: Address { node: from, replica: ReplicaId(wire.from_replica) },
            to: Address { node: to, replica: ReplicaId(wire.to_replica) },
            body: match wire.kind() {
                MessageKind::Removed => Body::Removed,
                MessageKind::Sleep => Body::Sleep { term: wire.term, index: wire.index },
                MessageKind::Wake => Body::Wake,
                _ => Body::Raft { sender_is_empty: wire.sender_is_empty, message: raft_message(wire)? },
            },
        })
    }
}

pub(crate) fn entry_size(entry: &Entry) -> usize {
    size_of::<Entry>() + entry.data.len()
}

/// raft-rs needs to know which entries change members, but never reads their payload.
pub(crate) fn entry_type(command: Option<&Command>) -> EntryType {
    if command.is_some_and(Command::changes_members) {
        EntryType::EntryConfChangeV2
    } else {
        EntryType::EntryNormal
    }
}

fn raft_message(wire: RaftMessage) -> Result<Message, Malformed> {
    let known = KINDS.iter().find(|(kind, _)| *kind == wire.kind());
    let &(kind, msg_type) = known.ok_or(Malformed("a Raft message is of no known kind"))?;
    let counters = [wire.term, wire.index, wire.log_term, wire.commit, wire.commit_term, wire.reject_hint];
    if wire.term == 0 || counters.iter().any(|counter| *counter >= MAX_COUNTER) {
        return Err(Malformed("a Raft message has an impossible term or index"));
    }
    let well_formed = match kind {
        MessageKind::Append => wire.index > 0 && (1..=wire.term).contains(&wire.log_term),
        _ => wire.entries.is_empty(),
    };
    if !well_formed {
        return Err(Malformed("a Raft message carries entries that follow nothing"));
    }
    let mut entries = Vec::with_capacity(wire.entries.len());
    let mut previous_term = wire.log_term;
    for (index, LogEntry { term, command }) in (wire.index + 1..).zip(wire.entries) {
        if !(previous_term..=wire.term).contains(&term) {
            return Err(Malformed("the terms of a Raft message's entries are out of order"));
        }
        previous_term = term;
        let entry_type = entry_type(Command::decode(&command)?.as_ref());
        entries.push(Entry { entry_type, term, index, data: command, ..Entry::default() });
    }
    Ok(Message {
        msg_type,
        from: wire.from_replica,
        to: wire.to_replica,
        term: wire.term,
        index: wire.index,
        log_term: wire.log_term,
        commit: wire.commit,
        commit_term: wire.commit_term,
        entries: entries.into(),
        reject: wire.reject,
        reject_hint: wire.reject_hint,
        context: wire.context,
        ..Message::default()
    })
}
