//! The system range, which holds the cluster record, the next range id and the ceiling of timestamps.

use std::sync::Arc;

use flotilla_placement::Setting;
use flotilla_proto::peer::system_request::Change;
use flotilla_proto::peer::{SystemRequest, SystemResponse};
use flotilla_proto::storage::mutation::Action;
use flotilla_proto::storage::{ClusterRecord, Mutation};
use flotilla_proto::{RangeId, Table};
use flotilla_raftstore::{Command, Permit, Proposal};
use prost::Message;
use tonic::Status;

use crate::cluster::ELECTION_HOLD;
use crate::kv::{Failure, confirm};
use crate::node::Node;
use crate::peers::{Lane, at_leader};
use crate::{backup, timestamps};

const CLUSTER: &[u8] = b"cluster";
const NEXT_RANGE: &[u8] = b"next-range";
const TIMESTAMP_CEILING: &[u8] = b"timestamp-ceiling";

pub(crate) fn founding_data(record: &ClusterRecord, next_range: RangeId) -> Vec<Mutation> {
    vec![put(CLUSTER, record), put(NEXT_RANGE, &next_range.0)]
}

pub(crate) fn is_led_by(node: &Node) -> bool {
    node.standing(RangeId::SYSTEM).is_ok_and(|standing| standing.leading)
}

/// Makes a change through the system range's leader. A repeat is harmless: at worst it skips range ids.
pub(crate) async fn call(node: &Arc<Node>, change: Option<Change>) -> Result<SystemResponse, Status> {
    let attempt = |leader| {
        let change = change.clone();
        async move {
            if leader == node.id {
                return execute(node.clone(), change).await;
            }
            let request = SystemRequest { caller: Some(node.peers.caller(leader)), change };
            Ok(node.peers.client(leader, Lane::Control)?.system(request).await?.into_inner())
        }
    };
    let reply = at_leader(node, RangeId::SYSTEM, attempt).await?;
    reply.cluster.clone().into_iter().for_each(|record| node.cluster.adopt(record));
    Ok(reply)
}

/// Brings this node's cluster record up to date, if the system range answers in time.
pub(crate) async fn refresh(node: &Arc<Node>) {
    let _ = tokio::time::timeout(ELECTION_HOLD, call(node, None)).await;
}

/// Runs in a task of its own, so that a caller that leaves cannot release the lock before its write lands.
/// The caller waits for the lock itself, so that one that leaves earlier leaves nothing behind.
pub(crate) async fn execute(node: Arc<Node>, change: Option<Change>) -> Result<SystemResponse, Status> {
    let turn = node.system_lock.clone().lock_owned().await;
    let work = async move {
        let _turn = turn;
        read_and_change(&node, change).await
    };
    tokio::spawn(work).await.map_err(|_| Failure::Stopping)?
}

async fn read_and_change(node: &Node, change: Option<Change>) -> Result<SystemResponse, Status> {
    let permit = node.read_permit(RangeId::SYSTEM).await?;
    let (stored, next_range): (ClusterRecord, u64) = (get(node, CLUSTER)?, get(node, NEXT_RANGE)?);
    confirm(&permit)?;

    let (mut record, mut mutations) = (stored.clone(), Vec::new());
    let invalid = |error: &dyn std::error::Error| Status::invalid_argument(error.to_string());
    match change {
        None => {}
        Some(Change::Register(joiner)) => {
            flotilla_placement::register(&mut record, joiner).map_err(|error| invalid(&error))?
        }
        Some(Change::Set(change)) => {
            let setting = Setting::named(&change.name).map_err(|error| invalid(&error))?;
            record.settings.insert(
                setting.name.into(),
                setting.canonical(&change.value).map_err(|error| invalid(&error))?,
            );
        }
        Some(Change::AllocateRangeIds(count)) => {
            mutations.push(put(NEXT_RANGE, &(next_range + u64::from(count))))
        }
        Some(Change::SetMembership(change)) => {
            flotilla_placement::set_membership(&mut record, change.node, change.membership())
                .map_err(|error| invalid(&error))?
        }
        Some(Change::DeclareLost(lost)) => flotilla_placement::declare_lost(&mut record, lost),
        Some(Change::FinishForming(_)) => record.forming = false,
        Some(Change::RaiseSafePoint(wanted)) => {
            record.safe_point = record.safe_point.max(backup::held_back(&record, wanted))
        }
        Some(Change::HoldSafePoint(hold)) => backup::change_hold(&mut record, hold)?,
        Some(Change::BeginRestore(restore)) => {
            timestamps::skip_past(node, backup::start_restore(&mut record, &restore)?).await?
        }
        Some(Change::FinishRestore(restore)) => backup::end_restore(&mut record, &restore)?,
        Some(Change::CreateKeyspace(name)) => {
            flotilla_placement::create_keyspace(&mut record, name).map_err(|error| invalid(&error))?
        }
    }
    if record != stored {
        record.revision += 1;
        mutations.push(put(CLUSTER, &record));
    }
    if !mutations.is_empty() {
        write(node, mutations, &permit).await?;
    }
    node.cluster.adopt(record.clone());
    Ok(SystemResponse { cluster: Some(record), first_range_id: next_range })
}

/// In milliseconds, and zero until the first timestamp. Only on the system range's leader.
pub(crate) async fn timestamp_ceiling(node: &Node) -> Result<(u64, Permit), Status> {
    let permit = node.read_permit(RangeId::SYSTEM).await?;
    let (engine, key) = (node.engine.clone(), Table::System.stored_key(TIMESTAMP_CEILING));
    let stored = node.guards.on_disk_thread(move || engine.data.get(&key)).await?.map_err(Failure::from)?;
    confirm(&permit)?;
    let ceiling = u64::decode(&*stored.unwrap_or_default()).map_err(|_| unreadable(TIMESTAMP_CEILING))?;
    Ok((ceiling, permit))
}

pub(crate) async fn set_timestamp_ceiling(node: &Node, ceiling: u64, read: &Permit) -> Result<(), Status> {
    write(node, vec![put(TIMESTAMP_CEILING, &ceiling)], read).await
}

async fn write(node: &Node, mutations: Vec<Mutation>, read: &Permit) -> Result<(), Status> {
    let command = Command::write(read.descriptor().bounds_version, mutations)?;
    Ok(node.propose(|reply| Proposal::new(RangeId::SYSTEM, command, reply).after_read(read)).await?)
}

fn put(name: &[u8], value: &impl Message) -> Mutation {
    Mutation { key: Table::System.stored_key(name), action: Some(Action::Put(value.encode_to_vec().into())) }
}

fn get<M: Message + Default>(node: &Node, name: &[u8]) -> Result<M, Status> {
    let key = Table::System.stored_key(name);
    let stored = tokio::task::block_in_place(|| node.engine.data.get(&key)).map_err(Failure::from)?;
    stored.and_then(|bytes| M::decode(&*bytes).ok()).ok_or_else(|| unreadable(name))
}

fn unreadable(name: &[u8]) -> Status {
    Status::unavailable(format!(
        "the system record {:?} cannot be read here",
        name.escape_ascii().to_string()
    ))
}
