//! The payload of a log entry, checked for everything that does not depend on the range's state.

use bytes::Bytes;
use flotilla_proto::limits::{MAX_COUNTER, MAX_KEY_BYTES};
use flotilla_proto::storage::command::Kind;
use flotilla_proto::storage::merge_step::Step;
use flotilla_proto::storage::mutation::Action;
use flotilla_proto::storage::{self, MemberChange, MergeStep, Mutation, Split, Write};
use flotilla_proto::{Malformed, Span};
use prost::Message;

/// Leaves room for the table tag and the `txn` table's key encoding.
const MAX_BOUND_BYTES: usize = 2 * MAX_KEY_BYTES;

#[derive(Clone, Debug)]
pub struct Command {
    pub(crate) bounds_version: u64,
    pub(crate) kind: Kind,
}

impl Command {
    pub fn write(bounds_version: u64, mutations: Vec<Mutation>) -> Result<Self, Malformed> {
        Self::from_wire(storage::Command { bounds_version, kind: Some(Kind::Write(Write { mutations })) })
    }

    pub fn from_wire(wire: storage::Command) -> Result<Self, Malformed> {
        let kind = wire.kind.ok_or(Malformed("a command is of no known kind"))?;
        match &kind {
            Kind::Write(write) => write.mutations.iter().try_for_each(check_mutation)?,
            Kind::Split(split) => check_split(split)?,
            Kind::Checksum(_) => {}
            Kind::MemberChange(MemberChange { step: Some(_), .. }) => {}
            Kind::MemberChange(_) => return Err(Malformed("a member change is of no known kind")),
            Kind::MergeStep(MergeStep { step: Some(Step::Begin(right)), .. })
                if right.bounds_version >= MAX_COUNTER =>
            {
                return Err(Malformed("a merge names an impossible version"));
            }
            Kind::MergeStep(MergeStep { step: Some(_), .. }) => {}
            Kind::MergeStep(_) => return Err(Malformed("a merge step is of no known kind")),
        }
        Ok(Self { bounds_version: wire.bounds_version, kind })
    }

    /// A new leader's first entry has no command.
    pub(crate) fn decode(payload: &Bytes) -> Result<Option<Self>, Malformed> {
        if payload.is_empty() {
            return Ok(None);
        }
        let wire =
            storage::Command::decode(payload.clone()).map_err(|_| Malformed("a command does not decode"))?;
        Self::from_wire(wire).map(Some)
    }

    pub(crate) fn encode(&self) -> Bytes {
        let header = storage::Command { bounds_version: self.bounds_version, kind: None };
        let mut payload = Vec::with_capacity(header.encoded_len() + self.kind.encoded_len());
        header.encode_raw(&mut payload);
        self.kind.encode(&mut payload);
        payload.into()
    }

    pub fn is_admin(&self) -> bool {
        !matches!(self.kind, Kind::Write(_))
    }

    pub(crate) fn changes_members(&self) -> bool {
        matches!(self.kind, Kind::MemberChange(_))
    }
}

fn check_mutation(mutation: &Mutation) -> Result<(), Malformed> {
    match &mutation.action {
        None => Err(Malformed("a mutation is of no known kind")),
        // RocksDB would take a reversed span for corruption, and refuse every later write.
        Some(Action::DeleteUntil(end)) if *end <= mutation.key => Err(Malformed("a span to delete is empty")),
        Some(_) => Ok(()),
    }
}

fn check_split(split: &Split) -> Result<(), Malformed> {
    let pieces = &split.pieces;
    let ascending =
        pieces.windows(2).all(|pair| pair[0].start < pair[1].start && pair[0].range < pair[1].range);
    let in_range = pieces
        .iter()
        .all(|piece| piece.start.len() <= MAX_BOUND_BYTES && (1..MAX_COUNTER).contains(&piece.range));
    if ascending && in_range && !pieces.is_empty() {
        Ok(())
    } else {
        Err(Malformed("a split's keys or range ids are missing, too large or out of order"))
    }
}

/// Whether a mutation touches only keys of the span.
pub(crate) fn stays_inside(mutation: &Mutation, span: &Span) -> bool {
    let end_fits = !matches!(&mutation.action, Some(Action::DeleteUntil(end)) if *end > span.end);
    span.contains(&mutation.key) && end_fits
}
