//! How a node gets its place in a cluster: by joining one, or by founding one when told to.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use flotilla_engine::{DataOp, Disk};
use flotilla_proto::admin::admin_client::AdminClient;
use flotilla_proto::admin::{IdentifyRequest, Identity};
use flotilla_proto::limits::LAST_BOUND;
use flotilla_proto::peer::peer_client::PeerClient;
use flotilla_proto::peer::{JoinRequest, Version};
use flotilla_proto::storage::{ClusterRecord, NodeIdentity};
use flotilla_proto::{Descriptor, NodeId, RangeId, RangeState, Table, txn_keys};
use futures::future::join_all;
use tokio::time::timeout;
use tonic::Status;

use crate::host::Host;
use crate::{peers, system};

const RETRY: Duration = Duration::from_millis(100);
const IDENTIFY_TIMEOUT: Duration = Duration::from_secs(2);

/// Returns once the node is in a cluster.
pub(crate) async fn take_place(host: &Host) -> Result<()> {
    if let Ok(node) = host.node() {
        return refuse_foreign_cluster(host, node.cluster.id).await;
    }
    tracing::info!(
        address = host.me.address,
        "waiting for `flotilla init`, or for a --join address that is in a cluster"
    );
    let mut last_complaint = String::new();
    loop {
        let joining = host.joining.lock().await;
        if host.node().is_ok() {
            return Ok(());
        }
        if let Err(status) = try_joining(host).await?
            && status.message() != last_complaint
        {
            last_complaint = status.message().to_owned();
            tracing::warn!("cannot join yet: {last_complaint}");
        }
        drop(joining);
        tokio::time::sleep(RETRY).await;
    }
}

/// Founds a cluster, unless the node or one of its `--join` addresses is in one already.
/// Returns whether it did.
pub(crate) async fn found_unless_joined(host: &Host, replicas: &str) -> Result<bool, Status> {
    let _joining = host.joining.lock().await;
    let outcome = async {
        if host.node().is_err()
            && let Err(status) = try_joining(host).await?
        {
            return Ok(Err(status));
        }
        if host.node().is_ok() {
            return Ok(Ok(false));
        }
        found(host, replicas).map(|()| Ok(true))
    };
    outcome.await.unwrap_or_else(|fault| {
        let status = Status::internal(format!("{fault:#}"));
        host.fatal.report(fault);
        Err(status)
    })
}

pub(crate) async fn silent_addresses(host: &Host) -> Vec<&str> {
    let answers = identify_join_addresses(host).await.into_iter();
    // A refusal is an answer, and founding reports it with its cause.
    let is_silence = |status: &Status| !peers::is_refusal(status);
    let silent = answers
        .filter(|(address, answer)| answer.as_ref().is_err_and(is_silence) && *address != host.me.address);
    silent.map(|(address, _)| address).collect()
}

/// The outer error is the node's own. The inner one says why a cluster that exists did not let it in.
async fn try_joining(host: &Host) -> Result<Result<(), Status>> {
    let mut outcome = Ok(());
    for (address, answer) in identify_join_addresses(host).await {
        match answer {
            Ok(identity) if identity.cluster_id == 0 => {}
            Ok(_) => match ask_to_join(host, address).await {
                Ok(record) => return enter(host, &record, Vec::new()).map(Ok),
                Err(status) => outcome = Err(status),
            },
            Err(status) if status.code() == tonic::Code::InvalidArgument => {
                bail!("cannot join: {}", status.message())
            }
            // It may be in a cluster, so this node must not found another.
            Err(status) if peers::is_refusal(&status) => {
                outcome = Err(Status::permission_denied(format!("--join {address}: {}", status.message())));
            }
            Err(_) => {}
        }
    }
    Ok(outcome)
}

async fn ask_to_join(host: &Host, address: &str) -> Result<ClusterRecord, Status> {
    let request = JoinRequest { node: Some(host.me.clone()), version: Some(Version::ours()) };
    let reply = PeerClient::new(peers::dial(address, host.tls.as_ref())?).join(request).await?;
    let lists_me =
        |record: &ClusterRecord| record.nodes.iter().any(|node| node.token == host.me.token && node.id != 0);
    let record = reply.into_inner().cluster.filter(|record| record.cluster != 0 && lists_me(record));
    record.ok_or_else(|| Status::internal(format!("{address} answered without listing this node")))
}

