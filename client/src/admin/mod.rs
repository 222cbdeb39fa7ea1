//! Administration, through any node's main port.

mod backups;
mod failover;
mod integrity;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use flotilla_proto::admin::{
    ClusterStatus, CompactRangeRequest, CreateKeyspaceRequest, IdentifyRequest, Identity, InitRequest,
    Keyspace, ListKeyspacesRequest, ListRangesRequest, ListSettingsRequest, ListSnapshotsRequest,
    LocateRequest, Location, MergeRequest, MoveReplicaRequest, NodeRequest, Progress, RangeInfo,
    ReplicaRequest, SetSettingRequest, Setting, SnapshotInfo, SplitRequest, StatusRequest,
};
use flotilla_proto::{NodeId, RangeId, Table};
use flotilla_tls::Tls;
use parking_lot::Mutex;
use tonic::{Code, Response, Status, Streaming};

pub use self::backups::RangeCopy;
pub(crate) use self::failover::Failure;
use self::failover::{MeantFor, Nodes, Stub, stub};
use crate::backoff::Backoff;
use crate::options::deadline_after;
use crate::transport::{Address, KeepAlive, describe, is_broken_connection};
use crate::{Error, Options};

/// The limits on changes to ranges are only a backstop: a node bounds its own work, and keep-alive
/// notices a dead node.
const CHANGE_LIMIT: Duration = Duration::from_secs(120);
const SPLIT_LIMIT_PER_KEY: Duration = Duration::from_secs(1);
const NO_LIMIT: Duration = Duration::MAX;

/// Administers a cluster. Clones share their connections.
///
/// A call moves on to the next node when one is unreachable or unavailable, until [`Options::timeout`]
/// has passed. It fails at once if no node accepts a connection. A change to a range that a node is
/// working on may outlast the timeout.
#[derive(Clone, Debug)]
pub struct Admin {
    nodes: Arc<Nodes>,
    timeout: Duration,
}

impl Admin {
    /// Takes main ports as `host:port`. Nothing is connected until the first call.
    pub fn new(endpoints: &[impl AsRef<str>]) -> Result<Self, Error> {
        Self::with_options(endpoints, Options::default())
    }

    pub fn with_options(endpoints: &[impl AsRef<str>], options: Options) -> Result<Self, Error> {
        Ok(Self {
            nodes: Arc::new(Nodes::new(Address::parse_all(endpoints)?, options.tls)),
            timeout: options.timeout,
        })
    }

    /// The certificate that it connects with.
    pub fn tls(&self) -> Option<&Tls> {
        self.nodes.tls.as_ref()
    }

    /// Describes the first node that answers.
    pub async fn identify(&self) -> Result<Identity, Error> {
        Ok(self.first_to_answer().await?.1)
    }

    /// Founds the cluster on the first node that answers, and returns when every range has its replicas.
    pub async fn init(&self, replicas: u32, on_progress: impl FnMut(Progress) + Send) -> Result<(), Error> {
        self.found(InitRequest { replicas, only_if_all_answer: false }, on_progress).await
    }

    /// As [`init`](Self::init), but refused while one of that node's `--join` addresses does not answer.
    pub async fn init_if_all_answer(
        &self,
        replicas: u32,
        on_progress: impl FnMut(Progress) + Send,
    ) -> Result<(), Error> {
        self.found(InitRequest { replicas, only_if_all_answer: true }, on_progress).await
    }

    async fn found(
        &self,
        request: InitRequest,
        on_progress: impl FnMut(Progress) + Send,
    ) -> Result<(), Error> {
        let (retry_until, mut backoff) = (deadline_after(self.timeout), Backoff::default());
        // Only this node is ever asked: a second founding elsewhere would make a second cluster.
        let (founder, _) = self.first_to_answer().await?;
        let channel =
            founder.connect(KeepAlive::PATIENT, self.tls()).await.map_err(|cause| cause.at(&founder))?;
        let mut node = stub(channel, MeantFor(None));
        let on_progress = Mutex::new(on_progress);
        loop {
            let Err(status) = follow(node.init(request).await, &on_progress).await else {
                return Ok(());
            };
            let cause = describe(&status);
            match status.code() {
                _ if is_broken_connection(&status) => {
                    return Err(Error::Interrupted { address: founder.to_string(), cause });
                }
                Code::AlreadyExists => return Err(Error::AlreadyInitialised),
                Code::Unavailable if retry_until.elapsed().is_zero() => backoff.pause(retry_until).await,
                _ => return Err(Error::Refused(cause)),
            }
        }
    }

