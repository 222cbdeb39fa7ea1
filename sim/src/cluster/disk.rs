//! A node's two stores in memory, which forget at a crash what real ones would.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included};
use std::ops::RangeInclusive;
use std::rc::Rc;

use bytes::Bytes;
use fastrand::Rng;
use flotilla_engine::{DataOp, Disk, Error, LogOp, Result, StoredLog};
use flotilla_proto::storage::mutation::Action;
use flotilla_proto::storage::{InstallIntent, Mutation, ReplicaRecord};
use flotilla_proto::{NodeId, RangeId, RangeState, Span};
use flotilla_snapshot::{Manifest, SnapshotId, Staging};
use raft::eraftpb::Entry;

use crate::Event;
use crate::checks::Observer;

pub type Keys = BTreeMap<Bytes, Bytes>;
pub type Logs = BTreeMap<RangeId, RangeLog>;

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

    pub(crate) fn term_at(&self, index: u64) -> Option<u64> {
        let compacted = (index == self.record.compacted_index).then_some(self.record.compacted_term);
        compacted.or_else(|| Some(self.entries.get(&index)?.term))
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Image {
    pub keys: Keys,
    pub states: BTreeMap<RangeId, RangeState>,
}

impl Image {
    pub(crate) fn pairs_in(&self, span: &Span) -> impl Iterator<Item = (&Bytes, &Bytes)> {
        self.keys.range::<Bytes, _>((Included(&span.start), Excluded(&span.end)))
    }

    pub(crate) fn keys_in(&self, span: &Span) -> Keys {
        self.pairs_in(span).map(|(key, value)| (key.clone(), value.clone())).collect()
    }

    fn mutate(&mut self, Mutation { key, action }: &Mutation) {
        match action.as_ref().expect("commands are checked") {
            Action::Put(value) => drop(self.keys.insert(key.clone(), value.clone())),
            Action::Delete(_) => drop(self.keys.remove(key)),
            Action::DeleteUntil(end) => self.keys.retain(|kept, _| kept < key || kept >= end),
        }
    }
}

pub struct MemoryDisk {
    node: NodeId,
    observer: Rc<RefCell<Observer>>,
    pub logs: RefCell<Logs>,
    pub(crate) synced_logs: RefCell<Logs>,
    unsynced: RefCell<Vec<Vec<LogOp>>>,
    pub data: RefCell<Image>,
    pub flushed: RefCell<Image>,
    pub staged: RefCell<BTreeMap<SnapshotId, Keys>>,
    /// The power fails after this many more writes.
    pub fuse: Cell<Option<u32>>,
    pub syncs: Cell<u64>,
    pub mutations: Cell<u64>,
    /// Stands for how things happen to lie in files. It changes with every crash.
    layout: Cell<u64>,
}

impl MemoryDisk {
    pub(super) fn new(node: NodeId, observer: Rc<RefCell<Observer>>) -> Self {
        Self {
            node,
            observer,
            logs: RefCell::default(),
            synced_logs: RefCell::default(),
            unsynced: RefCell::default(),
            data: RefCell::default(),
            flushed: RefCell::default(),
            staged: RefCell::default(),
            fuse: Cell::new(None),
            syncs: Cell::new(0),
            mutations: Cell::new(0),
            layout: Cell::new(0x5555_5555_5555_5555),
        }
    }

    /// Keeps any prefix of the log writes that were not synced. One that was under way is either
    /// whole, or torn and dropped for its checksum.
    pub(super) fn crash(&self, under_way: Option<&[LogOp]>, rng: &mut Rng) {
        match under_way {
            Some(ops) if rng.bool() => self.add_to_log(ops),
            Some(_) => self.note(Event::TornWrite),
            None => {}
        }
        let written = self.unsynced.borrow().len();
        let kept = rng.usize(..=written);
        self.unsynced.borrow_mut().truncate(kept);
        self.sync_log();
        self.logs.replace(self.synced_logs.borrow().clone());
        if kept < written {
            self.note(Event::LostLogWrites);
        }
        if self.data.replace(self.flushed.borrow().clone()) != *self.flushed.borrow() {
            self.note(Event::LostData);
        }
        self.fuse.set(None);
        self.layout.set(rng.u64(..));
    }

    /// As RocksDB does whenever it likes.
    pub(crate) fn flush_unasked(&self) {
        self.flushed.replace(self.data.borrow().clone());
    }

    fn add_to_log(&self, ops: &[LogOp]) {
        let (mut logs, mut observer) = (self.logs.borrow_mut(), self.observer.borrow_mut());
        for op in ops {
            observer.log_op(self.node, op, &logs, &self.flushed.borrow());
            apply_log_op(&mut logs, op);
        }
        self.unsynced.borrow_mut().push(ops.to_vec());
    }

    fn sync_log(&self) {
        let (mut logs, mut observer) = (self.synced_logs.borrow_mut(), self.observer.borrow_mut());
        // Dropped entries can return after a restart, as long as their file is there.
        let leaves_entries =
            |op: &&LogOp| matches!(op, LogOp::Compact(_, last) if self.is_picked(*last as u32));
        for op in self.unsynced.take().iter().flatten().filter(|op| !leaves_entries(op)) {
            apply_log_op(&mut logs, op);
            if let LogOp::Record(range, record) = op {
                observer.record_synced(self.node, *range, record);
            }
        }
    }

    fn burn_fuse(&self) -> Result<()> {
        let left = self.fuse.get().map(|left| left.checked_sub(1).ok_or_else(power_failure)).transpose()?;
        self.fuse.set(left);
        Ok(())
    }

    /// Files are added and deleted durably and at once. Other keys go through memory.
    fn is_in_a_file(&self, key: &[u8]) -> bool {
        key.last().is_some_and(|byte| self.is_picked((*byte).into()))
    }

    fn is_picked(&self, number: u32) -> bool {
        self.layout.get().rotate_right(number) & 1 == 1
    }

    fn note(&self, event: Event) {
        self.observer.borrow_mut().counts.note(event, self.node);
    }
}

fn power_failure() -> Error {
    Error::Data("the power has failed".into())
}

fn apply_log_op(logs: &mut Logs, op: &LogOp) {
    match op {
        LogOp::Append(range, entries) => {
            let (log, first) = (logs.entry(*range).or_default(), entries[0].index);
            let fits = first > log.record.compacted_index && first <= log.last_index() + 1;
            assert!(fits, "entry {first} of range {range} does not fit {log:?}");
            while log
                .entries
                .last_entry()
                .filter(|last| *last.key() >= first)
                .map(|last| last.remove())
                .is_some()
            {}
            log.entries.extend(entries.iter().map(|entry| (entry.index, entry.clone())));
        }
        LogOp::Record(range, record) => logs.entry(*range).or_default().record = *record,
        LogOp::Compact(range, last) => {
            logs.entry(*range).or_default().entries.retain(|index, _| index > last)
        }
        LogOp::Intent(range, intent) => logs.entry(*range).or_default().intent = intent.as_deref().cloned(),
        LogOp::Erase(range) => drop(logs.remove(range)),
    }
}

impl Disk for MemoryDisk {
    fn write_log(&self, ops: &[LogOp], sync: bool) -> Result<()> {
        self.burn_fuse()?;
        self.add_to_log(ops);
        if sync {
            self.syncs.update(|syncs| syncs + 1);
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
        let mut image = self.data.borrow_mut();
        for op in ops {
            match op {
                DataOp::Mutate(mutations) => {
                    self.mutations.update(|count| count + mutations.len() as u64);
                    mutations.iter().for_each(|mutation| image.mutate(mutation));
                }
                DataOp::State(state) => drop(image.states.insert(state.descriptor.id, state.clone())),
                DataOp::DropState(range) => drop(image.states.remove(range)),
                DataOp::Checksum { .. } => {}
            }
        }
        self.observer.borrow_mut().data_written(self.node, ops, &image);
        Ok(())
    }

    fn flush_data(&self) -> Result<()> {
        self.burn_fuse().map(|()| self.flush_unasked())
    }

    fn range_states(&self) -> Result<Vec<RangeState>> {
        Ok(self.data.borrow().states.values().cloned().collect())
    }

    fn flushed_state(&self, range: RangeId) -> Result<Option<RangeState>> {
        Ok(self.flushed.borrow().states.get(&range).cloned())
    }

    fn clear_span(&self, span: &Span) -> Result<()> {
        self.burn_fuse()?;
        self.data.borrow_mut().keys.retain(|key, _| !span.contains(key));
        self.flushed.borrow_mut().keys.retain(|key, _| !span.contains(key) || !self.is_in_a_file(key));
        Ok(())
    }
}

impl Staging for MemoryDisk {
    fn verify(&self, manifest: &Manifest) -> Result<()> {
        if self.staged.borrow().contains_key(&manifest.id) {
            return Ok(());
        }
        self.note(Event::DamagedStaging);
        Err(Error::damaged("snapshot", "its files are gone"))
    }

    fn ingest(&self, manifest: &Manifest) -> Result<()> {
        self.burn_fuse()?;
        self.verify(manifest)?;
        let keys = &self.staged.borrow()[&manifest.id];
        self.data.borrow_mut().keys.extend(keys.clone());
        self.flushed
            .borrow_mut()
            .keys
            .extend(keys.clone().into_iter().filter(|(key, _)| self.is_in_a_file(key)));
        Ok(())
    }

    fn discard(&self, _: RangeId, id: SnapshotId) {
        self.staged.borrow_mut().remove(&id);
    }
}
