//! Turns what a replica has to do into its share of a round, and hears when the writes are done.
//!
//! # Invariants
//! 1. A vote or an acknowledgement leaves only after the log writes before it are synced.
//! 2. A leader sends while its own sync is under way, but counts itself only after it.

use std::collections::VecDeque;

use flotilla_engine::LogOp;
use flotilla_proto::ReplicaId;
use raft::eraftpb::{EntryType, Message};

use super::{Effects, Replica};
use crate::context::Context;
use crate::message::entry_size;
use crate::{Address, Body, Envelope};

/// The record's estimate of the log's size may fall this far behind.
const UNRECORDED_BYTES: u64 = 64 << 10;

#[derive(Default)]
pub(super) struct Writes {
    /// A term, vote and log size that a record has been written with.
    recorded: (u64, u64, u64),
    unsynced: VecDeque<Unsynced>,
    /// The newest term that a crash would not forget.
    synced_term: u64,
    /// Rounds whose data write is under way, with the applied index that each reaches.
    unwritten: VecDeque<(u64, u64)>,
    /// Readers see the effect of every entry up to here.
    pub written_index: u64,
}

struct Unsynced {
    round: u64,
    term: u64,
    /// The last of raft-rs's readies that is safe once this round is. Zero for none.
    ready: u64,
}

impl Writes {
    /// Ready numbers belong to one `RawNode`, and mean nothing to its successor.
    pub fn restart(&mut self, applied_index: u64) {
        self.unsynced.iter_mut().for_each(|write| write.ready = 0);
        self.unwritten.clear();
        self.written_index = applied_index;
    }
}

impl Replica {
    /// Adds this replica's work to the round.
    pub fn take_part(&mut self, cx: &mut Context) -> Effects {
        let mut effects = Effects::default();
        loop {
            self.follow_role(cx);
            self.append_and_time_proposals(cx);
            self.start_read_round(cx);
            self.serve_needs(cx);
            if self.raw.has_ready() {
                self.handle_ready(&mut effects, cx);
            } else if !self.obey_timeout_now() && !self.finish_swap() {
                break;
            }
            if effects.removed {
                return effects;
            }
        }
        self.publish_standing(cx);
        self.answer_reads();
        cx.work.data_is_awaited |= !self.reads_are_idle();
        self.trim_cache(cx);
        effects
    }

    fn handle_ready(&mut self, effects: &mut Effects, cx: &mut Context) {
        let mut ready = self.raw.ready();
        let (number, must_sync) = (ready.number(), ready.must_sync());
        let (entries, committed) = (ready.take_entries(), ready.take_committed_entries());
        let (early, promises) = (ready.take_messages(), ready.take_persisted_messages());
        self.confirm_reads(ready.read_states());
        self.log_mut().append(&entries);
        self.raw.advance_append_async(ready);

        let changes_members = entries.iter().any(|entry| entry.entry_type != EntryType::EntryNormal);
        if !entries.is_empty() {
            cx.log_waiters.bytes += entries.iter().map(entry_size).sum::<usize>();
            cx.log().ops.push(LogOp::Append(self.range, entries));
        }
        if must_sync {
            self.update_record(changes_members, cx);
            self.await_sync(cx);
        }
        match self.writes.unsynced.back_mut() {
            Some(write) => write.ready = number,
            None => self.raw.on_persist_ready(number),
        }

        // A sole voter wins without waiting for its disk, and must not use a term that it could forget.
        let term_is_safe = self.writes.synced_term >= self.term();
        self.send(early, !term_is_safe, cx);
        self.send(promises, !self.writes.unsynced.is_empty(), cx);
        if self.is_active() {
            self.apply(committed, effects, cx);
        }
    }

    /// A commit index is not worth a write, since the leader repeats it. The exception is the one that
    /// comes with a member change: without it, a restart could fall two changes behind the log.
    fn update_record(&mut self, changes_members: bool, cx: &mut Context) {
        let (term, vote, bytes) = (self.term(), self.raw.raft.vote, self.log().bytes());
        let (recorded_term, recorded_vote, recorded_bytes) = self.writes.recorded;
        if changes_members
            || (term, vote) != (recorded_term, recorded_vote)
            || bytes.abs_diff(recorded_bytes) >= UNRECORDED_BYTES
        {
            self.writes.recorded = (term, vote, bytes);
            self.write_record(cx);
        }
    }

    pub(super) fn write_record(&self, cx: &mut Context) {
        cx.log().ops.push(LogOp::Record(self.range, self.record()));
    }

    /// Makes the round's log write a synced one, and holds this replica's promises until then.
    pub(super) fn await_sync(&mut self, cx: &mut Context) {
        cx.log().sync = true;
        let term = self.term();
        match self.writes.unsynced.back_mut() {
            Some(write) if write.round == cx.round => write.term = term,
            _ => {
                self.writes.unsynced.push_back(Unsynced { round: cx.round, term, ready: 0 });
                cx.log_waiters.ranges.push(self.range);
            }
        }
    }

    pub(super) fn await_data_write(&mut self, cx: &mut Context) {
        self.writes.unwritten.push_back((cx.round, self.applied_index()));
        cx.data_waiters.ranges.push(self.range);
    }

    /// Returns whether that gives the replica work.
    pub fn on_log_written(&mut self, round: u64) -> bool {
        while let Some(write) = self.writes.unsynced.pop_front_if(|write| write.round <= round) {
            self.writes.synced_term = write.term;
            self.raw.on_persist_ready(write.ready);
        }
        self.raw.has_ready()
    }

    /// Returns whether that gives the replica work.
    pub fn on_data_written(&mut self, round: u64) -> bool {
        while let Some((_, index)) = self.writes.unwritten.pop_front_if(|write| write.0 <= round) {
            self.writes.written_index = index;
        }
        self.lift_fence();
        !self.reads_are_idle()
    }

    fn send(&self, messages: Vec<Message>, after_sync: bool, cx: &mut Context) {
        let from = Address { node: cx.node, replica: self.id };
        for message in messages {
            let Some(to) = self.address_of(ReplicaId(message.to)) else { continue };
            let body = Body::Raft { message, sender_is_empty: self.needs_snapshot() };
            let queue = if after_sync { &mut cx.log().then_send } else { &mut cx.work.messages };
            queue.push(Envelope { range: self.range, from, to, body });
        }
    }
}