    pub async fn status(&self) -> Result<ClusterStatus, Error> {
        let status =
            self.call(self.timeout, |mut node| async move { node.status(StatusRequest {}).await }).await?;
        self.nodes.learn(status.cluster_id, status.nodes.iter().map(|node| node.address.as_str()));
        Ok(status)
    }

    /// Keeps all later calls, those of clones too, in the cluster that answers now, and returns its id.
    /// This is for work of many calls, since nothing else checks that the given addresses lead to one cluster.
    pub async fn stay_in_cluster(&self) -> Result<u64, Error> {
        let cluster = self.status().await?.cluster_id;
        self.nodes.confine();
        Ok(cluster)
    }

    /// Every range of every table, in key order.
    pub async fn ranges(&self) -> Result<Vec<RangeInfo>, Error> {
        let list =
            self.call(self.timeout, |mut node| async move { node.list_ranges(ListRangesRequest {}).await });
        Ok(list.await?.ranges)
    }

    /// Makes each key the start of a range, and returns those ranges.
    pub async fn split(&self, table: Table, keys: Vec<Bytes>) -> Result<Vec<RangeInfo>, Error> {
        let limit = CHANGE_LIMIT + SPLIT_LIMIT_PER_KEY * u32::try_from(keys.len()).unwrap_or(u32::MAX);
        let request = &SplitRequest { table: table.into(), keys };
        Ok(self.call(limit, |mut node| async move { node.split(request.clone()).await }).await?.ranges)
    }

    /// Returns when `node` holds a voter of the range.
    pub async fn add_replica(
        &self,
        range: RangeId,
        node: NodeId,
        on_progress: impl FnMut(Progress) + Send,
    ) -> Result<(), Error> {
        let (request, on_progress) =
            (ReplicaRequest { range: range.0, node: node.0 }, &Mutex::new(on_progress));
        self.call(
            NO_LIMIT,
            |mut via| async move { follow(via.add_replica(request).await, on_progress).await },
        )
        .await
    }

    /// Returns when `to` holds a voter of the range in place of `from`.
    pub async fn move_replica(
        &self,
        range: RangeId,
        from: NodeId,
        to: NodeId,
        on_progress: impl FnMut(Progress) + Send,
    ) -> Result<(), Error> {
        let request = MoveReplicaRequest { range: range.0, from_node: from.0, to_node: to.0 };
        let on_progress = &Mutex::new(on_progress);
        self.call(
            NO_LIMIT,
            |mut via| async move { follow(via.move_replica(request).await, on_progress).await },
        )
        .await
    }

    pub async fn remove_replica(&self, range: RangeId, node: NodeId) -> Result<(), Error> {
        let request = ReplicaRequest { range: range.0, node: node.0 };
        self.call(CHANGE_LIMIT, |mut via| async move { via.remove_replica(request).await }).await?;
        Ok(())
    }

    pub async fn transfer_leader(&self, range: RangeId, node: NodeId) -> Result<(), Error> {
        let request = ReplicaRequest { range: range.0, node: node.0 };
        self.call(CHANGE_LIMIT, |mut via| async move { via.transfer_leader(request).await }).await?;
        Ok(())
    }

    /// Returns when every replica of the range has been compacted.
    pub async fn compact_range(
        &self,
        range: RangeId,
        on_progress: impl FnMut(Progress) + Send,
    ) -> Result<(), Error> {
        let (request, on_progress) = (CompactRangeRequest { range: range.0 }, &Mutex::new(on_progress));
        self.call(
            NO_LIMIT,
            |mut via| async move { follow(via.compact_range(request).await, on_progress).await },
        )
        .await
    }

    /// Joins two neighbouring ranges, and returns the result.
    pub async fn merge(&self, left: RangeId, right: RangeId) -> Result<RangeInfo, Error> {
        let request = MergeRequest { left: left.0, right: right.0 };
        self.call(NO_LIMIT, |mut node| async move { node.merge(request).await }).await
    }

