//! Commands, as callers propose them and as log entries carry them.

use bytes::Bytes;
use flotilla_proto::NodeId;
use flotilla_proto::limits::MAX_COUNTER;
use flotilla_proto::peer::{LogEntry, MessageKind, RaftMessage};
use flotilla_proto::storage::command::Kind;
use flotilla_proto::storage::mutation::Action;
use flotilla_proto::storage::{
    self, Freeze, MemberChange, MergeStep, Mutation, Neighbour, Split, SplitPiece, Swap, Write,
    member_change, merge_step,
};
use flotilla_raftstore::{Body, Command, Envelope};
use proptest::collection::{btree_set, vec};
use proptest::prelude::*;
use proptest::sample::select;
use prost::Message;
use raft::eraftpb::{Entry, EntryType};

use crate::damage::{bytes, counter, damaged_bytes, damaged_message, is_counter};
use crate::ranges::{descriptor, descriptor_numbers};
use crate::runner::{for_all, for_all_doubtful};

fn mutation() -> impl Strategy<Value = Mutation> {
    (bytes(6), bytes(6), 0..3).prop_map(|(key, more, kind)| {
        let action = match kind {
            0 => Action::Put(more.into()),
            1 => Action::Delete(true),
            _ => Action::DeleteUntil([&key[..], &more, &[0]].concat().into()),
        };
        Mutation { key: key.into(), action: Some(action) }
    })
}

fn split() -> impl Strategy<Value = Split> {
    (btree_set(bytes(6), 1..4), 1..1000u64, any::<bool>()).prop_map(|(starts, first, pinned)| {
        let pieces = (first..).zip(starts).map(|(range, start)| SplitPiece { start: start.into(), range });
        Split { pieces: pieces.collect(), pinned }
    })
}

fn member_step() -> impl Strategy<Value = member_change::Step> {
    use member_change::Step::*;
    (counter(), counter()).prop_flat_map(|(id, other)| {
        let swap = BeginSwap(Swap { promote: id, demote: other });
        select(vec![AddLearnerOnNode(id), Promote(id), Demote(id), RemoveLearner(id), swap, FinishSwap(true)])
    })
}

fn merge_step() -> impl Strategy<Value = merge_step::Step> {
    use merge_step::Step::{self, *};
    let neighbour =
        || (counter(), counter()).prop_map(|(range, bounds_version)| Neighbour { range, bounds_version });
    prop_oneof![
        neighbour().prop_map(Begin),
        descriptor().prop_map(|right| Commit(right.to_wire())),
        (neighbour(), any::<bool>()).prop_map(|(into, even_if_pinned)| Step::Freeze(self::Freeze {
            into: Some(into),
            even_if_pinned
        })),
        select(vec![Abort(true), End(true), Thaw(true), PinStart(true)]),
    ]
}

pub fn command() -> BoxedStrategy<storage::Command> {
    let kind = prop_oneof![
        vec(mutation(), 0..4).prop_map(|mutations| Kind::Write(Write { mutations })),
        split().prop_map(Kind::Split),
        (counter(), member_step()).prop_map(|(members_version, step)| Kind::MemberChange(MemberChange {
            members_version,
            step: Some(step)
        })),
        (counter(), merge_step()).prop_map(|(members_version, step)| Kind::MergeStep(MergeStep {
            members_version,
            step: Some(step)
        })),
    ];
    (counter(), kind)
        .prop_map(|(bounds_version, kind)| storage::Command { bounds_version, kind: Some(kind) })
        .boxed()
}

fn numbers(wire: &mut storage::Command) -> Vec<&mut u64> {
    let mut numbers = match &mut wire.kind {
        Some(Kind::Split(split)) => split.pieces.iter_mut().map(|piece| &mut piece.range).collect(),
        Some(Kind::MergeStep(MergeStep { step: Some(merge_step::Step::Begin(right)), .. })) => {
            vec![&mut right.range, &mut right.bounds_version]
        }
        Some(Kind::MergeStep(MergeStep { step: Some(merge_step::Step::Commit(right)), .. })) => {
            descriptor_numbers(right)
        }
        _ => Vec::new(),
    };
    numbers.push(&mut wire.bounds_version);
    numbers
}

/// What applying takes for granted.
fn assert_sound(wire: &storage::Command) {
    match wire.kind.as_ref().expect("a kind") {
        Kind::Write(write) => {
            for Mutation { key, action } in &write.mutations {
                assert!(
                    !matches!(action.as_ref().expect("an action"), Action::DeleteUntil(end) if end <= key)
                );
            }
        }
        Kind::Split(Split { pieces, .. }) => {
            assert!(!pieces.is_empty() && pieces.iter().all(|piece| is_counter(piece.range)));
            assert!(pieces.is_sorted_by(|left, right| left.start < right.start && left.range < right.range));
        }
        Kind::MemberChange(change) => assert!(change.step.is_some()),
        Kind::Checksum(_) => {}
        Kind::MergeStep(merge) => {
            if let merge_step::Step::Begin(right) = merge.step.as_ref().expect("a step") {
                assert!(right.bounds_version < MAX_COUNTER);
            }
        }
    }
}

/// The log entry that a follower makes of a payload, if it accepts it.
fn appended(payload: Bytes) -> Option<Entry> {
    let append = RaftMessage {
        range: 1,
        from_replica: 1,
        to_replica: 2,
        kind: MessageKind::Append.into(),
        term: 1,
        index: 1,
        log_term: 1,
        entries: vec![LogEntry { term: 1, command: payload }],
        ..RaftMessage::default()
    };
    match Envelope::from_wire(append, NodeId(1), NodeId(2)).ok()?.body {
        Body::Raft { message, .. } => Some(message.entries[0].clone()),
        other => panic!("an append became {other:?}"),
    }
}

#[test]
fn a_command_is_accepted_and_reaches_a_follower_unchanged() {
    for_all(command(), |wire| {
        Command::from_wire(wire.clone()).unwrap();
        let entry = appended(wire.encode_to_vec().into()).unwrap();
        let changes_members = matches!(wire.kind, Some(Kind::MemberChange(_)));
        assert_eq!(entry.entry_type == EntryType::EntryConfChangeV2, changes_members);
        assert_eq!(storage::Command::decode(entry.data), Ok(wire));
    });
}

pub fn check_command(wire: storage::Command) -> bool {
    Command::from_wire(wire.clone()).inspect(|_| assert_sound(&wire)).is_ok()
}

#[test]
fn a_damaged_command_is_refused_or_sound() {
    for_all_doubtful(damaged_message(command(), numbers), check_command);
}

pub fn check_payload(payload: &[u8]) -> bool {
    let is_command = storage::Command::decode(payload).is_ok_and(|wire| Command::from_wire(wire).is_ok());
    assert_eq!(appended(Bytes::copy_from_slice(payload)).is_some(), is_command || payload.is_empty());
    is_command
}

#[test]
fn a_follower_takes_just_the_payloads_that_a_leader_would_propose() {
    for_all_doubtful(damaged_bytes(command().prop_map(|wire| wire.encode_to_vec())), |payload| {
        check_payload(&payload)
    });
}
