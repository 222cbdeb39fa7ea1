//! The RocksDB that holds the data and state of every range on the node.

use std::ops::ControlFlow;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};

use flotilla_proto::{RangeId, RangeState, Span, storage};
use parking_lot::Mutex;
use prost::Message;
use rocksdb::{
    ColumnFamily, DB, ErrorKind, FlushOptions, LiveFile, ReadOptions, ReadTier, Snapshot, WriteBatch,
};
use rustc_hash::FxHashMap;

use crate::clearing::TIGHT_BYTES;
use crate::export::PatchWriter;
use crate::native::{self, Bounds};
use crate::options::{self, DATA, STATE};
use crate::{Error, Folder, MemoryBudget, PatchSink, Result, Room};

/// Key prefixes in the state family.
const NODE_RECORD: u8 = b'n';
const RANGE_STATE: u8 = b'r';
const SMALL_VALUE_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Forward,
    Reverse,
}

/// How far a read may go for its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    /// Small values in the memtables and the block cache, so that the read takes only microseconds.
    Memory,
    Disk,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Lookup {
    Known(Option<Vec<u8>>),
    NeedsDisk,
}

pub struct Data {
    pub(crate) db: DB,
    /// Holds the bounds of `spans`.
    pub(crate) bounds: Bounds,
    pub(crate) deletions: Mutex<crate::reclaim::Deletions>,
    spans: Mutex<FxHashMap<RangeId, Span>>,
    memory_only: ReadOptions,
    pub(crate) pausing_compactions: Mutex<()>,
    pub(crate) leeway: Mutex<crate::clearing::Leeway>,
    pub(crate) damage: OnceLock<String>,
    /// Shared with the compaction filter.
    pub(crate) safe_point: Arc<AtomicU64>,
}

/// The data as of one moment. It holds up compaction, so keep it briefly.
pub struct ReadView<'a> {
    data: &'a Data,
    moment: Snapshot<'a>,
}

impl ReadView<'_> {
    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.data.noting_damage(self.moment.get(key))
    }

    pub fn range_state(&self, range: RangeId) -> Result<Option<RangeState>> {
        self.data.range_state(range, self.options())
    }

    pub fn read_through(&self, span: &Span, visit: impl FnMut(&[u8], &[u8]) -> Result<()>) -> Result<()> {
        self.data.read_through(self.options(), span, visit)
    }

    /// Exports a span as a patch alone. Unlike a checkpoint, this needs no flush.
    pub fn write_patch(&self, span: &Span, sink: &mut dyn PatchSink) -> Result<()> {
        PatchWriter::new(sink).copy(self.data, self.options(), span)
    }

    fn options(&self) -> ReadOptions {
        let mut options = ReadOptions::default();
        options.set_snapshot(&self.moment);
        options
    }
}

impl Data {
    pub(crate) fn open(folder: &Folder, memory: MemoryBudget) -> Result<Self> {
        let (dir, spare_bytes) = (&folder.data(), folder.reserve.room_for_compactions()?);
        let fit = options::Fit {
            largest_memtable: folder.reserve.largest_memtable(),
            is_paused: spare_bytes < TIGHT_BYTES,
        };
        crate::damage::check_current_file(dir)?;
        let (bounds, safe_point) = (Bounds::new(), Arc::<AtomicU64>::default());
        let db = DB::open_cf_descriptors(
            &options::database(),
            dir,
            options::families(&bounds, safe_point.clone(), fit, memory),
        )
        .map_err(damage_on_opening)?;
        let data = Self { bounds, safe_point, ..Self::around(db) };
        data.fit_compactions(Room::Ample, spare_bytes);
        if fit.is_paused {
            data.tune(&[("disable_auto_compactions", "false")])?;
        }
        data.range_states()?
            .iter()
            .for_each(|state| data.note_span(state.descriptor.id, Some(&state.descriptor.span)));
        Ok(data)
    }

    pub(crate) fn around(db: DB) -> Self {
        Self {
            db,
            deletions: Mutex::default(),
            bounds: Bounds::new(),
            spans: Mutex::default(),
            memory_only: options::reading(ReadTier::BlockCache),
            pausing_compactions: Mutex::default(),
            leeway: Mutex::default(),
            damage: OnceLock::new(),
            safe_point: Arc::default(),
        }
    }

    /// Flushes, so that the next start has nothing to replay, and stops RocksDB's threads.
    pub fn close(&self) {
        self.db.cancel_all_background_work(true);
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.noting_damage(self.db.get(key))
    }

    pub fn get_within(&self, tier: Tier, key: &[u8]) -> Result<Lookup> {
        match tier {
            Tier::Disk => self.get(key).map(Lookup::Known),
            Tier::Memory => match self.db.get_pinned_opt(key, &self.memory_only) {
                Err(error) if error.kind() == ErrorKind::Incomplete => Ok(Lookup::NeedsDisk),
                Ok(Some(value)) if value.len() > SMALL_VALUE_BYTES => Ok(Lookup::NeedsDisk),
                found => Ok(Lookup::Known(found?.map(|value| value.to_vec()))),
            },
        }
    }

    pub fn view(&self) -> ReadView<'_> {
        ReadView { data: self, moment: self.db.snapshot() }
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
        self.noting_damage(cursor.status())
    }

    /// An estimate of the space that a span takes, in files and in memory.
    pub fn approximate_size(&self, span: &Span) -> u64 {
        native::approximate_size(&self.db, span)
    }

    /// Changes options of the data family, by RocksDB's names for them, until the next start.
    pub fn tune(&self, options: &[(&str, &str)]) -> Result<()> {
        Ok(self.db.set_options(options)?)
    }

    pub(crate) fn data_files(&self) -> Result<Vec<LiveFile>> {
        Ok(self.db.live_files()?.into_iter().filter(|file| file.column_family_name == DATA).collect())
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

    pub(crate) fn range_state(&self, range: RangeId, options: ReadOptions) -> Result<Option<RangeState>> {
        let stored = self.db.get_cf_opt(self.family(STATE), state_key(range), &options)?;
        stored.map(|bytes| decode_state(&bytes)).transpose()
    }

    pub(crate) fn span_of(&self, range: RangeId) -> Option<Span> {
        self.spans.lock().get(&range).cloned()
    }

    /// Keeps compaction told of where the node's ranges begin and end.
    pub(crate) fn note_span(&self, range: RangeId, span: Option<&Span>) {
        let mut spans = self.spans.lock();
        if spans.get(&range) != span {
            spans.remove(&range).inspect(|old| self.bounds.remove(old));
            spans.extend(span.inspect(|new| self.bounds.add(new)).map(|new| (range, new.clone())));
        }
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

    pub(crate) fn family(&self, name: &str) -> &ColumnFamily {
        self.db.cf_handle(name).expect("every column family is opened with the database")
    }
}

/// A file that RocksDB's own records name and that is gone shows as an I/O error.
fn damage_on_opening(error: rocksdb::Error) -> Error {
    if error.as_ref().contains("No such file") { Error::damaged("data", error) } else { error.into() }
}

pub(crate) fn state_key(range: RangeId) -> [u8; 9] {
    let mut key = [RANGE_STATE; 9];
    key[1..].copy_from_slice(&range.0.to_be_bytes());
    key
}

fn decode_state(bytes: &[u8]) -> Result<RangeState> {
    let wire = storage::RangeState::decode(bytes).map_err(|cause| Error::damaged("range state", cause))?;
    RangeState::from_wire(Some(&wire)).map_err(|cause| Error::damaged("range state", cause))
}