    /// Returns when the node leads nothing.
    pub async fn drain(&self, node: NodeId, on_progress: impl FnMut(Progress) + Send) -> Result<(), Error> {
        let (request, on_progress) = (NodeRequest { node: node.0 }, &Mutex::new(on_progress));
        self.call(NO_LIMIT, |mut via| async move { follow(via.drain_node(request).await, on_progress).await })
            .await
    }

    /// Returns when the node holds nothing.
    pub async fn decommission(
        &self,
        node: NodeId,
        on_progress: impl FnMut(Progress) + Send,
    ) -> Result<(), Error> {
        let (request, on_progress) = (NodeRequest { node: node.0 }, &Mutex::new(on_progress));
        self.call(NO_LIMIT, |mut via| async move {
            follow(via.decommission_node(request).await, on_progress).await
        })
        .await
    }

    /// Undoes a drain, or a decommissioning that has not ended.
    pub async fn resume(&self, node: NodeId) -> Result<(), Error> {
        let request = NodeRequest { node: node.0 };
        self.call(CHANGE_LIMIT, |mut via| async move { via.resume_node(request).await }).await?;
        Ok(())
    }

    /// The transfers that are queued, running or have just failed, on all nodes that are up.
    pub async fn snapshots(&self) -> Result<Vec<SnapshotInfo>, Error> {
        let list = self
            .call(self.timeout, |mut node| async move { node.list_snapshots(ListSnapshotsRequest {}).await });
        Ok(list.await?.snapshots)
    }

    pub async fn settings(&self) -> Result<Vec<Setting>, Error> {
        let request = ListSettingsRequest {};
        Ok(self
            .call(self.timeout, |mut node| async move { node.list_settings(request).await })
            .await?
            .settings)
    }

    /// Returns the setting as it is now stored.
    pub async fn set_setting(&self, name: &str, value: &str) -> Result<Setting, Error> {
        let request = &SetSettingRequest { name: name.to_owned(), value: value.to_owned() };
        self.call(self.timeout, |mut node| async move { node.set_setting(request.clone()).await }).await
    }

    /// The keyspaces of TiKV's API v2, in order of id.
    pub async fn keyspaces(&self) -> Result<Vec<Keyspace>, Error> {
        let list = self
            .call(self.timeout, |mut node| async move { node.list_keyspaces(ListKeyspacesRequest {}).await });
        Ok(list.await?.keyspaces)
    }

    /// Makes a keyspace, unless it exists.
    pub async fn create_keyspace(&self, name: &str) -> Result<Keyspace, Error> {
        let request = &CreateKeyspaceRequest { name: name.to_owned() };
        self.call(self.timeout, |mut node| async move { node.create_keyspace(request.clone()).await }).await
    }

    /// Asks each node at most once, because the key-value operation that waits has its own retries.
    pub(crate) async fn locate(&self, request: &LocateRequest) -> Result<Location, Failure> {
        let ask = |mut node: Stub| async move { node.locate(request.clone()).await };
        let (_, location) = self.nodes.ask_each_once(self.timeout, ask).await?;
        self.nodes.learn(location.cluster_id, location.nodes.iter().map(|node| node.address.as_str()));
        Ok(location)
    }

    async fn first_to_answer(&self) -> Result<(Address, Identity), Error> {
        let ask = |mut node: Stub| async move { node.identify(IdentifyRequest {}).await };
        self.nodes.ask_until(self.timeout, self.timeout, ask).await
    }

    async fn call<T, F>(&self, limit: Duration, ask: impl Fn(Stub) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        Ok(self.nodes.ask_until(self.timeout, limit.max(self.timeout), ask).await?.1)
    }
}

/// Reports each step of a long call until its stream ends.
async fn follow(
    opened: Result<Response<Streaming<Progress>>, Status>,
    on_progress: &Mutex<impl FnMut(Progress)>,
) -> Result<Response<()>, Status> {
    let mut steps = opened?.into_inner();
    while let Some(step) = steps.message().await? {
        on_progress.lock()(step);
    }
    Ok(Response::new(()))
}