/// The stored keys inside tables at which a range always starts.
pub(crate) fn fixed_bounds() -> Vec<bytes::Bytes> {
    vec![Table::Raw.stored_key(LAST_BOUND), txn_keys::bound(LAST_BOUND)]
}

fn found(host: &Host, replicas: &str) -> Result<()> {
    // Small enough for JSON readers that hold every number in a double.
    let mut record = flotilla_placement::founding_record(fastrand::u64(1..1 << 53), host.me.clone())?;
    record.settings.insert("replicas".into(), replicas.into());
    let spans = [
        Table::System.whole(),
        Table::Raw.span(b"", LAST_BOUND),
        Table::Raw.span(LAST_BOUND, b""),
        txn_keys::span(b"", LAST_BOUND),
        txn_keys::span(LAST_BOUND, b""),
    ];
    let next_range = RangeId(RangeId::SYSTEM.0 + spans.len() as u64);
    let mut ops = vec![DataOp::Mutate(system::founding_data(&record, next_range))];
    for (id, span) in (RangeId::SYSTEM.0..).zip(spans) {
        ops.push(DataOp::State(RangeState::newborn(Descriptor::founding(
            RangeId(id),
            span,
            NodeId(record.nodes[0].id),
        ))));
    }
    tracing::info!(cluster = record.cluster, "founding a cluster");
    enter(host, &record, ops)
}

/// Storing the identity is the step that counts. Whatever a crash left before it is wiped here.
fn enter(host: &Host, record: &ClusterRecord, first_data: Vec<DataOp>) -> Result<()> {
    let me = record
        .nodes
        .iter()
        .find(|node| node.token == host.me.token)
        .context("the cluster does not list this node")?;
    let identity = NodeIdentity { token: me.token, cluster: record.cluster, node: me.id };
    tokio::task::block_in_place(|| {
        for leftover in host.engine.range_states()? {
            host.engine.clear_span(&leftover.descriptor.span)?;
            host.engine.write_data(&[DataOp::DropState(leftover.descriptor.id)])?;
        }
        host.engine.write_data(&first_data)?;
        host.engine.set_identity(&identity, Some(record))
    })?;
    host.start_node(&identity)
}

async fn refuse_foreign_cluster(host: &Host, ours: u64) -> Result<()> {
    let answers = identify_join_addresses(host).await;
    let others = answers.iter().filter_map(|(address, answer)| Some((address, answer.as_ref().ok()?)));
    let (friends, foreign): (Vec<_>, Vec<_>) = others
        .filter(|(_, identity)| identity.cluster_id != 0 && identity.address != host.me.address)
        .partition(|(_, identity)| identity.cluster_id == ours);
    let Some((address, identity)) = foreign.first() else { return Ok(()) };
    let complaint = format!(
        "--join {address} is a node of another cluster ({}), and {:?} holds data of cluster {ours}; \
         correct --join, or give an empty --dir to join that cluster",
        identity.cluster_id,
        host.engine.folder.root(),
    );
    if friends.is_empty() {
        bail!(complaint);
    }
    tracing::warn!("{complaint}");
    Ok(())
}

pub(crate) async fn identify_join_addresses(host: &Host) -> Vec<(&str, Result<Identity, Status>)> {
    async fn identify(host: &Host, address: &str) -> Result<Identity, Status> {
        let mut client = AdminClient::new(peers::dial(address, host.tls.as_ref())?);
        let answer = timeout(IDENTIFY_TIMEOUT, client.identify(IdentifyRequest {})).await;
        Ok(answer.map_err(|_| Status::unavailable("no answer"))??.into_inner())
    }
    let addresses = || host.join.iter().map(String::as_str);
    addresses().zip(join_all(addresses().map(|address| identify(host, address))).await).collect()
}
