//! Gets something done by a range's leader, whichever node that is.

use std::sync::Arc;
use std::time::{Duration, Instant};

use flotilla_proto::peer::LeadRequest;
use flotilla_proto::peer::lead_request::Action;
use flotilla_proto::{Descriptor, Malformed, NodeId, RangeId};
use flotilla_raftstore::{Command, Input, Proposal};
use tonic::{Code, Status};

use super::Lane;
use crate::kv::Failure;
use crate::node::Node;

/// How long an administrative step may go without progress.
pub(crate) const PATIENCE: Duration = Duration::from_secs(15);
const CALL_TIMEOUT: Duration = Duration::from_secs(10);

/// Whether the same call may succeed in a moment. Broken connections show up under several codes.
pub(crate) fn is_passing(status: &Status) -> bool {
    matches!(status.code(), Code::Unavailable | Code::Unknown | Code::Cancelled | Code::Internal)
}

/// Repeats a call on the range's leader until it gets a final answer. The call must be safe to repeat.
pub(crate) async fn at_leader<T, F>(
    node: &Node,
    range: RangeId,
    mut call: impl FnMut(NodeId) -> F,
) -> Result<T, Status>
where
    F: Future<Output = Result<T, Status>>,
{
    let deadline = Instant::now() + PATIENCE;
    loop {
        let (leader, is_known) = {
            let directory = node.cluster.directory();
            let entry = directory.get(range);
            (entry.and_then(|entry| node.cluster.live_leader(entry)), entry.is_some() || directory.gaps() > 0)
        };
        let obstacle = match leader {
            Some(leader) => match tokio::time::timeout(CALL_TIMEOUT, call(leader.node)).await {
                Ok(Err(status)) if is_passing(&status) => status.message().to_owned(),
                Ok(outcome) => return outcome,
                Err(_) => format!("node {}, its leader, does not answer", leader.node),
            },
            None if is_known => "it has no leader; a majority of its voters must be up".to_owned(),
            None => {
                return Err(Status::not_found(format!(
                    "there is no range {range}; see `flotilla range list`"
                )));
            }
        };
        if Instant::now() >= deadline {
            return Err(Status::failed_precondition(format!("gave up on range {range}: {obstacle}")));
        }
        node.cluster.next_change().await;
    }
}

pub(crate) async fn current_descriptor(node: &Node, range: RangeId) -> Result<Arc<Descriptor>, Status> {
    Ok(current_state(node, range).await?.0)
}

/// Also returns an index by which a replica shows every write acknowledged before the call.
pub(crate) async fn current_state(node: &Node, range: RangeId) -> Result<(Arc<Descriptor>, u64), Status> {
    at_leader(node, range, |leader| call_leader(node, leader, range, None)).await
}

/// Makes one attempt. With no action, it reads the range's descriptor as it now is.
pub(crate) async fn ask_leader(
    node: &Node,
    leader: NodeId,
    range: RangeId,
    action: Option<Action>,
) -> Result<Arc<Descriptor>, Status> {
    Ok(call_leader(node, leader, range, action).await?.0)
}

async fn call_leader(
    node: &Node,
    leader: NodeId,
    range: RangeId,
    action: Option<Action>,
) -> Result<(Arc<Descriptor>, u64), Status> {
    let (descriptor, applied_index) = if leader == node.id {
        lead(node, range, action).await?
    } else {
        let request = LeadRequest { caller: Some(node.peers.caller(leader)), range: range.0, action };
        let reply = node.peers.client(leader, Lane::Control)?.lead(request).await?.into_inner();
        (Descriptor::from_wire(reply.descriptor.as_ref())?.into(), reply.applied_index)
    };
    node.cluster.learn(&descriptor);
    Ok((descriptor, applied_index))
}

pub(super) async fn lead(
    node: &Node,
    range: RangeId,
    action: Option<Action>,
) -> Result<(Arc<Descriptor>, u64), Status> {
    match action {
        None => {
            return Ok((
                node.read_permit(range).await?.descriptor().clone(),
                node.applied_index(range).await?,
            ));
        }
        Some(Action::Propose(command)) => {
            let command = Command::from_wire(command)?;
            if !command.is_admin() {
                return Err(Malformed("a peer proposes a plain write").into());
            }
            node.propose(|reply| Proposal::new(range, command, reply)).await?;
        }
        Some(Action::TransferToNode(to)) => {
            let started =
                node.store.ask(|reply| Input::TransferLeader { range, to: NodeId(to), reply }).await;
            started.ok_or(Failure::Stopping)?.map_err(Failure::from)?;
        }
    }
    Ok((node.standing(range)?.descriptor, 0))
}
