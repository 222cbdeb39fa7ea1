//! What the replicas ask of a node's two stores. A simulation supplies its own [`Disk`].

use std::ops::RangeInclusive;

use flotilla_proto::storage::{InstallIntent, Mutation, ReplicaRecord};
use flotilla_proto::{Descriptor, RangeId, RangeState, Span};
use raft::eraftpb::Entry;

use rocksdb::ReadTier;

use crate::{Engine, Result, options};

#[derive(Clone, Debug)]
pub enum LogOp {
    /// Replaces every entry from the first of these onwards.
    Append(RangeId, Vec<Entry>),
    Record(RangeId, ReplicaRecord),
    /// Drops the entries up to this index, inclusive.
    Compact(RangeId, u64),
    Intent(RangeId, Option<Box<InstallIntent>>),
    /// Drops the range's entries, record and intent.
    Erase(RangeId),
}

#[derive(Clone, Debug)]
pub enum DataOp {
    Mutate(Vec<Mutation>),
    State(RangeState),
    DropState(RangeId),
    /// Changes nothing. A write may be divided here, to take a checksum of the range as it then is.
    Checksum {
        id: u64,
        state: RangeState,
    },
}

/// What the shared log holds for one range.
#[derive(Clone, Debug)]
pub struct StoredLog {
    pub range: RangeId,
    pub record: ReplicaRecord,
    pub intent: Option<InstallIntent>,
    /// May start below the record's compacted index, as dropped entries can return after a restart.
    pub entries: Option<RangeInclusive<u64>>,
}

/// A crash keeps a prefix of the log writes that includes every synced one, and a prefix of the data
/// writes that includes every flushed one. Each write is kept whole or not at all.
pub trait Disk {
    fn write_log(&self, ops: &[LogOp], sync: bool) -> Result<()>;

    /// Stops after about `max_bytes`, but never before the first entry. Empty if they were dropped.
    fn read_log(&self, range: RangeId, indexes: RangeInclusive<u64>, max_bytes: usize) -> Result<Vec<Entry>>;

    fn stored_logs(&self) -> Result<Vec<StoredLog>>;

    fn write_data(&self, ops: &[DataOp]) -> Result<()>;

    fn flush_data(&self) -> Result<()>;

    fn range_states(&self) -> Result<Vec<RangeState>>;

    /// The state that a crash now would leave the range in.
    fn flushed_state(&self, range: RangeId) -> Result<Option<RangeState>>;

    fn flushed_index(&self, range: RangeId) -> Result<u64> {
        Ok(self.flushed_state(range)?.map_or(0, |state| state.applied_index))
    }

    /// Flushes unless a crash would leave the range with these same bounds. Otherwise a restart would
    /// replay the split that made them, which needs this range's log and writes into its span.
    fn flush_bounds(&self, range: &Descriptor) -> Result<()> {
        let flushed = self.flushed_state(range.id)?.map(|state| state.descriptor.bounds_version);
        if flushed == Some(range.bounds_version) { Ok(()) } else { self.flush_data() }
    }

    /// Deletes a span's keys and frees their space. A crash before the next flush may leave any of them.
    fn clear_span(&self, span: &Span) -> Result<()>;
}

impl Disk for Engine {
    fn write_log(&self, ops: &[LogOp], sync: bool) -> Result<()> {
        self.log.write(ops, sync)
    }

    fn read_log(&self, range: RangeId, indexes: RangeInclusive<u64>, max_bytes: usize) -> Result<Vec<Entry>> {
        self.log.read(range, indexes, max_bytes)
    }

    fn stored_logs(&self) -> Result<Vec<StoredLog>> {
        self.log.stored()
    }

    fn write_data(&self, ops: &[DataOp]) -> Result<()> {
        self.data.write(ops)
    }

    fn flush_data(&self) -> Result<()> {
        self.data.flush()
    }

    fn range_states(&self) -> Result<Vec<RangeState>> {
        self.data.range_states()
    }

    fn flushed_state(&self, range: RangeId) -> Result<Option<RangeState>> {
        self.data.range_state(range, options::reading(ReadTier::Persisted))
    }

    fn clear_span(&self, span: &Span) -> Result<()> {
        self.data.clear_span(span)
    }
}
