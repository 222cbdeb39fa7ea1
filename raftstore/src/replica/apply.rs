//! Turns committed entries into data writes.
//!
//! # Invariants
//! 1. What an entry does depends only on the entry and the descriptor before it, so every replica
//!    does the same.
//! 2. The applied index is written in the same batch as the data.
//! 3. A read that starts after a write is acknowledged sees it. So the acknowledgement waits for the
//!    data write, unless every read would.

use std::sync::Arc;

use flotilla_engine::DataOp;
use flotilla_proto::storage::command::Kind;
use flotilla_proto::{Descriptor, RangeId, RangeState};
use raft::eraftpb::{Entry, EntryType, Message};

use super::Replica;
use crate::command::stays_inside;
use crate::context::Context;
use crate::message::entry_size;
use crate::{Command, Refusal};

/// A follower lets about this much wait before it applies.
const FOLLOWER_BATCH_BYTES: u64 = 128 << 10;

/// What applying means for the rest of the node.
#[derive(Default)]
pub(crate) struct Effects {
    /// Ranges split off this one.
    pub born: Vec<RangeState>,
    /// Ranges merged into this one.
    pub absorbed: Vec<RangeId>,
    /// The range has removed this replica, which applies nothing more.
    pub removed: bool,
}

impl Replica {
    pub(super) fn apply(&mut self, committed: Vec<Entry>, effects: &mut Effects, cx: &mut Context) {
        let mut applied = None;
        let may_answer_early =
            self.has_waiting_proposers() && cx.data_keeps_up && self.all_reads_would_wait(cx);
        for entry in committed {
            let Some(before) = self.descriptor().cloned() else { return };
            // Entries are checked as they come from a peer, a caller or the disk.
            let command = Command::decode(&entry.data).expect("the entry was checked on its way in");
            let is_plain_write = command.as_ref().is_some_and(|command| !command.is_admin());
            cx.work.data_is_awaited |= !is_plain_write;
            let outcome = match command {
                Some(command) => self.execute(command, &before, effects, cx),
                None => Some(Ok(before.clone())),
            };
            let Some(outcome) = outcome else {
                self.strand();
                break;
            };
            let descriptor = outcome.as_ref().unwrap_or(&before).clone();
            while let Some(reply) = self.take_proposer(&entry) {
                match &outcome {
                    Ok(_) if is_plain_write && may_answer_early => reply(Ok(())),
                    Ok(_) => {
                        cx.work.data_is_awaited = true;
                        cx.data().then_acknowledge.push(reply);
                    }
                    Err(refusal) => reply(Err(refusal.clone().into())),
                }
            }
            if descriptor.member(self.id).is_none() {
                effects.removed = true;
                break;
            }
            cx.data_waiters.bytes += entry_size(&entry);
            applied = Some(entry.index);
            if !(before.is_frozen() && descriptor.is_frozen()) {
                self.state =
                    Some(RangeState { descriptor, applied_index: entry.index, applied_term: entry.term });
            }
        }
        let Some(applied) = applied else { return };
        self.raw.advance_apply_to(applied);
        cx.data().ops.extend(self.state.clone().map(DataOp::State));
        self.await_data_write(cx);
        if self.is_leader() && !self.raw.raft.promotable() {
            self.abdicate();
        }
    }

    /// Nobody waits for a follower's data, and RocksDB takes a large batch at a fraction of the cost.
    /// So a follower overlooks the commit index of appends, and gets it from the next heartbeat. But a
    /// member change must not enter a log that does not know the one before to be committed.
    pub(super) fn put_off_applying(&self, message: &mut Message) {
        let committed = self.raw.raft.raft_log.committed;
        if !message.entries.is_empty()
            && message.entries.iter().all(|entry| entry.entry_type == EntryType::EntryNormal)
            && self.log().bytes_after(committed) < FOLLOWER_BATCH_BYTES
        {
            message.commit = message.commit.min(committed);
        }
    }

    fn strand(&mut self) {
        tracing::warn!(
            range = self.range.0,
            "the range that a merge takes in is not here, so a snapshot is needed"
        );
        self.is_stranded = true;
        self.abandon_proposals();
        if self.is_leader() {
            self.step_down();
        }
    }

    /// For an entry that others act on at once, and that a restart must not forget was committed.
    pub(super) fn announce_commit(&mut self, cx: &mut Context) {
        self.write_record(cx);
        if self.is_leader() {
            self.raw.raft.bcast_append();
        }
    }

    /// Returns the descriptor as the command leaves it, or `None` if this node cannot carry it out.
    fn execute(
        &mut self,
        Command { bounds_version, kind }: Command,
        before: &Arc<Descriptor>,
        effects: &mut Effects,
        cx: &mut Context,
    ) -> Option<Result<Arc<Descriptor>, Refusal>> {
        Some(match kind {
            Kind::MergeStep(step) => self.apply_merge_step(before, bounds_version, &step, effects, cx)?,
            _ if bounds_version != before.bounds_version || before.is_frozen() => {
                Err(Refusal::Changed(before.clone()))
            }
            Kind::Write(write)
                if write.mutations.iter().all(|mutation| stays_inside(mutation, &before.span)) =>
            {
                cx.data().ops.push(DataOp::Mutate(write.mutations));
                Ok(before.clone())
            }
            Kind::Write(_) => Err(Refusal::Invalid(format!("a key lies outside range {}", self.range))),
            Kind::Split(split) => self.apply_split(before, &split, effects, cx),
            Kind::MemberChange(change) => self.apply_member_change(before, &change, cx),
            Kind::Checksum(id) => {
                self.call_for_checksum(id, effects, cx);
                Ok(before.clone())
            }
        })
    }

    /// The write may be divided here, so the data must be whole: not after a split whose pieces are still to come.
    fn call_for_checksum(&mut self, id: u64, effects: &Effects, cx: &mut Context) {
        if let Some(state) = self.state.clone().filter(|_| effects.born.is_empty()) {
            cx.data().ops.extend([DataOp::State(state.clone()), DataOp::Checksum { id, state }]);
        }
        self.announce_commit(cx);
    }
}
