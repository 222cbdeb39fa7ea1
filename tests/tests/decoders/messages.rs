//! Raft messages from the wire.

use flotilla_proto::limits::MAX_COUNTER;
use flotilla_proto::peer::{LogEntry, MessageKind, RaftMessage};
use flotilla_proto::{Malformed, NodeId};
use flotilla_raftstore::{Body, Envelope};
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;
use prost::Message;
use raft::eraftpb::MessageType;

use crate::commands::command;
use crate::damage::{bytes, counter, damaged_message, is_counter, through_bytes};
use crate::runner::{for_all, for_all_doubtful};

/// Any kind but an append.
fn without_entries() -> impl Strategy<Value = RaftMessage> {
    use MessageKind::*;
    let kinds = &[AppendReply, Heartbeat, HeartbeatReply, PreVote, PreVoteReply, Vote, VoteReply, TimeoutNow];
    (select(&kinds[..]), std::array::from_fn::<_, 6, _>(|_| counter()), any::<[bool; 2]>(), bytes(8))
        .prop_map(
            |(
                kind,
                [term, index, log_term, commit, commit_term, reject_hint],
                [reject, sender_is_empty],
                context,
            )| {
                RaftMessage {
                    kind: kind.into(),
                    term,
                    index,
                    log_term,
                    commit,
                    commit_term,
                    reject,
                    reject_hint,
                    context: context.into(),
                    sender_is_empty,
                    ..RaftMessage::default()
                }
            },
        )
}

fn append() -> impl Strategy<Value = RaftMessage> {
    let entries = vec((counter(), option::of(command())), 0..4);
    (without_entries(), entries).prop_map(|(message, entries)| {
        let (log_term, term) = (message.log_term.min(message.term), message.log_term.max(message.term));
        let mut entries: Vec<_> = entries
            .into_iter()
            .map(|(drawn, command)| LogEntry {
                term: drawn.clamp(log_term, term),
                command: command.map(|command| command.encode_to_vec()).unwrap_or_default().into(),
            })
            .collect();
        entries.sort_by_key(|entry| entry.term);
        RaftMessage { kind: MessageKind::Append.into(), term, log_term, entries, ..message }
    })
}

pub fn message() -> BoxedStrategy<RaftMessage> {
    let bare = |kind: MessageKind| RaftMessage { kind: kind.into(), ..RaftMessage::default() };
    let body = prop_oneof![
        3 => append(),
        3 => without_entries(),
        1 => (counter(), counter()).prop_map(move |(term, index)| RaftMessage { term, index, ..bare(MessageKind::Sleep) }),
        1 => select(&[MessageKind::Removed, MessageKind::Wake][..]).prop_map(bare),
    ];
    (body, counter(), counter(), counter())
        .prop_filter("a replica sends nothing to itself", |(_, _, from, to)| from != to)
        .prop_map(|(body, range, from_replica, to_replica)| RaftMessage {
            range,
            from_replica,
            to_replica,
            ..body
        })
        .boxed()
}

fn numbers(wire: &mut RaftMessage) -> Vec<&mut u64> {
    let RaftMessage {
        range,
        from_replica,
        to_replica,
        term,
        index,
        log_term,
        commit,
        commit_term,
        reject_hint,
        ..
    } = wire;
    let header = [range, from_replica, to_replica, term, index, log_term, commit, commit_term, reject_hint];
    wire.entries.iter_mut().map(|entry| &mut entry.term).chain(header).collect()
}

fn decode(wire: RaftMessage) -> Result<Envelope, Malformed> {
    Envelope::from_wire(wire, NodeId(1), NodeId(2))
}

/// raft-rs panics, or overflows, without these.
fn assert_sound(envelope: &Envelope) {
    let Envelope { range, from, to, body } = envelope;
    assert!(
        [range.0, from.replica.0, to.replica.0].into_iter().all(is_counter) && from.replica != to.replica
    );
    let Body::Raft { message, .. } = body else { return };
    let others = [message.index, message.log_term, message.commit, message.commit_term, message.reject_hint];
    assert!(is_counter(message.term) && others.iter().all(|number| *number < MAX_COUNTER));
    if message.msg_type != MessageType::MsgAppend {
        return assert!(message.entries.is_empty());
    }
    let terms = message.entries.iter().map(|entry| entry.term);
    assert!([1, message.log_term].into_iter().chain(terms).chain([message.term]).is_sorted());
    assert!(
        message.index > 0
            && (message.index + 1..).zip(&message.entries).all(|(index, entry)| entry.index == index)
    );
}

#[test]
fn a_message_comes_back() {
    for_all(message(), |wire| assert_eq!(decode(through_bytes(&wire)).unwrap().into_wire(), wire));
}

pub fn check_message(wire: RaftMessage) -> bool {
    let Ok(envelope) = decode(wire) else { return false };
    assert_sound(&envelope);
    let passed_on = envelope.into_wire();
    assert_eq!(decode(passed_on.clone()).unwrap().into_wire(), passed_on);
    true
}

#[test]
fn a_damaged_message_is_refused_or_sound() {
    for_all_doubtful(damaged_message(message(), numbers), check_message);
}
