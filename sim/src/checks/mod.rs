//! What must hold in every run. The [`Observer`] sees each message and each write as it happens.

mod history;
mod isolation;
mod logs;
mod permits;
mod promises;
mod ranges;
mod recovery;
mod serving;

use std::hash::{Hash, Hasher};

use flotilla_engine::{DataOp, LogOp};
use flotilla_proto::peer::MessageKind;
use flotilla_proto::storage::ReplicaRecord;
use flotilla_proto::{Descriptor, NodeId, RangeId};
use flotilla_raftstore::Time;
use rustc_hash::FxHasher;

pub(crate) use self::history::{History, Operation};
pub(crate) use self::isolation::{Isolation, Write};
use self::logs::Logs;
pub(crate) use self::permits::Permits;
use self::promises::Promises;
use self::ranges::Ranges;
use crate::cluster::{self, Image};
use crate::{Counts, Event, Packet, RangeLog};

/// The error says what was violated.
type Verdict = Result<(), String>;

macro_rules! require {
    ($holds:expr, $($violation:tt)+) => {{
        let holds: bool = $holds;
        if !holds {
            return Err(format!($($violation)+));
        }
    }};
}
use require;

pub(crate) struct Observer {
    pub counts: Counts,
    pub ranges: Ranges,
    /// Off only for a test in which peers lie.
    pub is_enforcing: bool,
    logs: Logs,
    promises: Promises,
    trace: FxHasher,
}

impl Observer {
    pub fn new(founding: &[Descriptor]) -> Self {
        Self {
            counts: Counts::default(),
            ranges: Ranges::new(founding),
            is_enforcing: true,
            logs: Logs::default(),
            promises: Promises::default(),
            trace: FxHasher::default(),
        }
    }

    /// Of every message so far, and when it was sent.
    pub fn trace_hash(&self) -> u64 {
        self.trace.finish()
    }

    pub fn has_lost_entries(&self, range: RangeId, log: &RangeLog) -> bool {
        log.entries.values().any(|entry| self.logs.has_lost(range, entry))
    }

    pub fn sent(&mut self, packet: &Packet, synced: &cluster::Logs, now: Time) {
        let Packet { from, to, message } = packet;
        let position = (message.term, message.index, message.log_term, message.commit);
        tracing::trace!(
            %to,
            range = message.range,
            "{:?}{} (term, index, log term, commit) = {position:?} with {} entries",
            message.kind(),
            if message.reject { " rejected" } else { "" },
            message.entries.len(),
        );
        (now, from, to, message.range, message.kind, position, message.reject).hash(&mut self.trace);
        message.entries.iter().for_each(|entry| entry.command.hash(&mut self.trace));
        match message.kind() {
            MessageKind::VoteReply if !message.reject => self.counts.note(Event::Vote, *from),
            MessageKind::TimeoutNow => self.counts.note(Event::HandOver, *from),
            MessageKind::Sleep => self.counts.note(Event::Sleep, *from),
            _ => {}
        }
        let verdict = self.promises.sent(*from, message, synced.get(&RangeId(message.range)));
        self.enforce(*from, verdict);
    }

    /// `logs` are as they were before the operation.
    pub fn log_op(&mut self, node: NodeId, op: &LogOp, logs: &cluster::Logs, flushed: &Image) {
        let verdict = match op {
            LogOp::Append(range, entries) => {
                let log = logs.get(range);
                if log.is_some_and(|log| entries[0].index <= log.last_index()) {
                    self.counts.note(Event::Overwrite, node);
                }
                self.logs.appended(*range, log, entries)
            }
            LogOp::Record(range, record) => self.logs.recorded(*range, logs.get(range), record),
            // Recovery repeats a cut whose entries have returned.
            LogOp::Compact(range, last)
                if logs.get(range).is_some_and(|log| log.record.compacted_index == *last) =>
            {
                Ok(())
            }
            LogOp::Compact(range, last) => {
                self.counts.note(Event::Compaction, node);
                self.ranges.may_cut(*range, *last, flushed)
            }
            LogOp::Intent(..) | LogOp::Erase(_) => Ok(()),
        };
        self.enforce(node, verdict);
    }

    pub fn record_synced(&mut self, node: NodeId, range: RangeId, record: &ReplicaRecord) {
        let verdict = self.promises.synced(node, range, record);
        self.enforce(node, verdict);
    }

    /// `image` is as the operations have left it.
    pub fn data_written(&mut self, node: NodeId, ops: &[DataOp], image: &Image) {
        let mut has_changed = false;
        for op in ops {
            let DataOp::State(state) = op else { continue };
            let range = state.descriptor.id;
            tracing::trace!(range = range.0, index = state.applied_index, "applied");
            let verdict = self.logs.committed(range, state.applied_index, state.applied_term);
            self.enforce(node, verdict);
            if image.states.get(&range) == Some(state) {
                let verdict = self.ranges.compare(state, image);
                self.enforce(node, verdict);
            }
            has_changed |= self.ranges.learn(&state.descriptor, |event| self.counts.note(event, node));
        }
        if has_changed {
            let verdict = self.ranges.tile(|event| self.counts.note(event, node));
            self.enforce(node, verdict);
        }
    }

    fn enforce(&self, node: NodeId, verdict: Verdict) {
        match verdict {
            Err(violation) if self.is_enforcing => panic!("on node {node}, {violation}"),
            _ => {}
        }
    }
}
