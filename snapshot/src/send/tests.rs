//! A sender with a real engine, whose receiver refuses its files or never answers.

use std::fs;

use axum::extract::Request;
use axum::routing::post;
use flotilla_engine::{DataOp, Disk, Engine, MemoryBudget};
use flotilla_proto::peer::{SnapshotAnswer, SnapshotOffer};
use flotilla_proto::storage::Mutation;
use flotilla_proto::storage::mutation::Action;
use flotilla_proto::{Descriptor, Member, NodeId, RangeState, ReplicaId, Table};
use parking_lot::Mutex;
use tempfile::{TempDir, tempdir};
use tokio::net::TcpListener;
use tokio::task::JoinHandle;
use tonic::server::{Grpc, UnaryService};
use tonic::transport::server::TcpIncoming;

use super::*;
use crate::{Metrics, Reason, SnapshotId};

#[derive(Clone, Default)]
struct Clock(Arc<Mutex<Duration>>);

impl Source for Clock {
    fn now(&self) -> Duration {
        *self.0.lock()
    }

    fn whole_since(&self, _: RangeId) -> Option<Duration> {
        Some(Duration::ZERO)
    }
}

struct AcceptsProbes;

impl UnaryService<SnapshotOffer> for AcceptsProbes {
    type Response = SnapshotAnswer;
    type Future = std::future::Ready<Result<tonic::Response<SnapshotAnswer>, Status>>;

    fn call(&mut self, _: tonic::Request<SnapshotOffer>) -> Self::Future {
        let answer = SnapshotAnswer { kind: Kind::Accepted.into(), ..SnapshotAnswer::default() };
        std::future::ready(Ok(answer.into()))
    }
}

struct Rig {
    sender: Arc<Sender>,
    link: Link,
    clock: Clock,
    _dir: TempDir,
}

fn state() -> RangeState {
    RangeState::newborn(Descriptor::founding(RangeId(7), Table::Txn.whole(), NodeId(1)))
}

impl Rig {
    /// Without a refusal, the receiver is silent once it is sent files.
    async fn new(refusal: Option<&'static str>) -> Self {
        Self::with_reserve(refusal, None).await
    }

    async fn with_reserve(refusal: Option<&'static str>, reserve_bytes: Option<u64>) -> Self {
        let probe = async |request: Request| {
            Grpc::new(tonic_prost::ProstCodec::default()).unary(AcceptsProbes, request).await
        };
        let receive = async move || match refusal {
            Some(cause) => Status::aborted(cause).into_http::<axum::body::Body>(),
            None => std::future::pending().await,
        };
        let routes = axum::Router::new()
            .route("/flotilla.peer.Peer/ProbeSnapshot", post(probe))
            .route("/flotilla.peer.Peer/SendSnapshot", post(receive));
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let channel = Channel::from_shared(format!("http://{}", listener.local_addr().unwrap())).unwrap();
        let server = tonic::transport::Server::builder().add_routes(routes.into());
        tokio::spawn(server.serve_with_incoming(TcpIncoming::from(listener)));

        let (dir, clock) = (tempdir().unwrap(), Clock::default());
        let metrics = Metrics::register(&prometheus::Registry::new()).unwrap();
        let engine = Engine::open_with(dir.path(), MemoryBudget::for_this_machine(1), reserve_bytes).unwrap();
        let folders = Folders::new(Arc::new(engine), metrics);
        let link = Link { client: PeerClient::new(channel.connect_lazy()), caller: Caller::default() };
        let rig = Self { sender: Arc::new(Sender::new(folders, clock.clone())), link, clock, _dir: dir };
        rig.overwrite();
        rig
    }

    /// Gives the range new files, of a size that takes a checkpoint.
    fn overwrite(&self) {
        let put = |key: u8| {
            let mut value = vec![0; 64 << 10];
            fastrand::fill(&mut value);
            Mutation { key: Table::Txn.stored_key(&[key]), action: Some(Action::Put(value.into())) }
        };
        let engine = &self.sender.folders.engine;
        engine.write_data(&[DataOp::Mutate((0..80).map(put).collect()), DataOp::State(state())]).unwrap();
        engine.flush_data().unwrap();
        engine.data.compact(&Table::Txn.whole());
    }

