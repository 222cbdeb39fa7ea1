//! What each transactional request means, the same whether it comes alone or in a batch.

use std::sync::Arc;

use flotilla_proto::tikv::kvrpcpb::*;
use flotilla_proto::{NodeId, RangeId, Table, txn_keys};
use flotilla_raftstore::Refusal;
use flotilla_txn::{Error, Space};

use super::regions::region_error;
use super::{KvRequest, Port};
use crate::kv::Failure;
use crate::node::Node;
use crate::txn::Target;

/// Replies differ in where they carry a refusal.
trait Refusable: Default {
    fn refused(errors: Vec<KeyError>) -> Self;
}

macro_rules! refusable {
    ($($response:ident),+: |$reply:ident, $errors:ident| $fill:expr) => {
        $(impl Refusable for $response {
            fn refused($errors: Vec<KeyError>) -> Self {
                let mut $reply = Self::default();
                $fill;
                $reply
            }
        })+
    };
}

fn first(errors: Vec<KeyError>) -> Option<Box<KeyError>> {
    errors.into_iter().next().map(Box::new)
}

refusable!(GetResponse, CommitResponse, BatchRollbackResponse, CleanupResponse, TxnHeartBeatResponse,
    CheckTxnStatusResponse, CheckSecondaryLocksResponse, ScanLockResponse, ResolveLockResponse:
    |reply, errors| reply.key_error = first(errors));
refusable!(PrewriteResponse, PessimisticLockResponse, PessimisticRollbackResponse:
    |reply, errors| reply.errors = errors);
refusable!(DeleteRangeResponse, UnsafeDestroyRangeResponse:
    |reply, errors| reply.error = errors.into_iter().map(|error| error.abort).collect());
// The Go client looks in the reply, and the Rust client only in its pairs.
refusable!(BatchGetResponse, ScanResponse: |reply, errors| {
    reply.key_error = first(errors);
    reply.pairs = vec![TxnPair { key_error: reply.key_error.clone(), ..TxnPair::default() }];
});

/// Clients repeat a request after a region error, which every one of these can bear.
fn key_errors(failure: Failure) -> Result<Vec<KeyError>, Failure> {
    match failure {
        Failure::Txn(Error::Keys(errors)) => Ok(errors),
        Failure::Txn(_) | Failure::Invalid(_) | Failure::Refused(Refusal::Invalid(_)) => {
            Ok(vec![KeyError { abort: failure.to_string(), ..KeyError::default() }])
        }
        _ => Err(failure),
    }
}

fn count<T>(node: &Node, writes: bool, outcome: &Result<T, Failure>) {
    let counters = if writes { &node.metrics.writes } else { &node.metrics.reads };
    if outcome.is_ok() { &counters.done } else { &counters.failed }.inc();
    if let Err(Failure::Txn(error)) = outcome {
        node.transactions.count_refusal(error);
    }
}

macro_rules! call {
    ($request:ty => $response:ident, writes: $writes:literal, $run:expr) => {
        impl KvRequest for $request {
            type Reply = $response;
            const WRITES: bool = $writes;

            fn region_id(&self) -> u64 {
                self.context.as_ref().map_or(0, |context| context.region_id)
            }

            async fn answer(self, port: &Port, node: &Arc<Node>) -> $response {
                let region_id = self.region_id();
                let outcome = match port.target(node, self.context.as_ref()) {
                    Ok(target) => $run(node, target, self).await,
                    Err(failure) => Err(failure),
                };
                count(node, $writes, &outcome);
                outcome.unwrap_or_else(|failure| {
                    key_errors(failure).map(Refusable::refused).unwrap_or_else(|failure| $response {
                        region_error: Some(region_error(region_id, failure).into()),
                        ..Default::default()
                    })
                })
            }
        }
    };
}

call!(GetRequest => GetResponse, writes: false, Node::txn_get);
call!(BatchGetRequest => BatchGetResponse, writes: false, Node::txn_batch_get);
call!(ScanRequest => ScanResponse, writes: false, Node::txn_scan);
call!(ScanLockRequest => ScanLockResponse, writes: false, Node::txn_scan_locks);
call!(PrewriteRequest => PrewriteResponse, writes: true, Node::txn_write);
call!(CommitRequest => CommitResponse, writes: true, Node::txn_write);
call!(BatchRollbackRequest => BatchRollbackResponse, writes: true, Node::txn_write);
call!(CleanupRequest => CleanupResponse, writes: true, Node::txn_write);
call!(CheckTxnStatusRequest => CheckTxnStatusResponse, writes: true, Node::txn_check_status);
call!(CheckSecondaryLocksRequest => CheckSecondaryLocksResponse, writes: true, Node::txn_write);
call!(TxnHeartBeatRequest => TxnHeartBeatResponse, writes: true, Node::txn_write);
call!(PessimisticLockRequest => PessimisticLockResponse, writes: true, Node::txn_lock);
call!(PessimisticRollbackRequest => PessimisticRollbackResponse, writes: true, Node::txn_write);
call!(ResolveLockRequest => ResolveLockResponse, writes: true, Node::txn_resolve_locks);
call!(DeleteRangeRequest => DeleteRangeResponse, writes: true, delete_range);
call!(UnsafeDestroyRangeRequest => UnsafeDestroyRangeResponse, writes: true, destroy_range);

async fn delete_range(
    node: &Arc<Node>,
    target: Target,
    request: DeleteRangeRequest,
) -> Result<DeleteRangeResponse, Failure> {
    if !request.notify_only {
        node.txn_delete_range(target, txn_keys::span(&request.start_key, &request.end_key)).await?;
    }
    Ok(DeleteRangeResponse::default())
}

async fn destroy_range(
    node: &Arc<Node>,
    target: Target,
    request: UnsafeDestroyRangeRequest,
) -> Result<UnsafeDestroyRangeResponse, Failure> {
    node.txn_destroy_range(target.space, txn_keys::span(&request.start_key, &request.end_key)).await?;
    Ok(UnsafeDestroyRangeResponse::default())
}

impl Port {
    fn target(&self, node: &Node, context: Option<&TxnContext>) -> Result<Target, Failure> {
        let blank = TxnContext::default();
        let context = context.unwrap_or(&blank);
        if self.table != Table::Txn {
            return Err(Failure::Invalid(self.wrong_port("transactional")));
        }
        if let Some(peer) = context.peer.filter(|peer| peer.store_id != node.id.0) {
            return Err(Failure::WrongNode { asked: NodeId(peer.store_id), actual: node.id });
        }
        let space = match ApiVersion::try_from(context.api_version) {
            Ok(ApiVersion::V1 | ApiVersion::V1ttl) => Space::V1,
            Ok(ApiVersion::V2) => Space::V2,
            Err(_) => {
                return Err(Failure::Invalid(format!("API version {} is not served", context.api_version)));
            }
        };
        node.check_not_restoring()?;
        let bounds_version = context.region_epoch.unwrap_or_default().version;
        Ok(Target { range: RangeId(context.region_id), bounds_version, space })
    }
}
