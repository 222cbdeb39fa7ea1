//! Connections to the other nodes, and the service that they call.

mod gossip;
mod leader;
mod outbox;
mod service;
mod transfers;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use flotilla_placement::is_node_id;
use flotilla_proto::limits::MAX_REQUEST_BYTES;
use flotilla_proto::peer::peer_client::PeerClient;
use flotilla_proto::peer::{Caller, Protocols};
use flotilla_proto::{Malformed, NodeId};
use flotilla_tls::Tls;
use parking_lot::Mutex;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status};

pub(crate) use self::gossip::watch_all;
pub(crate) use self::leader::{
    PATIENCE, ask_leader, at_leader, current_descriptor, current_state, is_passing,
};
use self::outbox::Outboxes;
pub(crate) use self::service::PeerService;
pub(crate) use self::transfers::Transfers;
use crate::cluster::Cluster;
use crate::disks::Ages;

/// Each has a connection of its own, so that bulk data never queues ahead of a heartbeat.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Lane {
    Raft,
    Control,
    Snapshots,
    /// For calls that the other node takes as a client's. A connection counts as one or the other.
    AsClient,
}

pub(crate) struct Peers {
    cluster: Arc<Cluster>,
    channels: Mutex<HashMap<(NodeId, Lane), (String, Channel)>>,
    outboxes: Outboxes,
    tls: Option<Tls>,
    pub ages: Ages,
}

impl Peers {
    pub fn new(cluster: Arc<Cluster>, ages: Ages, outbox_bytes: usize, tls: Option<Tls>) -> Self {
        Self { cluster, ages, tls, channels: Mutex::default(), outboxes: Outboxes::new(outbox_bytes) }
    }

    pub fn client(&self, node: NodeId, lane: Lane) -> Result<PeerClient<Channel>, Status> {
        Ok(PeerClient::new(self.channel(node, lane)?).max_decoding_message_size(MAX_REQUEST_BYTES))
    }

    pub fn channel(&self, node: NodeId, lane: Lane) -> Result<Channel, Status> {
        let address = self
            .cluster
            .address_of(node)
            .ok_or_else(|| Status::unavailable(format!("node {node} is not known yet")))?;
        let mut channels = self.channels.lock();
        let channel = match channels.get(&(node, lane)) {
            Some((dialled, channel)) if *dialled == address => channel.clone(),
            _ => {
                let channel = dial(&address, self.tls.as_ref())?;
                channels.insert((node, lane), (address, channel.clone()));
                channel
            }
        };
        Ok(channel)
    }

    /// For a call without a time limit. A node whose disk hangs keeps its connections open.
    pub async fn while_up<T>(
        &self,
        other: NodeId,
        call: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, Status> {
        let falls_silent = async {
            while self.cluster.is_up(other) {
                self.cluster.next_change().await;
            }
            Err(Status::unavailable("it is down"))
        };
        tokio::select! { biased; silence = falls_silent => silence, reply = call => reply }
    }

    pub fn caller(&self, to: NodeId) -> Caller {
        Caller {
            cluster: self.cluster.id,
            from_node: self.cluster.me.0,
            to_node: to.0,
            run: Some(self.ages.own_run()),
            protocols: Some(Protocols::ours()),
        }
    }

    /// Returns the calling node, if the call is really meant for this one.
    pub fn admit(&self, caller: Option<Caller>) -> Result<NodeId, Status> {
        let (caller, Cluster { id, me, .. }) = (caller.unwrap_or_default(), &*self.cluster);
        if caller.cluster != *id {
            return Err(Status::permission_denied(format!(
                "this is a node of another cluster ({id}, not {}); check the addresses given to --join and --advertise",
                caller.cluster
            )));
        }
        if caller.to_node != me.0 || caller.from_node == me.0 {
            return Err(Status::unavailable(format!(
                "node {me} now has the address of node {}",
                caller.to_node
            )));
        }
        Protocols::check(caller.protocols)?;
        // A queue and an address are kept for each caller.
        if !is_node_id(caller.from_node) {
            return Err(Malformed("a call comes from a node that cannot exist").into());
        }
        let from = NodeId(caller.from_node);
        if self.cluster.is_lost(from) {
            return Err(Status::data_loss(format!(
                "node {from} was declared lost, and the cluster was recovered without it"
            )));
        }
        if caller.run.is_some_and(|run| !self.ages.admit(from, run)) {
            return Err(Status::data_loss(format!(
                "it is an older copy of one that node {me} has seen in use"
            )));
        }
        Ok(from)
    }
}

/// A channel that connects when first used, and again after a failure.
pub(crate) fn dial(address: &str, tls: Option<&Tls>) -> Result<Channel, Status> {
    let endpoint = Endpoint::from_shared(format!("http://{address}"))
        .map_err(|_| Status::invalid_argument(format!("{address:?} is not host:port")))?;
    let endpoint = endpoint
        .connect_timeout(Duration::from_secs(2))
        .http2_keep_alive_interval(Duration::from_secs(2))
        .keep_alive_timeout(Duration::from_secs(5))
        .initial_stream_window_size(4 << 20)
        .initial_connection_window_size(16 << 20);
    Ok(flotilla_tls::connect_lazy(endpoint, tls))
}

/// Whether the other node is there, but the two do not accept each other.
pub(crate) fn is_refusal(status: &Status) -> bool {
    matches!(status.code(), Code::PermissionDenied | Code::Unauthenticated)
        || flotilla_tls::Error::among(status).is_some()
}
