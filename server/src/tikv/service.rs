//! TiKV's key-value service.

use std::sync::Arc;

use flotilla_engine::Tier;
use flotilla_proto::tikv::kvrpcpb::*;
use flotilla_proto::tikv::tikvpb::tikv_server::Tikv;
use flotilla_proto::tikv::tikvpb::{BatchCommandsRequest, BatchCommandsResponse};
use flotilla_raftstore::{Time, WriteError};
use prost::Message;
use tonic::{Request, Response, Status, Streaming};

use super::quick::{count_get, put_response};
use super::{KvRequest, Port};
use crate::driver;
use crate::kv::{Admitted, Attempt, Failure, Guards};
use crate::metrics::Arrival;
use crate::node::Node;
use crate::ports::intake::{Call, Share};

type Answer<T> = Result<Response<T>, Status>;

impl Port {
    /// Must be run to its end, if the request writes.
    pub(super) async fn answer_with_room<R: KvRequest>(
        &self,
        node: &Arc<Node>,
        call: &Call,
        request: R,
        admitted: Admitted,
        arrival: Arrival,
    ) -> (R::Reply, Share) {
        let timing = request.for_timing(arrival);
        let answer = if R::WRITES {
            let reply = request.answer(self, node).await;
            let share = call.try_room_for_reply(reply.encoded_len());
            (reply, share.unwrap_or_default())
        } else {
            call.read_with_room(admitted, request.encoded_len(), R::Reply::encoded_len, || {
                request.clone().answer(self, node)
            })
            .await
        };
        node.time_request(timing);
        answer
    }

    async fn unary<R: KvRequest>(&self, request: Request<R>) -> Answer<R::Reply> {
        self.unary_since(driver::now(), request).await
    }

    async fn unary_since<R: KvRequest>(&self, arrived_at: Time, request: Request<R>) -> Answer<R::Reply> {
        let (node, call, request) = (self.host.node()?.clone(), Call::of(&request)?, request.into_inner());
        let (port, _delays_exit) = (self.clone(), self.host.closing.subscribe());
        let (admitted, Arrival { at, admitted_at }) =
            node.guards.admit_timed(Guards::cost_of(&request)).await;
        // The time that an earlier attempt took was not spent waiting for admission.
        let arrival = Arrival { at: arrived_at, admitted_at: arrived_at + admitted_at.saturating_sub(at) };
        let answer = async move {
            let (reply, share) = port.answer_with_room(&node, &call, request, admitted, arrival).await;
            call.keep_until_sent(share);
            Response::new(reply)
        };
        // The call is dropped if its client leaves, and a write must keep its latches until it is answered.
        Ok(if R::WRITES { tokio::spawn(answer).await.map_err(|_| Failure::Unknown)? } else { answer.await })
    }

    async fn try_put(&self, request: &RawPutRequest) -> Result<Option<RawPutResponse>, Status> {
        let (node, _delays_exit) = (self.host.node()?, self.host.closing.subscribe());
        let (admitted, arrival) = node.guards.admit_timed(Guards::cost_of(request)).await;
        let Some(write) = self.quick_put(node, request) else { return Ok(None) };
        let (reply, outcome) = tokio::sync::oneshot::channel();
        node.store.propose(vec![write.into_proposal(move |outcome| drop((reply.send(outcome), admitted)))]);
        Ok(put_response(node, request, arrival, outcome.await.unwrap_or(Err(WriteError::Unknown))))
    }
}

#[tonic::async_trait]
impl Tikv for Port {
    type BatchCommandsStream = futures::stream::Empty<Result<BatchCommandsResponse, Status>>;

    async fn batch_commands(
        &self,
        _: Request<Streaming<BatchCommandsRequest>>,
    ) -> Answer<Self::BatchCommandsStream> {
        Err(Status::internal("this call has a route of its own, in `Port::add_batches`"))
    }

    async fn raw_get(&self, request: Request<RawGetRequest>) -> Answer<RawGetResponse> {
        let (node, call, now) = (self.host.node()?, Call::of(&request)?, driver::now());
        if let Attempt::Done(reply) = self.quick_get(node, request.get_ref(), Tier::Memory, now)
            && let Some(share) = call.try_room_for_reply(reply.value.len())
        {
            call.keep_until_sent(share);
            count_get(node, request.get_ref(), Tier::Memory, Arrival::at(now));
            return Ok(Response::new(reply));
        }
        Box::pin(self.unary(request)).await
    }

    async fn raw_batch_get(&self, request: Request<RawBatchGetRequest>) -> Answer<RawBatchGetResponse> {
        self.unary(request).await
    }

