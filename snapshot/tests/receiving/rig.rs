//! The receiver under test, its mock store, and a sender's end of a transfer.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use flotilla_engine::{DataOp, Disk, Engine, PatchSink};
use flotilla_proto::peer::snapshot_answer::Kind;
use flotilla_proto::peer::snapshot_part::Part;
use flotilla_proto::peer::{SnapshotAnswer, SnapshotChunk, SnapshotPart};
use flotilla_proto::storage::mutation::Action;
use flotilla_proto::storage::{Mutation, SnapshotFile};
use flotilla_proto::{Descriptor, NodeId, RangeId, RangeState, ReplicaId, Table};
use flotilla_snapshot::{
    Folders, Judge, Manifest, Metrics, Offer, Reason, Receiver, SnapshotId, Stage, Verdict,
};
use futures::StreamExt;
use parking_lot::Mutex;
use tempfile::{TempDir, tempdir};
use tokio::sync::mpsc;
use tokio_stream::wrappers::{ReceiverStream, UnboundedReceiverStream};
use tonic::{Code, Status};

/// Accepts and installs everything, unless it is told otherwise.
#[derive(Clone, Default)]
pub struct Store(pub Arc<Mutex<Record>>);

#[derive(Default)]
pub struct Record {
    pub refuses_at: Option<Stage>,
    pub installed: Vec<Manifest>,
    pub reserved: Vec<SnapshotId>,
}

impl Judge for Store {
    async fn consider(&self, offer: Offer, stage: Stage) -> Option<Verdict> {
        let mut record = self.0.lock();
        match stage {
            _ if record.refuses_at == Some(stage) => {
                return Some(Verdict::Refused("the test says so".into()));
            }
            Stage::Probe => {}
            Stage::Reserve => record.reserved.push(offer.manifest.id),
            Stage::Install => record.installed.push(offer.manifest),
        }
        Some(if stage == Stage::Install { Verdict::Installed } else { Verdict::Accepted })
    }

    fn withdraw(&self, _: RangeId, snapshot: SnapshotId) {
        self.0.lock().reserved.retain(|reserved| *reserved != snapshot);
    }
}

pub struct Rig {
    pub receiver: Arc<Receiver<Store>>,
    pub store: Store,
    pub folders: Folders,
    pub engine: Arc<Engine>,
    _dir: TempDir,
}

impl Rig {
    pub fn new() -> Self {
        let dir = tempdir().unwrap();
        Self::around(Arc::new(Engine::open(dir.path()).unwrap()), dir)
    }

    /// Forgets all that is not on disk.
    pub fn restart(self) -> Self {
        Self::around(self.engine, self._dir)
    }

    fn around(engine: Arc<Engine>, _dir: TempDir) -> Self {
        let folders = Folders::new(engine.clone(), Metrics::register(&prometheus::Registry::new()).unwrap());
        folders.sweep().unwrap();
        let store = Store::default();
        Self {
            receiver: Arc::new(Receiver::new(folders.clone(), store.clone())),
            store,
            folders,
            engine,
            _dir,
        }
    }

    pub fn offer_from(&self, node: u64, offer: Offer) -> Transfer {
        let (parts, incoming) = mpsc::unbounded_channel();
        let answers =
            self.receiver.clone().receive(NodeId(node), offer, UnboundedReceiverStream::new(incoming));
        Transfer { parts, answers }
    }

    /// Returns what the receiver says it has staged.
    pub async fn begin(&self, offer: Offer) -> (Transfer, Vec<SnapshotFile>) {
        let mut transfer = self.offer_from(1, offer);
        let answer = transfer.answer().await.unwrap();
        assert_eq!(answer.kind(), Kind::Accepted);
        (transfer, answer.staged)
    }

    /// Stages a few bytes, and then loses the connection.
    pub async fn interrupt(&self, offer: Offer) {
        let (transfer, _) = self.begin(offer).await;
        transfer.send(chunk(0, 0, b"the start of a file"));
        transfer.break_off().await;
    }

    pub async fn deliver(&self, offer: Offer, file: &[u8]) -> Manifest {
        let (transfer, _) = self.begin(offer).await;
        transfer.send(last_chunk(0, 0, file));
        assert_eq!(transfer.end().await.unwrap(), Kind::Installed);
        self.store.0.lock().installed.last().unwrap().clone()
    }

