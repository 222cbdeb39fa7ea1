//! The RocksDB that holds the data and state of every range on the node.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use flotilla_proto::storage::mutation::Action;
use flotilla_proto::{RangeId, RangeState, Span, storage};
use prost::Message;
use rocksdb::{ColumnFamily, CompactOptions, DB, FlushOptions, ReadOptions, ReadTier, Snapshot, WriteBatch};

use crate::options::{self, DATA, STATE};
use crate::{Checkpoint, DataOp, Error, Result, native};

/// Key prefixes in the state family.
const NODE_RECORD: u8 = b'n';
const RANGE_STATE: u8 = b'r';

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Forward,
    Reverse,
}

pub struct Data {
    pub(crate) db: DB,
}

/// The data as of one moment. It holds up compaction, so keep it briefly.
pub struct ReadView<'a>(Snapshot<'a>);

impl ReadView<'_> {
    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.0.get(key)?)
    }
}

impl Data {
    pub(crate) fn open(dir: &Path) -> Result<Self> {
        Ok(Self { db: DB::open_cf_descriptors(&options::database(), dir, options::families())? })
    }

    /// Flushes, so that the next start has nothing to replay, and stops RocksDB's threads.
    pub fn close(&self) {
        self.db.cancel_all_background_work(true);
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.db.get(key)?)
    }

    pub fn view(&self) -> ReadView<'_> {
        ReadView(self.db.snapshot())
    }

    /// Visits the keys of a span as of one moment, until `visit` breaks off.
    pub fn scan(
        &self,
        span: &Span,
        direction: Direction,
        visit: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> Result<()> {
        self.scan_with(ReadOptions::default(), span, direction, visit)
    }

    pub(crate) fn scan_with(
        &self,
        mut options: ReadOptions,
        span: &Span,
        direction: Direction,
        mut visit: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> Result<()> {
        if span.is_empty() {
            return Ok(());
        }
        options.set_iterate_range(&*span.start..&*span.end);
        let mut cursor = self.db.raw_iterator_opt(options);
        match direction {
            Direction::Forward => cursor.seek_to_first(),
            Direction::Reverse => cursor.seek_to_last(),
        }
        while cursor.item().is_some_and(|(key, value)| visit(key, value).is_continue()) {
            match direction {
                Direction::Forward => cursor.next(),
                Direction::Reverse => cursor.prev(),
            }
        }
        Ok(cursor.status()?)
    }

    /// An estimate of the space that a span takes, in files and in memory.
    pub fn approximate_size(&self, span: &Span) -> u64 {
        native::approximate_size(&self.db, span)
    }

    /// Flushes, then links every live file into `dir`, which must not exist.
    pub fn checkpoint(&self, dir: &Path) -> Result<Checkpoint> {
        Checkpoint::create(&self.db, dir)
    }

    /// Adds files from [`Checkpoint::export`] on top of all data, durably. The files stay where they are.
    pub fn ingest(&self, files: &[PathBuf]) -> Result<()> {
        if files.is_empty() { Ok(()) } else { native::ingest(&self.db, files) }
    }

    pub(crate) fn write(&self, ops: &[DataOp]) -> Result<()> {
        let (data, state) = (self.family(DATA), self.family(STATE));
        let mut batch = WriteBatch::default();
        for op in ops {
            match op {
                DataOp::Mutate(mutations) => {
                    for mutation in mutations {
                        match &mutation.action {
                            Some(Action::Put(value)) => batch.put_cf(data, &mutation.key, value),
                            Some(Action::Delete(_)) => batch.delete_cf(data, &mutation.key),
                            Some(Action::DeleteUntil(end)) => batch.delete_range_cf(data, &mutation.key, end),
                            None => {}
                        }
                    }
                }
                DataOp::State(range) => {
                    batch.put_cf(state, state_key(range.descriptor.id), range.to_wire().encode_to_vec());
                }
                DataOp::DropState(range) => batch.delete_cf(state, state_key(*range)),
            }
        }
        Ok(self.db.write_without_wal(batch)?)
    }

    pub(crate) fn flush(&self) -> Result<()> {
        Ok(self.db.flush_cfs_opt(&[self.family(DATA), self.family(STATE)], &FlushOptions::default())?)
    }

    pub(crate) fn range_states(&self) -> Result<Vec<RangeState>> {
        let mut options = ReadOptions::default();
        options.set_iterate_range([RANGE_STATE]..[RANGE_STATE + 1]);
        let states = self.db.iterator_cf_opt(self.family(STATE), options, rocksdb::IteratorMode::Start);
        states.map(|item| decode_state(&item?.1)).collect()
    }

    pub(crate) fn range_state(&self, range: RangeId, tier: ReadTier) -> Result<Option<RangeState>> {
        let mut options = ReadOptions::default();
        options.set_read_tier(tier);
        let stored = self.db.get_cf_opt(self.family(STATE), state_key(range), &options)?;
        stored.map(|bytes| decode_state(&bytes)).transpose()
    }

    pub(crate) fn flushed_index(&self, range: RangeId) -> Result<u64> {
        Ok(self.range_state(range, ReadTier::Persisted)?.map_or(0, |state| state.applied_index))
    }

    pub(crate) fn clear_span(&self, span: &Span) -> Result<()> {
        let mut occupied = false;
        self.scan(span, Direction::Forward, |_, _| {
            occupied = true;
            ControlFlow::Break(())
        })?;
        if occupied {
            let mut batch = WriteBatch::default();
            batch.delete_range(&span.start, &span.end);
            self.db.write_without_wal(batch)?;
            self.flush()?;
            let mut options = CompactOptions::default();
            options.set_exclusive_manual_compaction(false);
            self.db.compact_range_opt(Some(&span.start), Some(&span.end), &options);
        }
        Ok(())
    }

    pub(crate) fn node_record<M: Message + Default>(&self, name: &[u8]) -> Result<Option<M>> {
        let stored = self.db.get_cf(self.family(STATE), [&[NODE_RECORD], name].concat())?;
        stored
            .map(|bytes| M::decode(&*bytes).map_err(|cause| Error::damaged("node record", cause)))
            .transpose()
    }

    pub(crate) fn put_node_record(&self, name: &[u8], record: &impl Message) -> Result<()> {
        let mut batch = WriteBatch::default();
        batch.put_cf(self.family(STATE), [&[NODE_RECORD], name].concat(), record.encode_to_vec());
        self.db.write_without_wal(batch)?;
        self.flush()
    }

    fn family(&self, name: &str) -> &ColumnFamily {
        self.db.cf_handle(name).expect("every column family is opened with the database")
    }
}

fn state_key(range: RangeId) -> [u8; 9] {
    let mut key = [RANGE_STATE; 9];
    key[1..].copy_from_slice(&range.0.to_be_bytes());
    key
}

fn decode_state(bytes: &[u8]) -> Result<RangeState> {
    let wire = storage::RangeState::decode(bytes).map_err(|cause| Error::damaged("range state", cause))?;
    RangeState::from_wire(Some(&wire)).map_err(|cause| Error::damaged("range state", cause))
}
