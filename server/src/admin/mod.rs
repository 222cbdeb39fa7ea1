//! The administration service. Any node takes any call, and drives the leaders that it concerns.

mod check;
mod forming;
mod health;
mod nodes;
mod recover;
mod replicas;
mod snapshots;
mod split;
mod views;

use std::sync::Arc;

pub(crate) use flotilla_placement::Goal;
use flotilla_placement::{SETTINGS, Setting, Why, keyspace_id, keyspaces};
use flotilla_proto::admin::admin_server::Admin;
use flotilla_proto::admin::{self, *};
use flotilla_proto::backup::{
    AwaitCommitsRequest, BeginBackupRequest, CopyAsk, Hold, Moment, Restore, RestoreBatch,
};
use flotilla_proto::peer::SettingChange;
use flotilla_proto::peer::system_request::Change;
use flotilla_proto::{NodeId, RangeId};
use tokio::sync::{Semaphore, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

pub(crate) use self::health::status;
pub(crate) use self::nodes::set_draining_here;
pub(crate) use self::replicas::pursue;
pub(crate) use self::snapshots::list as list_snapshots;
pub(crate) use self::split::split_once;
pub(crate) use self::views::range_info;
use crate::host::Host;
use crate::kv::Failure;
use crate::node::Node;
use crate::{backup, system};

/// Of those that go on without their callers.
const MAX_COMMANDS: usize = 4096;

type Answer<T> = Result<Response<T>, Status>;
type Steps = ReceiverStream<Result<Progress, Status>>;

pub(crate) struct AdminService(pub Arc<Host>);

/// Where a long call tells its caller how it is going. A slow caller misses steps.
#[derive(Clone, Default)]
pub(crate) struct Reporter(Option<mpsc::Sender<Result<Progress, Status>>>);

impl Reporter {
    fn step(&self, step: String) {
        self.report(Progress { step, ..Progress::default() });
    }

    fn report(&self, progress: Progress) {
        let _ = self.0.as_ref().map(|caller| caller.try_send(Ok(progress)).is_ok());
    }

    fn caller_has_left(&self) -> bool {
        self.0.as_ref().is_some_and(mpsc::Sender::is_closed)
    }
}

/// The work goes on if the caller leaves, so that an interrupted command leaves nothing half done.
fn with_progress<F>(work: impl FnOnce(Reporter) -> F) -> Answer<Steps>
where
    F: Future<Output = Result<(), Status>> + Send + 'static,
{
    static PLACES: Semaphore = Semaphore::const_new(MAX_COMMANDS);
    let place = PLACES.try_acquire().map_err(|_| {
        Status::resource_exhausted(format!(
            "{MAX_COMMANDS} commands are under way at this node; let some end first"
        ))
    })?;
    let (steps, stream) = mpsc::channel(64);
    let work = work(Reporter(Some(steps.clone())));
    tokio::spawn(async move {
        let _place = place;
        if let Err(status) = work.await {
            let _ = steps.send(Err(status)).await;
        }
    });
    Ok(Response::new(ReceiverStream::new(stream)))
}

/// Listed as a move, so that the planner leaves the range alone meanwhile.
pub(crate) async fn pursue_listed(
    node: &Arc<Node>,
    range: RangeId,
    goal: Goal,
    reporter: &Reporter,
) -> Result<(), Status> {
    let leader = node.cluster.directory().get(range).and_then(|range| range.leader());
    let action = goal.as_action(leader.map(|leader| leader.node));
    let asked = flotilla_placement::Move { range, action, why: Why::Asked };
    let _listed = node.moves.list(asked);
    let outcome = pursue(node, range, goal, None, reporter).await;
    node.journal.note_move(asked, &outcome);
    outcome
}

impl AdminService {
    fn pursue_with_progress(&self, range: u64, goal: Goal) -> Answer<Steps> {
        let node = self.0.node()?.clone();
        let range = RangeId(range);
        with_progress(|reporter| async move { pursue_listed(&node, range, goal, &reporter).await })
    }

    async fn pursue(&self, range: u64, goal: Goal) -> Answer<Done> {
        let mut steps = self.pursue_with_progress(range, goal)?.into_inner().into_inner();
        while steps.recv().await.transpose()?.is_some() {}
        Ok(Response::new(Done {}))
    }

    fn setting(&self, setting: &Setting) -> Result<admin::Setting, Status> {
        Ok(admin::Setting {
            name: setting.name.into(),
            value: setting.value_in(&self.0.node()?.cluster.settings()),
            default_value: setting.value_in(&Default::default()),
            meaning: setting.meaning.into(),
        })
    }
}

#[tonic::async_trait]
impl Admin for AdminService {
    type InitStream = Steps;
    type AddReplicaStream = Steps;
    type MoveReplicaStream = Steps;
    type CompactRangeStream = Steps;
    type DrainNodeStream = Steps;
    type CheckStream = ReceiverStream<Result<CheckStep, Status>>;
    type DecommissionNodeStream = Steps;
    type CopyRangeStream = backup::Pieces;

    async fn identify(&self, _: Request<IdentifyRequest>) -> Answer<Identity> {
        let (cluster_id, node_id) = self.0.node().map_or((0, 0), |node| (node.cluster.id, node.id.0));
        let (address, raw_address) = (self.0.me.address.clone(), self.0.me.raw_address.clone());
        Ok(Response::new(Identity { cluster_id, node_id, address, raw_address }))
    }

    async fn init(&self, request: Request<InitRequest>) -> Answer<Steps> {
        let host = self.0.clone();
        with_progress(|reporter| async move { forming::init(&host, request.into_inner(), &reporter).await })
    }

    async fn status(&self, _: Request<StatusRequest>) -> Answer<ClusterStatus> {
        Ok(Response::new(health::status(self.0.node()?)))
    }

    async fn list_ranges(&self, _: Request<ListRangesRequest>) -> Answer<RangeList> {
        Ok(Response::new(views::ranges(&self.0.node()?.cluster).await))
    }

    async fn locate(&self, request: Request<LocateRequest>) -> Answer<Location> {
        views::locate(&self.0.node()?.cluster, request.get_ref()).await.map(Response::new)
    }

    async fn split(&self, request: Request<SplitRequest>) -> Answer<RangeList> {
        split::split(self.0.node()?, request.get_ref()).await.map(Response::new)
    }

    async fn add_replica(&self, request: Request<ReplicaRequest>) -> Answer<Steps> {
        let ReplicaRequest { range, node } = request.into_inner();
        self.pursue_with_progress(range, Goal::Add(NodeId(node)))
    }

    async fn remove_replica(&self, request: Request<ReplicaRequest>) -> Answer<Done> {
        let ReplicaRequest { range, node } = request.into_inner();
        self.pursue(range, Goal::Remove(NodeId(node))).await
    }

    async fn move_replica(&self, request: Request<MoveReplicaRequest>) -> Answer<Steps> {
        let MoveReplicaRequest { range, from_node, to_node } = request.into_inner();
        self.pursue_with_progress(range, Goal::Move { from: NodeId(from_node), to: NodeId(to_node) })
    }

    async fn transfer_leader(&self, request: Request<ReplicaRequest>) -> Answer<Done> {
        let ReplicaRequest { range, node } = request.into_inner();
        self.pursue(range, Goal::Lead(NodeId(node))).await
    }

    async fn merge(&self, request: Request<MergeRequest>) -> Answer<RangeInfo> {
        let (node, MergeRequest { left, right }) = (self.0.node()?.clone(), request.into_inner());
        // In a task, since a merge that was dropped halfway would keep a range frozen for a while.
        let merging = tokio::spawn(async move { split::merge(&node, RangeId(left), RangeId(right)).await });
        merging.await.map_err(|_| Failure::Stopping)?.map(Response::new)
    }

    async fn drain_node(&self, request: Request<NodeRequest>) -> Answer<Steps> {
        let (node, id) = (self.0.node()?.clone(), NodeId(request.get_ref().node));
        with_progress(|reporter| async move { nodes::drain(&node, id, &reporter).await })
    }

    async fn decommission_node(&self, request: Request<NodeRequest>) -> Answer<Steps> {
        let (node, id) = (self.0.node()?.clone(), NodeId(request.get_ref().node));
        with_progress(|reporter| async move { nodes::decommission(&node, id, &reporter).await })
    }

    async fn resume_node(&self, request: Request<NodeRequest>) -> Answer<Done> {
        nodes::resume(self.0.node()?, NodeId(request.get_ref().node)).await.map(|()| Response::new(Done {}))
    }

    async fn compact_range(&self, request: Request<CompactRangeRequest>) -> Answer<Steps> {
        let (node, range) = (self.0.node()?.clone(), RangeId(request.get_ref().range));
        with_progress(|reporter| async move { snapshots::compact(&node, range, &reporter).await })
    }

    async fn check(&self, request: Request<CheckRequest>) -> Answer<Self::CheckStream> {
        let (node, (steps, stream)) = (self.0.node()?.clone(), mpsc::channel(64));
        tokio::spawn(async move {
            if let Err(status) = check::check(&node, request.into_inner(), &steps).await {
                let _ = steps.send(Err(status)).await;
            }
        });
        Ok(Response::new(ReceiverStream::new(stream)))
    }

    async fn recover(&self, request: Request<RecoverRequest>) -> Answer<RecoveryPlan> {
        let node = self.0.node()?.clone();
        let recovering = tokio::spawn(async move { recover::recover(&node, request.get_ref()).await });
        recovering.await.map_err(|_| Failure::Stopping)?.map(Response::new)
    }

    async fn list_snapshots(&self, _: Request<ListSnapshotsRequest>) -> Answer<SnapshotList> {
        let node = self.0.node()?;
        let mut snapshots = snapshots::list(node, node.cluster.others().into_iter().chain([node.id])).await;
        snapshots.sort_by_key(|info| (info.state == "queued", info.from_node));
        Ok(Response::new(SnapshotList { snapshots }))
    }

    async fn list_settings(&self, _: Request<ListSettingsRequest>) -> Answer<SettingList> {
        system::refresh(self.0.node()?).await;
        let settings = SETTINGS.iter().map(|setting| self.setting(setting)).collect::<Result<_, _>>()?;
        Ok(Response::new(SettingList { settings }))
    }

    async fn set_setting(&self, request: Request<SetSettingRequest>) -> Answer<admin::Setting> {
        let SetSettingRequest { name, value } = request.into_inner();
        let setting = Setting::named(&name).map_err(|error| Status::invalid_argument(error.to_string()))?;
        system::call(self.0.node()?, Some(Change::Set(SettingChange { name, value }))).await?;
        self.setting(setting).map(Response::new)
    }

    async fn list_keyspaces(&self, _: Request<ListKeyspacesRequest>) -> Answer<KeyspaceList> {
        let node = self.0.node()?;
        system::refresh(node).await;
        let record = node.cluster.record();
        let keyspaces = keyspaces(&record).map(|(id, name)| Keyspace { id, name: name.into() }).collect();
        Ok(Response::new(KeyspaceList { keyspaces }))
    }

    async fn create_keyspace(&self, request: Request<CreateKeyspaceRequest>) -> Answer<Keyspace> {
        let (node, name) = (self.0.node()?, request.into_inner().name);
        system::call(node, Some(Change::CreateKeyspace(name.clone()))).await?;
        let id = keyspace_id(&node.cluster.record(), &name);
        let id = id.ok_or_else(|| Status::internal("the system range has not recorded the keyspace"))?;
        Ok(Response::new(Keyspace { id, name }))
    }

    async fn begin_backup(&self, _: Request<BeginBackupRequest>) -> Answer<Moment> {
        backup::begin(self.0.node()?).await.map(Response::new)
    }

    async fn hold_backup(&self, request: Request<Hold>) -> Answer<Moment> {
        backup::hold(self.0.node()?, request.into_inner()).await.map(Response::new)
    }

    async fn await_commits(&self, request: Request<AwaitCommitsRequest>) -> Answer<Done> {
        self.0.node()?.await_commits(request.get_ref().timestamp).await.map(|()| Response::new(Done {}))
    }

    async fn copy_range(&self, request: Request<Streaming<CopyAsk>>) -> Answer<backup::Pieces> {
        backup::copy_range(self.0.node()?, request.into_inner()).await.map(Response::new)
    }

    async fn begin_restore(&self, request: Request<Restore>) -> Answer<Done> {
        backup::begin_restore(self.0.node()?, request.into_inner()).await.map(|()| Response::new(Done {}))
    }

    async fn restore_batch(&self, request: Request<RestoreBatch>) -> Answer<Done> {
        backup::restore_batch(self.0.node()?, request.into_inner()).await.map(|()| Response::new(Done {}))
    }

    async fn finish_restore(&self, request: Request<Restore>) -> Answer<Done> {
        backup::finish_restore(self.0.node()?, request.into_inner()).await.map(|()| Response::new(Done {}))
    }
}
