//! Turns committed entries into data writes.
//!
//! # Invariants
//! 1. What an entry does depends only on the entry and the descriptor before it, so every replica
//!    does the same.
//! 2. The applied index is written in the same batch as the data.

use std::sync::Arc;

use flotilla_engine::DataOp;
use flotilla_proto::storage::command::Kind;
use flotilla_proto::{Descriptor, RangeState};
use raft::eraftpb::Entry;

use super::Replica;
use crate::command::stays_inside;
use crate::context::Context;
use crate::message::entry_size;
use crate::{Command, Refusal};

/// What applying means for the rest of the node.
#[derive(Default)]
pub(crate) struct Effects {
    /// Ranges split off this one.
    pub born: Vec<RangeState>,
    /// The range has removed this replica, which applies nothing more.
    pub removed: bool,
}

impl Replica {
    pub(super) fn apply(&mut self, committed: Vec<Entry>, effects: &mut Effects, cx: &mut Context) {
        if committed.is_empty() {
            return;
        }
        for entry in committed {
            let Some(before) = self.descriptor().cloned() else { return };
            // Entries are checked as they come from a peer, a caller or the disk.
            let outcome = match Command::decode(&entry.data).expect("the entry was checked on its way in") {
                Some(command) => self.execute(command, &before, effects, cx),
                None => Ok(before.clone()),
            };
            let descriptor = outcome.as_ref().unwrap_or(&before).clone();
            match (self.take_proposer(&entry), outcome) {
                (Some(reply), Ok(_)) => cx.data().then_acknowledge.push(reply),
                (Some(reply), Err(refusal)) => reply(Err(refusal.into())),
                (None, _) => {}
            }
            if descriptor.member(self.id).is_none() {
                effects.removed = true;
                break;
            }
            cx.data_waiters.bytes += entry_size(&entry);
            self.state =
                Some(RangeState { descriptor, applied_index: entry.index, applied_term: entry.term });
        }
        cx.data().ops.extend(self.state.clone().map(DataOp::State));
        self.await_data_write(cx);
        self.raw.advance_apply_to(self.applied_index());
        if self.is_leader() && !self.raw.raft.promotable() {
            self.abdicate();
        }
    }

    /// Returns the descriptor as the command leaves it.
    fn execute(
        &mut self,
        command: Command,
        before: &Arc<Descriptor>,
        effects: &mut Effects,
        cx: &mut Context,
    ) -> Result<Arc<Descriptor>, Refusal> {
        if command.bounds_version() != before.bounds_version {
            return Err(Refusal::Changed(before.clone()));
        }
        match command.kind {
            Kind::Write(write) => {
                if !write.mutations.iter().all(|mutation| stays_inside(mutation, &before.span)) {
                    return Err(Refusal::Invalid(format!("a key lies outside range {}", self.range)));
                }
                cx.data().ops.push(DataOp::Mutate(write.mutations));
                Ok(before.clone())
            }
            Kind::Split(split) => self.apply_split(before, &split, effects, cx),
            Kind::MemberChange(change) => self.apply_member_change(before, &change, cx),
        }
    }
}
