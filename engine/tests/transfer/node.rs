//! An engine beside a model of what it should hold. Keys are numbers.

use std::collections::BTreeMap;
use std::fs;
use std::ops::{ControlFlow, Range};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::{LazyLock, Mutex};

use bytes::Bytes;
use fastrand::Rng;
use flotilla_engine::{Checkpoint, DataOp, Direction, Disk, Engine, Imported, PatchSink, verify_file};
use flotilla_proto::storage::Mutation;
use flotilla_proto::storage::mutation::Action;
use flotilla_proto::{Descriptor, NodeId, RangeId, RangeState, Span, Table};
use tempfile::{TempDir, tempdir};

pub type Keys = Range<u32>;

pub const ALL: Keys = 0..3000;
/// Large enough not to be imported through memory.
pub const MIDDLE: Keys = 1000..2000;
const VALUE_BYTES: usize = 1500;

pub fn key(number: u32) -> Bytes {
    Table::Txn.stored_key(&number.to_be_bytes())
}

pub fn span(keys: &Keys) -> Span {
    Span { start: key(keys.start), end: key(keys.end) }
}

/// Values do not compress, so that the size of a file follows from its keys.
fn value(rng: &mut Rng) -> Bytes {
    static NOISE: LazyLock<Bytes> = LazyLock::new(|| {
        let mut noise = vec![0; 4 << 20];
        Rng::with_seed(0).fill(&mut noise);
        noise.into()
    });
    let start = rng.usize(..NOISE.len() - VALUE_BYTES);
    NOISE.slice(start..start + if rng.u8(..50) == 0 { 0 } else { VALUE_BYTES })
}

pub struct Node {
    pub engine: Engine,
    model: Mutex<BTreeMap<Bytes, Bytes>>,
    rng: Mutex<Rng>,
    dir: TempDir,
}

impl Node {
    /// Nodes with different seeds write different values.
    pub fn new(seed: u64) -> Self {
        let dir = tempdir().unwrap();
        let engine = Engine::open(dir.path()).unwrap();
        Self { engine, model: Mutex::default(), rng: Rng::with_seed(seed).into(), dir }
    }

    /// Holds every key, with those of `MIDDLE` in last-level files of their own. Nothing moves unasked.
    pub fn settled(seed: u64) -> Self {
        let node = Self::new(seed);
        node.put(ALL);
        node.compact(&MIDDLE);
        node.hold_compactions(true);
        node
    }

    pub fn reopen(self) -> Self {
        self.flush();
        drop(self.engine);
        Self { engine: Engine::open(self.dir.path()).unwrap(), ..self }
    }

    pub fn put(&self, numbers: impl IntoIterator<Item = u32>) {
        self.mutate(numbers, || Action::Put(value(&mut self.rng.lock().unwrap())));
    }

    pub fn delete(&self, numbers: impl IntoIterator<Item = u32>) {
        self.mutate(numbers, || Action::Delete(true));
    }

    pub fn delete_range(&self, keys: &Keys) {
        self.mutate([keys.start], || Action::DeleteUntil(key(keys.end)));
    }

    fn mutate(&self, numbers: impl IntoIterator<Item = u32>, action: impl Fn() -> Action) {
        let (mut model, mut mutations) = (self.model.lock().unwrap(), Vec::new());
        for (key, action) in numbers.into_iter().map(|number| (key(number), action())) {
            match &action {
                Action::Put(value) => drop(model.insert(key.clone(), value.clone())),
                Action::Delete(_) => drop(model.remove(&key)),
                Action::DeleteUntil(end) => model.retain(|held, _| !(&key..end).contains(&held)),
            }
            mutations.push(Mutation { key, action: Some(action) });
        }
        self.engine.write_data(&[DataOp::Mutate(mutations)]).unwrap();
    }

    pub fn flush(&self) {
        self.engine.flush_data().unwrap();
    }

    pub fn compact(&self, keys: &Keys) {
        self.engine.data.compact(&span(keys));
    }

    pub fn hold_compactions(&self, hold: bool) {
        self.engine.data.tune(&[("disable_auto_compactions", &hold.to_string())]).unwrap();
    }

    /// Stores a state for each range between two neighbouring bounds, as a split does.
    pub fn set_bounds(&self, bounds: &[u32]) {
        let state = |pair: &[u32]| {
            let id = RangeId(u64::from(pair[0]) + 1);
            DataOp::State(RangeState::newborn(Descriptor::founding(id, span(&(pair[0]..pair[1])), NodeId(1))))
        };
        self.engine.write_data(&bounds.windows(2).map(state).collect::<Vec<_>>()).unwrap();
    }