    async fn raw_put(&self, request: Request<RawPutRequest>) -> Answer<RawPutResponse> {
        let arrived_at = driver::now();
        match self.try_put(request.get_ref()).await? {
            Some(reply) => Ok(Response::new(reply)),
            None => Box::pin(self.unary_since(arrived_at, request)).await,
        }
    }

    async fn raw_batch_put(&self, request: Request<RawBatchPutRequest>) -> Answer<RawBatchPutResponse> {
        self.unary(request).await
    }

    async fn raw_delete(&self, request: Request<RawDeleteRequest>) -> Answer<RawDeleteResponse> {
        self.unary(request).await
    }

    async fn raw_batch_delete(
        &self,
        request: Request<RawBatchDeleteRequest>,
    ) -> Answer<RawBatchDeleteResponse> {
        self.unary(request).await
    }

    async fn raw_scan(&self, request: Request<RawScanRequest>) -> Answer<RawScanResponse> {
        self.unary(request).await
    }

    async fn raw_delete_range(
        &self,
        request: Request<RawDeleteRangeRequest>,
    ) -> Answer<RawDeleteRangeResponse> {
        self.unary(request).await
    }

    async fn raw_batch_scan(&self, request: Request<RawBatchScanRequest>) -> Answer<RawBatchScanResponse> {
        self.unary(request).await
    }

    async fn raw_get_key_ttl(&self, request: Request<RawGetKeyTtlRequest>) -> Answer<RawGetKeyTtlResponse> {
        self.unary(request).await
    }

    async fn raw_compare_and_swap(&self, request: Request<RawCasRequest>) -> Answer<RawCasResponse> {
        self.unary(request).await
    }

    async fn kv_get(&self, request: Request<GetRequest>) -> Answer<GetResponse> {
        self.unary(request).await
    }

    async fn kv_scan(&self, request: Request<ScanRequest>) -> Answer<ScanResponse> {
        self.unary(request).await
    }

    async fn kv_prewrite(&self, request: Request<PrewriteRequest>) -> Answer<PrewriteResponse> {
        self.unary(request).await
    }

    async fn kv_commit(&self, request: Request<CommitRequest>) -> Answer<CommitResponse> {
        self.unary(request).await
    }

    async fn kv_cleanup(&self, request: Request<CleanupRequest>) -> Answer<CleanupResponse> {
        self.unary(request).await
    }

    async fn kv_batch_get(&self, request: Request<BatchGetRequest>) -> Answer<BatchGetResponse> {
        self.unary(request).await
    }

    async fn kv_batch_rollback(
        &self,
        request: Request<BatchRollbackRequest>,
    ) -> Answer<BatchRollbackResponse> {
        self.unary(request).await
    }

    async fn kv_scan_lock(&self, request: Request<ScanLockRequest>) -> Answer<ScanLockResponse> {
        self.unary(request).await
    }

    async fn kv_resolve_lock(&self, request: Request<ResolveLockRequest>) -> Answer<ResolveLockResponse> {
        self.unary(request).await
    }

    async fn kv_delete_range(&self, request: Request<DeleteRangeRequest>) -> Answer<DeleteRangeResponse> {
        self.unary(request).await
    }

    async fn kv_pessimistic_lock(
        &self,
        request: Request<PessimisticLockRequest>,
    ) -> Answer<PessimisticLockResponse> {
        self.unary(request).await
    }

    async fn kv_pessimistic_rollback(
        &self,
        request: Request<PessimisticRollbackRequest>,
    ) -> Answer<PessimisticRollbackResponse> {
        self.unary(request).await
    }

    async fn kv_check_txn_status(
        &self,
        request: Request<CheckTxnStatusRequest>,
    ) -> Answer<CheckTxnStatusResponse> {
        self.unary(request).await
    }

    async fn kv_txn_heart_beat(&self, request: Request<TxnHeartBeatRequest>) -> Answer<TxnHeartBeatResponse> {
        self.unary(request).await
    }

    async fn kv_check_secondary_locks(
        &self,
        request: Request<CheckSecondaryLocksRequest>,
    ) -> Answer<CheckSecondaryLocksResponse> {
        self.unary(request).await
    }

    async fn unsafe_destroy_range(
        &self,
        request: Request<UnsafeDestroyRangeRequest>,
    ) -> Answer<UnsafeDestroyRangeResponse> {
        // It only makes other requests, perhaps of this node, which would wait behind its own admission.
        Ok(Response::new(request.into_inner().answer(self, self.host.node()?).await))
    }
}
