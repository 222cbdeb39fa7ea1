//! TiKV's key-value service.

use std::pin::Pin;

use flotilla_engine::Tier;
use flotilla_proto::tikv::kvrpcpb::*;
use flotilla_proto::tikv::tikvpb::tikv_server::Tikv;
use flotilla_proto::tikv::tikvpb::{BatchCommandsRequest, BatchCommandsResponse};
use flotilla_raftstore::WriteError;
use futures::Stream;
use tonic::{Request, Response, Status, Streaming};

use super::Port;
use super::commands::RawRequest;
use super::quick::put_response;
use crate::driver;
use crate::kv::{Attempt, Failure, Guards};

type Answer<T> = Result<Response<T>, Status>;

impl Port {
    async fn unary<R: RawRequest>(&self, request: Request<R>) -> Answer<R::Reply> {
        let (node, request) = (self.host.node()?, request.into_inner());
        let _delays_exit = self.host.closing.subscribe();
        let admitted = node.guards.admit(Guards::cost_of(&request)).await;
        if !R::WRITES {
            return Ok(Response::new(self.answer(node, request).await));
        }
        // The call is dropped if its client leaves, and a write must keep its latches until it is answered.
        let (port, node) = (self.clone(), node.clone());
        let write = tokio::spawn(async move {
            let _admitted = admitted;
            port.answer(&node, request).await
        });
        Ok(Response::new(write.await.map_err(|_| Failure::Unknown)?))
    }

    async fn try_put(&self, request: &RawPutRequest) -> Result<Option<RawPutResponse>, Status> {
        let (node, _delays_exit) = (self.host.node()?, self.host.closing.subscribe());
        let admitted = node.guards.admit(Guards::cost_of(request)).await;
        let Some(write) = self.quick_put(node, request) else { return Ok(None) };
        let (reply, outcome) = tokio::sync::oneshot::channel();
        node.store.propose(vec![write.into_proposal(move |outcome| drop((reply.send(outcome), admitted)))]);
        Ok(put_response(node, request, outcome.await.unwrap_or(Err(WriteError::Unknown))))
    }
}

#[tonic::async_trait]
impl Tikv for Port {
    type BatchCommandsStream = Pin<Box<dyn Stream<Item = Result<BatchCommandsResponse, Status>> + Send>>;

    async fn batch_commands(
        &self,
        request: Request<Streaming<BatchCommandsRequest>>,
    ) -> Answer<Self::BatchCommandsStream> {
        Ok(Response::new(Box::pin(
            self.clone().serve_batches(self.host.node()?.clone(), request.into_inner()),
        )))
    }

    async fn raw_get(&self, request: Request<RawGetRequest>) -> Answer<RawGetResponse> {
        let node = self.host.node()?;
        if let Attempt::Done(reply) = self.quick_get(node, request.get_ref(), Tier::Memory, driver::now()) {
            node.metrics.reads.done.inc();
            return Ok(Response::new(reply));
        }
        Box::pin(self.unary(request)).await
    }

    async fn raw_batch_get(&self, request: Request<RawBatchGetRequest>) -> Answer<RawBatchGetResponse> {
        self.unary(request).await
    }

    async fn raw_put(&self, request: Request<RawPutRequest>) -> Answer<RawPutResponse> {
        match self.try_put(request.get_ref()).await? {
            Some(reply) => Ok(Response::new(reply)),
            None => Box::pin(self.unary(request)).await,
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
}