    pub fn clear(&self, keys: &Keys) {
        let span = span(keys);
        self.engine.clear_span(&span).unwrap();
        self.model.lock().unwrap().retain(|key, _| !span.contains(key));
    }

    pub fn export(&self, keys: &Keys) -> Shipment {
        self.export_with(keys, true)
    }

    /// The files are copies, as on another machine, and have passed verification.
    pub fn export_with(&self, keys: &Keys, may_link: bool) -> Shipment {
        let (scratch, span) = (tempdir().unwrap(), span(keys));
        let checkpoint = Checkpoint::create(&self.engine.data, &scratch.path().join("image")).unwrap();
        let export = checkpoint.export(&span, may_link).unwrap();
        let mut shipment = Shipment {
            keys: keys.clone(),
            content: self.modelled(keys),
            linked: Vec::new(),
            linked_inodes: Vec::new(),
            patch: Vec::new(),
            dir: tempdir().unwrap(),
        };
        for original in export.linked_files() {
            let copy = shipment.next_path();
            fs::copy(&original, &copy).unwrap();
            verify_file(&copy, &span, true).unwrap();
            shipment.linked.push(copy);
            shipment.linked_inodes.push(inode(&original));
        }
        export.write_patch(&mut shipment).unwrap();
        shipment
    }

    pub fn install(&self, shipment: &Shipment) -> Imported {
        self.clear(&shipment.keys);
        let imported = self.engine.data.import(&span(&shipment.keys), &shipment.linked, &shipment.patch);
        self.model.lock().unwrap().extend(shipment.content.clone());
        imported.unwrap()
    }

    pub fn modelled(&self, keys: &Keys) -> Vec<(Bytes, Bytes)> {
        let model = self.model.lock().unwrap();
        model.range(key(keys.start)..key(keys.end)).map(|(key, value)| (key.clone(), value.clone())).collect()
    }

    /// Compares every key on the node. Lookups go by other paths through RocksDB than scans do.
    #[track_caller]
    pub fn check(&self, when: &str) {
        let model = self.model.lock().unwrap();
        let mut expected = model.iter();
        let compare = |key: &[u8], value: &[u8]| {
            let (expected_key, expected_value) = expected.next().unzip();
            assert_eq!(Some(key), expected_key.map(|key| &key[..]), "{when}");
            assert!(expected_value.is_some_and(|expected| expected == value), "{when}: value of {key:?}");
            ControlFlow::Continue(())
        };
        self.engine.data.scan(&Table::Txn.whole(), Direction::Forward, compare).unwrap();
        assert_eq!(expected.next().map(|(key, _)| key), None, "{when}: a key is missing");
        for key in ALL.step_by(7).map(key) {
            let found = self.engine.data.get(&key).unwrap();
            assert!(found.as_deref() == model.get(&key).map(|value| &value[..]), "{when}: lookup of {key:?}");
        }
    }
}

pub struct Shipment {
    keys: Keys,
    content: Vec<(Bytes, Bytes)>,
    pub linked: Vec<PathBuf>,
    /// Those of the sender's own files.
    pub linked_inodes: Vec<u64>,
    pub patch: Vec<PathBuf>,
    dir: TempDir,
}

impl Shipment {
    /// As counted by a database that has no other files.
    pub fn deletes_in_patch(&self) -> u64 {
        if self.patch.is_empty() {
            return 0;
        }
        let dir = tempdir().unwrap();
        let mut options = rocksdb::Options::default();
        options.create_if_missing(true);
        options.set_disable_auto_compactions(true);
        let db = rocksdb::DB::open(&options, dir.path()).unwrap();
        db.ingest_external_file(self.patch.clone()).unwrap();
        db.live_files().unwrap().iter().map(|file| file.num_deletions).sum()
    }
}

impl PatchSink for Shipment {
    fn next_path(&mut self) -> PathBuf {
        self.dir.path().join(format!("{}.sst", self.linked.len() + self.patch.len()))
    }

    fn finished(&mut self, path: PathBuf) -> flotilla_engine::Result<()> {
        verify_file(&path, &span(&self.keys), false)?;
        self.patch.push(path);
        Ok(())
    }
}

pub fn inode(path: &PathBuf) -> u64 {
    fs::metadata(path).unwrap().ino()
}
