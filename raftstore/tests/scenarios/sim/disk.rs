//! A node's two stores in memory, which forget at a crash what real ones would.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use bytes::Bytes;
use flotilla_engine::{DataOp, Disk, Error, LogOp, Result, StoredLog};
use flotilla_proto::storage::mutation::Action;
use flotilla_proto::storage::{InstallIntent, ReplicaRecord};
use flotilla_proto::{RangeId, RangeState, Span};
use flotilla_snapshot::{Manifest, SnapshotId, Staging};
use raft::eraftpb::Entry;

pub type Keys = BTreeMap<Bytes, Bytes>;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct RangeLog {
    pub record: ReplicaRecord,
    pub intent: Option<InstallIntent>,
    pub entries: BTreeMap<u64, Entry>,
}

impl RangeLog {
    pub fn last_index(&self) -> u64 {
        self.entries.keys().next_back().copied().unwrap_or(self.record.compacted_index)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Image {
    pub keys: Keys,
    pub states: BTreeMap<RangeId, RangeState>,
}

impl Image {
    pub fn keys_in(&self, span: &Span) -> Keys {
        self.keys
            .range(span.start.clone()..span.end.clone())
            .map(|(key, value)| (key.clone(), value.clone()))
            .collect()
    }
}

#[derive(Default)]
pub struct MemoryDisk {
    pub logs: RefCell<BTreeMap<RangeId, RangeLog>>,
    synced_logs: RefCell<BTreeMap<RangeId, RangeLog>>,
    unsynced: RefCell<Vec<Vec<LogOp>>>,
    pub data: RefCell<Image>,
    pub flushed: RefCell<Image>,
    pub staged: RefCell<BTreeMap<SnapshotId, Keys>>,
    /// The power fails after this many more writes.
    pub fuse: Cell<Option<u32>>,
    pub syncs: Cell<u64>,
    pub mutations: Cell<u64>,
}

impl MemoryDisk {
    /// Keeps up to `lucky` of the log writes that were not synced.
    pub fn crash(&self, lucky: usize) {
        self.unsynced.borrow_mut().truncate(lucky);
        self.sync_log();
        *self.logs.borrow_mut() = self.synced_logs.borrow().clone();
        *self.data.borrow_mut() = self.flushed.borrow().clone();
        self.fuse.set(None);
    }

    fn sync_log(&self) {
        self.unsynced.take().iter().for_each(|ops| apply_log_ops(&mut self.synced_logs.borrow_mut(), ops));
    }

    fn burn_fuse(&self) -> Result<()> {
        match self.fuse.get() {
            Some(0) => return Err(Error::Data("the power has failed".into())),
            left => self.fuse.set(left.map(|left| left - 1)),
        }
        Ok(())
    }
}

fn apply_log_ops(logs: &mut BTreeMap<RangeId, RangeLog>, ops: &[LogOp]) {
    for op in ops {
        match op {
            LogOp::Append(range, entries) => {
                let log = logs.entry(*range).or_default();
                let first = entries[0].index;
                assert!(
                    first > log.record.compacted_index && first <= log.last_index() + 1,
                    "entry {first} does not fit {log:?}"
                );
                log.entries.split_off(&first);
                log.entries.extend(entries.iter().map(|entry| (entry.index, entry.clone())));
            }
            LogOp::Record(range, record) => logs.entry(*range).or_default().record = *record,
            LogOp::Compact(range, last) => {
                logs.entry(*range).or_default().entries.retain(|index, _| index > last)
            }
            LogOp::Intent(range, intent) => {
                logs.entry(*range).or_default().intent = intent.as_deref().cloned()
            }
            LogOp::Erase(range) => drop(logs.remove(range)),
        }
    }
}

impl Disk for MemoryDisk {
    fn write_log(&self, ops: &[LogOp], sync: bool) -> Result<()> {
        self.burn_fuse()?;
        for op in ops {
            if let LogOp::Compact(range, last) = op {
                assert!(
                    *last <= self.flushed_index(*range)?,
                    "range {range} cuts its log past what is flushed"
                );
            }
        }
        apply_log_ops(&mut self.logs.borrow_mut(), ops);
        self.unsynced.borrow_mut().push(ops.to_vec());
        if sync {
            self.syncs.set(self.syncs.get() + 1);
            self.sync_log();
        }
        Ok(())
    }

    fn read_log(&self, range: RangeId, indexes: RangeInclusive<u64>, max_bytes: usize) -> Result<Vec<Entry>> {
        let logs = self.logs.borrow();
        let Some(log) = logs.get(&range).filter(|log| log.entries.contains_key(indexes.start())) else {
            return Ok(Vec::new());
        };
        // Far fewer than a real read returns, so that catching up takes several.
        let most = if max_bytes == usize::MAX { usize::MAX } else { 16 };
        Ok(log.entries.range(indexes).take(most).map(|(_, entry)| entry.clone()).collect())
    }

    fn stored_logs(&self) -> Result<Vec<StoredLog>> {
        let stored = |(range, log): (&RangeId, &RangeLog)| StoredLog {
            range: *range,
            record: log.record,
            intent: log.intent.clone(),
            entries: log.entries.keys().next().map(|first| *first..=log.last_index()),
        };
        Ok(self.logs.borrow().iter().map(stored).collect())
    }

    fn write_data(&self, ops: &[DataOp]) -> Result<()> {
        self.burn_fuse()?;
        let Image { keys, states } = &mut *self.data.borrow_mut();
        for op in ops {
            match op {
                DataOp::Mutate(mutations) => {
                    for mutation in mutations {
                        self.mutations.set(self.mutations.get() + 1);
                        match mutation.action.clone().unwrap() {
                            Action::Put(value) => drop(keys.insert(mutation.key.clone(), value)),
                            Action::Delete(_) => drop(keys.remove(&mutation.key)),
                            Action::DeleteUntil(end) => {
                                keys.retain(|key, _| *key < mutation.key || *key >= end)
                            }
                        }
                    }
                }
                DataOp::State(state) => drop(states.insert(state.descriptor.id, state.clone())),
                DataOp::DropState(range) => drop(states.remove(range)),
            }
        }
        Ok(())
    }

    fn flush_data(&self) -> Result<()> {
        self.burn_fuse()?;
        *self.flushed.borrow_mut() = self.data.borrow().clone();
        Ok(())
    }

    fn range_states(&self) -> Result<Vec<RangeState>> {
        Ok(self.data.borrow().states.values().cloned().collect())
    }

    fn flushed_state(&self, range: RangeId) -> Result<Option<RangeState>> {
        Ok(self.flushed.borrow().states.get(&range).cloned())
    }

    /// Some keys go with their files, durably and at once. The rest are deleted in memory.
    fn clear_span(&self, span: &Span) -> Result<()> {
        self.burn_fuse()?;
        self.data.borrow_mut().keys.retain(|key, _| !span.contains(key));
        self.flushed.borrow_mut().keys.retain(|key, _| !span.contains(key) || !is_in_a_file(key));
        Ok(())
    }
}

fn is_in_a_file(key: &[u8]) -> bool {
    key.last().is_some_and(|byte| byte.count_ones() % 2 == 0)
}

impl Staging for MemoryDisk {
    fn verify(&self, manifest: &Manifest) -> Result<()> {
        self.staged
            .borrow()
            .get(&manifest.id)
            .map(drop)
            .ok_or_else(|| Error::damaged("snapshot", "its files are gone"))
    }

    fn ingest(&self, manifest: &Manifest) -> Result<()> {
        self.burn_fuse()?;
        self.verify(manifest)?;
        let keys = &self.staged.borrow()[&manifest.id];
        self.data.borrow_mut().keys.extend(keys.clone());
        self.flushed.borrow_mut().keys.extend(keys.clone().into_iter().filter(|(key, _)| is_in_a_file(key)));
        Ok(())
    }

    fn discard(&self, _: RangeId, id: SnapshotId) {
        self.staged.borrow_mut().remove(&id);
    }
}
