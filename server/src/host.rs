//! The process around a node: what exists before the node has a place in a cluster.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::Result;
use flotilla_engine::Engine;
use flotilla_placement::Action;
use flotilla_proto::storage::{NodeIdentity, NodeRecord};
use flotilla_tls::Tls;
use tonic::Status;

use crate::driver::Fatal;
use crate::metrics::Metrics;
use crate::node::Node;

const DRAIN_PATIENCE: Duration = Duration::from_secs(15);
const MERGE_PATIENCE: Duration = Duration::from_secs(4);
const CLOSING_PATIENCE: Duration = Duration::from_secs(3);
const TIME_TO_ARRIVE: Duration = Duration::from_millis(500);

pub(crate) struct Host {
    pub engine: Arc<Engine>,
    /// The node's addresses, zone and token.
    pub me: NodeRecord,
    pub join: Vec<String>,
    pub tls: Option<Tls>,
    pub metrics: Arc<Metrics>,
    pub fatal: Fatal,
    /// Held while joining or founding a cluster, so that the node does only one of them.
    pub joining: tokio::sync::Mutex<()>,
    /// Turns true when the node takes no more requests. Each call under way holds a receiver.
    pub closing: tokio::sync::watch::Sender<bool>,
    node: OnceLock<Arc<Node>>,
}

impl Host {
    /// Starts the node at once if its folder already belongs to a cluster.
    pub fn new(
        engine: Arc<Engine>,
        me: NodeRecord,
        join: Vec<String>,
        tls: Option<Tls>,
        fatal: Fatal,
    ) -> Result<Self> {
        let identity = match engine.identity()? {
            Some(identity) => identity,
            None => {
                let identity = NodeIdentity { token: fastrand::u64(1..), cluster: 0, node: 0 };
                engine.set_identity(&identity, None)?;
                identity
            }
        };
        let metrics = Arc::new(Metrics::new(engine.memory)?);
        let host = Self {
            engine,
            me: NodeRecord { token: identity.token, ..me },
            join,
            tls,
            metrics,
            fatal,
            joining: tokio::sync::Mutex::default(),
            closing: tokio::sync::watch::Sender::new(false),
            node: OnceLock::new(),
        };
        if identity.node != 0 {
            host.start_node(&identity)?;
        }
        Ok(host)
    }

    pub fn start_node(&self, identity: &NodeIdentity) -> Result<()> {
        let node = tokio::task::block_in_place(|| Node::start(self, identity))?;
        tracing::info!(node = identity.node, address = self.me.address, raw = self.me.raw_address, "serving");
        let _ = self.node.set(node);
        Ok(())
    }

    pub fn node(&self) -> Result<&Arc<Node>, Status> {
        self.node.get().ok_or_else(|| {
            Status::failed_precondition(format!(
                "the node at {} is in no cluster yet; run `flotilla init`, or start it with --join",
                self.me.address
            ))
        })
    }

    /// Lets clients move to other nodes without losing a request.
    pub async fn take_leave(&self) {
        let Ok(node) = self.node() else { return };
        tracing::info!("handing over leaderships before stopping");
        node.drain(DRAIN_PATIENCE).await;
        // A merge that lost its driver would leave a range frozen until another node noticed.
        let is_merging = || node.moves.all().iter().any(|going| matches!(going.action, Action::Merge { .. }));
        node.cluster.wait_for(MERGE_PATIENCE, || (!is_merging()).then_some(())).await;
        let had_clients = self.closing.receiver_count() > 0;
        self.closing.send_replace(true);
        let _ = tokio::time::timeout(CLOSING_PATIENCE, self.closing.closed()).await;
        // The end of each stream still has to cross the network, and so may the last votes.
        tokio::time::sleep(if had_clients { TIME_TO_ARRIVE } else { TIME_TO_ARRIVE / 10 }).await;
    }

    pub async fn stop(&self) {
        if let Ok(node) = self.node() {
            node.store.stop().await;
        }
        tokio::task::block_in_place(|| self.engine.data.close());
    }
}