    /// What is in `snapshots/`, in order.
    pub fn folders(&self) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.engine.folder.snapshots()).unwrap();
        let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
        paths.sort();
        paths
    }

    #[track_caller]
    pub fn assert_untouched(&self) {
        let record = self.store.0.lock();
        assert_eq!((self.folders(), record.reserved.len(), record.installed.len()), (vec![], 0, 0));
    }
}

pub struct Transfer {
    parts: mpsc::UnboundedSender<Result<SnapshotPart, Status>>,
    answers: ReceiverStream<Result<SnapshotAnswer, Status>>,
}

impl Transfer {
    pub fn send(&self, chunk: SnapshotChunk) {
        self.send_part(Some(Part::Chunk(chunk)));
    }

    pub fn send_part(&self, part: Option<Part>) {
        let _ = self.parts.send(Ok(SnapshotPart { part }));
    }

    /// The next answer that says more than that the receiver is alive.
    pub async fn answer(&mut self) -> Result<SnapshotAnswer, Status> {
        loop {
            match self.answers.next().await.expect("an answer") {
                Ok(answer) if answer.kind() == Kind::Working => {}
                answer => return answer,
            }
        }
    }

    /// Requires that the receiver does nothing but show life for this long.
    pub async fn stays_waiting(&mut self, seconds: u64) {
        let answer = tokio::time::timeout(Duration::from_secs(seconds), self.answer()).await;
        assert!(answer.is_err(), "{answer:?}");
    }

    pub async fn end(mut self) -> Result<Kind, Status> {
        self.send_part(Some(Part::End(true)));
        self.answer().await.map(|answer| answer.kind())
    }

    pub async fn break_off(mut self) {
        self.parts.send(Err(Status::unknown("connection reset"))).unwrap();
        assert_eq!(self.answer().await.unwrap_err().code(), Code::Unavailable);
    }
}

/// For the keys from `b` up to `y`.
pub fn offer(range: u64, id: u64) -> Offer {
    let descriptor = Descriptor::founding(RangeId(range), Table::Txn.span(b"b", b"y"), NodeId(9));
    let state = RangeState { applied_index: 50, ..RangeState::newborn(descriptor) };
    Offer {
        to: ReplicaId(1),
        leader: ReplicaId(2),
        leader_node: NodeId(1),
        term: 5,
        manifest: Manifest { id: SnapshotId(id), state, files: Vec::new() },
        expected_bytes: 1 << 20,
        reason: Reason::Rebalance,
    }
}

pub fn chunk(file: u32, offset: usize, data: &[u8]) -> SnapshotChunk {
    SnapshotChunk { file, offset: offset as u64, data: Bytes::copy_from_slice(data), whole: None }
}

/// The rest of a file, from `offset` on.
pub fn last_chunk(file: u32, offset: usize, whole: &[u8]) -> SnapshotChunk {
    SnapshotChunk { whole: Some(listed(whole)), ..chunk(file, offset, &whole[offset..]) }
}

pub fn listed(bytes: &[u8]) -> SnapshotFile {
    SnapshotFile { size: bytes.len() as u64, crc32: crc32fast::hash(bytes), linked: false }
}

/// Each letter is a key.
pub fn put(engine: &Engine, keys: &str) {
    let put =
        |key| Mutation { key: Table::Txn.stored_key(&[key]), action: Some(Action::Put("value".into())) };
    engine.write_data(&[DataOp::Mutate(keys.bytes().map(put).collect())]).unwrap();
}

/// The bytes of a patch file that holds these keys.
pub fn patch_file(keys: &str) -> Vec<u8> {
    struct Sink<'a>(&'a Path, Vec<u8>);
    impl PatchSink for Sink<'_> {
        fn next_path(&mut self) -> PathBuf {
            self.0.join("patch.sst")
        }

        fn finished(&mut self, path: PathBuf) -> flotilla_engine::Result<()> {
            self.1 = fs::read(path).unwrap();
            Ok(())
        }
    }
    let dir = tempdir().unwrap();
    let (engine, mut sink) = (Engine::open(dir.path()).unwrap(), Sink(dir.path(), Vec::new()));
    put(&engine, keys);
    engine.data.view().write_patch(&Table::Txn.whole(), &mut sink).unwrap();
    sink.1
}
