//! Takes a backup's records in.
//!
//! The cluster record names the backup from before the first write until after the last. Meanwhile clients
//! are refused, so writing every record again is harmless.

use std::ops::ControlFlow;
use std::sync::Arc;

use flotilla_backup::{check_restorable, user_keys};
use flotilla_engine::Direction;
use flotilla_proto::RangeId;
use flotilla_proto::backup::{Record, Restore, RestoreBatch};
use flotilla_proto::limits::MAX_WRITE_BYTES;
use flotilla_proto::peer::system_request::Change;
use flotilla_proto::peer::{HoldsDataRequest, HoldsDataResponse, RelayedRestoreBatch};
use flotilla_proto::storage::Mutation;
use flotilla_proto::storage::mutation::Action;
use flotilla_raftstore::{Command, Proposal};
use futures::future::join_all;
use prost::Message;
use tonic::Status;

use super::record::{HALF_RESTORED, check_same_backup};
use super::{for_command, leader_of, moved};
use crate::kv::{Failure, confirm, too_large};
use crate::node::Node;
use crate::peers::{Lane, PATIENCE};
use crate::system;

pub(crate) async fn begin_restore(node: &Arc<Node>, restore: Restore) -> Result<(), Status> {
    let record = system::call(node, None).await?.cluster.unwrap_or_default();
    check_same_backup(&record, &restore)?;
    if record.restoring.is_empty() {
        check_empty(node).await.map_err(for_command)?;
    }
    announce(node, Change::BeginRestore(restore)).await
}

pub(crate) async fn finish_restore(node: &Arc<Node>, restore: Restore) -> Result<(), Status> {
    announce(node, Change::FinishRestore(restore)).await
}

/// Makes the change, and waits until the nodes that are up go by it. The others hear of it when they return.
async fn announce(node: &Arc<Node>, change: Change) -> Result<(), Status> {
    system::call(node, Some(change)).await?;
    let tell = |other| async move {
        let mut peer = node.peers.client(other, Lane::Control)?;
        node.peers.while_up(other, peer.reread_record(node.peers.caller(other))).await
    };
    let _ = tokio::time::timeout(PATIENCE, join_all(node.cluster.others().into_iter().map(tell))).await;
    Ok(())
}

async fn check_empty(node: &Node) -> Result<(), Status> {
    let mut rest = user_keys();
    while !rest.is_empty() {
        let (leader, range) = leader_of(node, &rest.start).await?;
        let request = HoldsDataRequest {
            caller: Some(node.peers.caller(leader)),
            range: range.id.0,
            start: rest.start,
        };
        let found = if leader == node.id {
            holds_data(node, request).await?
        } else {
            let mut peer = node.peers.client(leader, Lane::Control)?;
            node.peers.while_up(leader, peer.holds_data(request)).await?.into_inner()
        };
        if found.holds_data {
            return Err(Status::failed_precondition(format!(
                "the cluster is not empty, as range {} holds data; restore into a new cluster",
                range.id
            )));
        }
        rest.start = found.end;
    }
    Ok(())
}

/// Old versions and expired values count.
pub(crate) async fn holds_data(node: &Node, request: HoldsDataRequest) -> Result<HoldsDataResponse, Status> {
    let (permit, engine) = (node.read_permit(RangeId(request.range)).await?, node.engine.clone());
    let span = permit.descriptor().span.clone();
    if !span.contains(&request.start) {
        return Err(moved(permit.descriptor()));
    }
    let look = move || {
        let mut holds_data = false;
        let scanned = engine.data.scan(&span, Direction::Forward, |_, _| {
            holds_data = true;
            ControlFlow::Break(())
        });
        scanned.map(|()| HoldsDataResponse { holds_data, end: span.end })
    };
    let found = node.guards.on_bulk_thread(look).await?.map_err(Failure::from)?;
    confirm(&permit)?;
    Ok(found)
}

/// All of a restore passes through one node at a time, so no replica receives more than that node's rate.
pub(crate) async fn restore_batch(node: &Arc<Node>, batch: RestoreBatch) -> Result<(), Status> {
    let bytes = batch.encoded_len();
    if bytes > MAX_WRITE_BYTES {
        return Err(too_large("batch", bytes, MAX_WRITE_BYTES).into());
    }
    node.snapshot_receiver.pace(bytes).await;
    let mut rest = &batch.records[..];
    while let [first, others @ ..] = rest {
        let (leader, range) = leader_of(node, &first.key).await?;
        let inside = 1 + others.iter().take_while(|record| range.span.contains(&record.key)).count();
        let part = RestoreBatch { backup: batch.backup.clone(), records: rest[..inside].to_vec() };
        let relayed = RelayedRestoreBatch {
            caller: Some(node.peers.caller(leader)),
            range: range.id.0,
            batch: Some(part),
        };
        let written = if leader == node.id {
            write_here(node, relayed).await
        } else {
            let mut peer = node.peers.client(leader, Lane::Snapshots)?;
            node.peers.while_up(leader, peer.restore_batch(relayed)).await.map(drop)
        };
        written.map_err(for_command)?;
        rest = &rest[inside..];
    }
    Ok(())
}

pub(crate) async fn write_here(node: &Arc<Node>, relayed: RelayedRestoreBatch) -> Result<(), Status> {
    let RestoreBatch { backup, records } = relayed.batch.unwrap_or_default();
    let is_expected = || !backup.is_empty() && node.cluster.record().restoring == backup;
    if !is_expected() {
        system::call(node, None).await?;
    }
    if !is_expected() {
        return Err(Status::failed_precondition("the cluster is not being restored from this backup"));
    }
    let (range, safe_point) = (node.standing(RangeId(relayed.range))?.descriptor, node.cluster.safe_point());
    if !records.iter().all(|record| range.span.contains(&record.key)) {
        return Err(moved(&range));
    }
    node.check_room(&range)?;
    let put = move |record: Record| {
        check_restorable(&record, safe_point)?;
        Ok(Mutation { key: record.key, action: Some(Action::Put(record.value)) })
    };
    let to_mutations = move || records.into_iter().map(put).collect::<Result<Vec<_>, Failure>>();
    let command = Command::write(range.bounds_version, node.guards.on_bulk_thread(to_mutations).await??)?;
    Ok(node.propose(|reply| Proposal::new(range.id, command, reply)).await?)
}

impl Node {
    /// For every request of a client.
    pub fn check_not_restoring(&self) -> Result<(), Failure> {
        if self.cluster.is_restoring() { Err(Failure::Invalid(HALF_RESTORED.into())) } else { Ok(()) }
    }
}
