//! `BatchCommands`: many requests on one stream, run side by side and answered as they finish.

use std::sync::Arc;
use std::task::{Poll, ready};

use flotilla_proto::STREAM_DRAINED;
use flotilla_proto::tikv::tikvpb::batch_commands_request::request::Cmd as Ask;
use flotilla_proto::tikv::tikvpb::batch_commands_response::Response;
use flotilla_proto::tikv::tikvpb::batch_commands_response::response::Cmd as Reply;
use flotilla_proto::tikv::tikvpb::{BatchCommandsEmptyResponse, BatchCommandsRequest, BatchCommandsResponse};
use futures::{FutureExt, Stream};
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tonic::{Status, Streaming};

use super::Port;
use super::commands::RawRequest;
use crate::node::Node;

/// Requests of one stream that are running, or whose replies the client has not taken.
const MAX_OUTSTANDING: usize = 4096;
/// Replies are grouped up to about this size, well under what clients accept by default.
const GROUP_BYTES: usize = 1 << 20;

/// Larger replies wait for room in their stream's budget.
const SMALL_REPLY_BYTES: usize = 16 << 10;
const LARGE_REPLIES_BYTES: usize = 64 << 20;

/// The permit is a large reply's share of the budget.
type Finished = Result<(u64, Option<Reply>, Option<OwnedSemaphorePermit>), Status>;

/// A request's room in the reply queue and in the node's memory budget, taken before it starts.
struct Ticket {
    id: u64,
    slot: mpsc::OwnedPermit<Finished>,
    admitted: Option<OwnedSemaphorePermit>,
    reply_budget: Arc<Semaphore>,
}

impl Port {
    pub(super) fn serve_batches(
        self,
        node: Arc<Node>,
        batches: Streaming<BatchCommandsRequest>,
    ) -> impl Stream<Item = Result<BatchCommandsResponse, Status>> {
        let (finished, replies) = mpsc::channel(MAX_OUTSTANDING);
        let mut closing = self.host.closing.subscribe();
        tokio::spawn(async move {
            let status = tokio::select! {
                biased;
                () = closing.wait_for(|is_closing| *is_closing).map(drop) => Status::unavailable(STREAM_DRAINED),
                ended = self.start_requests(&node, batches, &finished) => match ended {
                    Ok(()) => return,
                    Err(status) => status,
                },
            };
            // All the room in the queue is free only when every request that started has been answered.
            if let Ok(Some(slot)) = finished.reserve_many(MAX_OUTSTANDING).await.map(|mut slots| slots.next())
            {
                slot.send(Err(status));
            }
        });
        group(replies)
    }

    async fn start_requests(
        &self,
        node: &Arc<Node>,
        mut batches: Streaming<BatchCommandsRequest>,
        finished: &mpsc::Sender<Finished>,
    ) -> Result<(), Status> {
        let reply_budget = Arc::new(Semaphore::new(LARGE_REPLIES_BYTES));
        while let Some(BatchCommandsRequest { requests, request_ids }) = batches.message().await? {
            if requests.len() != request_ids.len() {
                let counts = format!("{} requests but {} ids", requests.len(), request_ids.len());
                return Err(Status::invalid_argument(format!("the batch has {counts}")));
            }
            for (id, request) in request_ids.into_iter().zip(requests) {
                let Ok(slot) = finished.clone().reserve_owned().await else { return Ok(()) };
                let admitted = node.guards.admit(request.encoded_len()).await;
                self.start(
                    node,
                    Ticket { id, slot, admitted, reply_budget: reply_budget.clone() },
                    request.cmd,
                );
            }
        }
        Ok(())
    }

    fn start(&self, node: &Arc<Node>, ticket: Ticket, request: Option<Ask>) {
        let reply = match request {
            Some(Ask::RawGet(request)) => return self.spawn(node, ticket, request, Reply::RawGet),
            Some(Ask::RawBatchGet(request)) => return self.spawn(node, ticket, request, Reply::RawBatchGet),
            Some(Ask::RawPut(request)) => return self.spawn(node, ticket, request, Reply::RawPut),
            Some(Ask::RawBatchPut(request)) => return self.spawn(node, ticket, request, Reply::RawBatchPut),
            Some(Ask::RawDelete(request)) => return self.spawn(node, ticket, request, Reply::RawDelete),
            Some(Ask::RawBatchDelete(request)) => {
                return self.spawn(node, ticket, request, Reply::RawBatchDelete);
            }
            Some(Ask::RawScan(request)) => return self.spawn(node, ticket, request, Reply::RawScan),
            Some(Ask::RawDeleteRange(request)) => {
                return self.spawn(node, ticket, request, Reply::RawDeleteRange);
            }
            Some(Ask::RawBatchScan(request)) => {
                return self.spawn(node, ticket, request, Reply::RawBatchScan);
            }
            Some(Ask::RawGetKeyTtl(request)) => {
                return self.spawn(node, ticket, request, Reply::RawGetKeyTtl);
            }
            Some(Ask::RawCompareAndSwap(request)) => {
                return self.spawn(node, ticket, request, Reply::RawCompareAndSwap);
            }
            Some(Ask::Empty(request)) => {
                Some(Reply::Empty(BatchCommandsEmptyResponse { test_id: request.test_id }))
            }
            // A command that is not served gets an empty reply, which fails it and spares the stream.
            None => None,
        };
        ticket.slot.send(Ok((ticket.id, reply, None)));
    }

    fn spawn<R: RawRequest>(
        &self,
        node: &Arc<Node>,
        ticket: Ticket,
        request: R,
        wrap: fn(R::Reply) -> Reply,
    ) {
        let (port, node, Ticket { id, slot, admitted, reply_budget }) = (self.clone(), node.clone(), ticket);
        tokio::spawn(async move {
            let again = (!R::WRITES).then(|| request.clone());
            let (mut reply, mut share) = (wrap(port.answer(&node, request).await), None);
            let size = reply.encoded_len().min(LARGE_REPLIES_BYTES);
            if let Some(request) = again.filter(|_| size > SMALL_REPLY_BYTES) {
                share = reply_budget.clone().try_acquire_many_owned(size as u32).ok();
                if share.is_none() {
                    // A read can be repeated, so it need not hold its result while the client catches up.
                    drop(reply);
                    share = reply_budget.acquire_many_owned(size as u32).await.ok();
                    reply = wrap(port.answer(&node, request).await);
                }
            }
            slot.send(Ok((id, Some(reply), share)));
            drop(admitted);
        });
    }
}

/// Puts whatever has finished into one message, and never waits for more.
fn group(mut replies: mpsc::Receiver<Finished>) -> impl Stream<Item = Result<BatchCommandsResponse, Status>> {
    let mut held_over = None;
    futures::stream::poll_fn(move |task| {
        let mut next = match held_over.take() {
            Some(finished) => Some(finished),
            None => ready!(replies.poll_recv(task)),
        };
        let (mut group, mut bytes) = (BatchCommandsResponse::default(), 0);
        while let Some(finished) = next {
            let size = finished
                .as_ref()
                .map_or(GROUP_BYTES, |(_, reply, _)| reply.as_ref().map_or(0, Reply::encoded_len));
            if bytes + size >= GROUP_BYTES && !group.responses.is_empty() {
                held_over = Some(finished);
                break;
            }
            let (id, cmd, _) = finished?;
            bytes += size;
            group.request_ids.push(id);
            group.responses.push(Response { cmd });
            next = replies.try_recv().ok();
        }
        Poll::Ready((!group.responses.is_empty()).then_some(Ok(group)))
    })
}
