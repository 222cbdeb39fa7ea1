//! The Raft log of every range on the node, in one set of files.

mod files;
mod marks;

use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;

use flotilla_proto::RangeId;
use flotilla_proto::storage::InstallIntent;
use parking_lot::RwLock;
use prost::Message;
use raft::eraftpb::Entry;
use raft_engine::{Command, Config, LogBatch, MessageExt, ReadableSize};

use self::files::Files;
use crate::{Error, Folder, IoContext, LogOp, Result, StoredLog};

/// Holds the node's own records. No range has this id.
const NODE_GROUP: u64 = 0;
const RECORD: &[u8] = b"replica";
const INTENT: &[u8] = b"install";

const FILE_SIZE: ReadableSize = ReadableSize::mb(16);
/// Above this, [`Log::purge`] frees old files and names the ranges that pin them.
const TARGET_SIZE: ReadableSize = ReadableSize::mb(256);

struct Entries;

impl MessageExt for Entries {
    type Entry = Entry;

    fn index(entry: &Entry) -> u64 {
        entry.index
    }
}

pub struct Log {
    engine: raft_engine::Engine<Files>,
    files: Files,
    /// raft-engine 0.4.2 panics if an entry is read while a purge moves it.
    purging: RwLock<()>,
}

impl Log {
    pub(crate) fn open(dir: &Path) -> Result<Self> {
        let name =
            dir.to_str().ok_or_else(|| std::io::Error::other("its name is not UTF-8")).cannot("use", dir)?;
        let config = Config {
            dir: name.to_owned(),
            target_file_size: FILE_SIZE,
            purge_threshold: TARGET_SIZE,
            // Compression would sit between every write and its sync.
            batch_compression_threshold: ReadableSize(0),
            ..Config::default()
        };
        let files = Files::audit(dir)?;
        let engine = raft_engine::Engine::open_with_file_system(config, Arc::new(files.clone()));
        let engine = engine.map_err(|error| files.explain_opening(error))?;
        Folder::sync(dir)?;
        Ok(Self { engine, files, purging: RwLock::new(()) })
    }

    pub(crate) fn write(&self, ops: &[LogOp], sync: bool) -> Result<()> {
        let mut batch = LogBatch::with_capacity(ops.len());
        for op in ops {
            match op {
                LogOp::Append(range, entries) => batch.add_entries::<Entries>(range.0, entries)?,
                LogOp::Record(range, record) => batch.put(range.0, RECORD.into(), record.encode_to_vec())?,
                LogOp::Compact(range, last) => {
                    batch.add_command(range.0, Command::Compact { index: last + 1 })
                }
                LogOp::Intent(range, Some(intent)) => {
                    batch.put(range.0, INTENT.into(), intent.encode_to_vec())?
                }
                // Not a delete, which a purge may lose while an older copy of the intent lives on.
                LogOp::Intent(range, None) => batch.put(range.0, INTENT.into(), Vec::new())?,
                LogOp::Erase(range) => batch.add_command(range.0, Command::Clean),
            }
        }
        self.checked(self.engine.write(&mut batch, sync)).map(drop)
    }

    pub(crate) fn read(
        &self,
        range: RangeId,
        indexes: RangeInclusive<u64>,
        max_bytes: usize,
    ) -> Result<Vec<Entry>> {
        let _no_purge = self.purging.read();
        let mut entries = Vec::new();
        let (first, end) = (*indexes.start(), indexes.end() + 1);
        match self.engine.fetch_entries_to::<Entries>(range.0, first, end, Some(max_bytes), &mut entries) {
            Ok(_) | Err(raft_engine::Error::EntryCompacted | raft_engine::Error::EntryNotFound) => {
                Ok(entries)
            }
            Err(error) => Err(self.files.explain(error)),
        }
    }

    pub(crate) fn stored(&self) -> Result<Vec<StoredLog>> {
        let mut logs = Vec::new();
        for group in self.engine.raft_groups().into_iter().filter(|group| *group != NODE_GROUP) {
            let entries = self.engine.first_index(group).zip(self.engine.last_index(group));
            let Some(record) = self.record(group, RECORD)? else {
                return Err(Error::damaged(format!("log of range {group}"), "it has no replica record"));
            };
            logs.push(StoredLog {
                range: RangeId(group),
                record,
                intent: self.record(group, INTENT)?.filter(|intent| *intent != InstallIntent::default()),
                entries: entries.map(|(first, last)| first..=last),
            });
        }
        Ok(logs)
    }

    /// Frees files whose entries have all been dropped. Returns the ranges that keep old files alive.
    pub fn purge(&self) -> Result<Vec<RangeId>> {
        let _no_reads = self.purging.write();
        Ok(self.checked(self.engine.purge_expired_files())?.into_iter().map(RangeId).collect())
    }

    /// Returns once the disk has taken a synced write.
    pub fn probe_disk(&self) -> Result<()> {
        self.put_node_record(b"probe", &())
    }

    /// Returns a number that is above all that this folder has given before, unless it is an older copy.
    pub fn grow_older(&self) -> Result<u64> {
        self.files.marks().grow_older().cannot("write the marks in", self.files.dir())
    }

    pub fn size_on_disk(&self) -> u64 {
        self.engine.get_used_size() as u64
    }

    pub(crate) fn node_record<M: Message + Default>(&self, name: &[u8]) -> Result<Option<M>> {
        self.record(NODE_GROUP, name)
    }

    pub(crate) fn put_node_record(&self, name: &[u8], record: &impl Message) -> Result<()> {
        let mut batch = LogBatch::default();
        batch.put(NODE_GROUP, name.into(), record.encode_to_vec())?;
        self.checked(self.engine.write(&mut batch, true)).map(drop)
    }

    fn checked<T>(&self, outcome: raft_engine::Result<T>) -> Result<T> {
        self.files.check_syncs().and_then(|()| outcome.map_err(|error| self.files.explain(error)))
    }

    fn record<M: Message + Default>(&self, group: u64, name: &[u8]) -> Result<Option<M>> {
        let damaged = |cause| Error::damaged(format!("{} record in log {group}", name.escape_ascii()), cause);
        self.engine.get(group, name).map(|bytes| M::decode(&*bytes).map_err(damaged)).transpose()
    }
}