    fn send(&self) -> JoinHandle<Result<Ending, SendError>> {
        let (state, id) = (state(), SnapshotId(fastrand::u64(..)));
        let (leader, term) = (state.descriptor.members[0], state.applied_term);
        let to = Member { replica: ReplicaId(2), node: NodeId(2), ..leader };
        let order = Order { id, to, leader, term, state, reason: Reason::CatchUp, waited: Duration::ZERO };
        let (sender, link) = (self.sender.clone(), self.link.clone());
        tokio::spawn(async move { sender.send(&order, link).await })
    }

    fn folders(&self, prefix: &str) -> usize {
        let entries = fs::read_dir(self.sender.folders.root()).unwrap().flatten();
        entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(prefix)).count()
    }

    /// One transfer has its files and waits for the receiver, and the other waits for its turn.
    async fn two_transfers(&self) -> [JoinHandle<Result<Ending, SendError>>; 2] {
        let transfers = [self.send(), self.send()];
        self.until("the files are cut", || self.sender.folders.metrics.build_cpu_seconds.get() > 0.0).await;
        transfers
    }

    async fn until(&self, goal: &str, holds: impl Fn() -> bool) {
        let deadline = Instant::now() + Duration::from_secs(60);
        while {
            self.sender.tidy();
            !holds()
        } {
            assert!(Instant::now() < deadline, "gave up waiting until {goal}");
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }
}

#[tokio::test]
async fn a_transfer_without_progress_times_out_and_an_order_stuck_behind_it_is_handed_back() {
    let rig = Rig::new(None).await;
    let [stalled, queued] = rig.two_transfers().await;
    tokio::time::pause();
    assert_eq!(queued.await.unwrap().unwrap(), Ending::Postponed);
    let error = stalled.await.unwrap().unwrap_err().to_string();
    assert!(error.starts_with("no progress for 60 s"), "{error}");
    assert_eq!(rig.sender.load(), 0);
    rig.until("no files are left", || rig.folders("") == 0).await;
}

#[tokio::test]
async fn transfers_that_fail_again_and_again_under_overwrites_pin_no_files() {
    let rig = Rig::new(Some("no room")).await;
    for round in 1..=5 {
        assert_eq!(rig.send().await.unwrap().unwrap_err().to_string(), "no room");
        assert_eq!(rig.sender.folders.metrics.checkpoints.get(), round);
        rig.overwrite();
        rig.until("no files are left", || rig.folders("") == 0).await;
    }
}

#[tokio::test]
async fn a_checkpoint_is_kept_for_a_range_that_waits_but_not_past_its_age() {
    let rig = Rig::new(None).await;
    let [_stalled, queued] = rig.two_transfers().await;
    *rig.clock.0.lock() = Duration::from_secs(29);
    rig.sender.tidy();
    assert_eq!(rig.folders("checkpoint-"), 1);
    *rig.clock.0.lock() = Duration::from_secs(30);
    rig.until("the checkpoint is gone", || rig.folders("checkpoint-") == 0).await;
    assert!(!queued.is_finished());
}

#[tokio::test]
async fn with_no_spare_room_an_old_image_goes_on_only_while_it_pins_nothing_but_its_range() {
    let (rig, span) = (Rig::with_reserve(None, Some(1 << 60)).await, Table::Txn.whole());
    let image = || rig.sender.image(RangeId(7), &span, 0, || Ok(())).unwrap().unwrap();
    let set_clock = |seconds| *rig.clock.0.lock() = Duration::from_secs(seconds);
    let linked = image();

    let [key, end] = [[1, 1], [1, 2]].map(|key| Table::Txn.stored_key(&key));
    let tombstone = Mutation { key, action: Some(Action::DeleteUntil(end)) };
    rig.sender.folders.engine.write_data(&[DataOp::Mutate(vec![tombstone])]).unwrap();
    set_clock(100);
    let unlinked = image();
    let read = |image: &Image| image.read(&span, |_, _| Ok(())).map_err(|error| error.to_string());
    set_clock(130);
    assert_eq!(read(&unlinked), Ok(()));
    rig.overwrite();
    set_clock(131);
    assert!(unlinked.check_pins().is_err());
    assert!(read(&unlinked).unwrap_err().contains("too full"));
    assert_eq!(read(&linked), Ok(()));
}
