//! `BatchCommands`: many requests on one stream, run side by side and answered as they finish.

use std::sync::Arc;

use axum::Extension;
use axum::body::Body;
use flotilla_engine::Tier;
use flotilla_proto::STREAM_DRAINED;
use flotilla_proto::tikv::kvrpcpb::{RawGetRequest, RawPutRequest};
use flotilla_proto::tikv::tikvpb::batch_commands_request::Request;
use flotilla_proto::tikv::tikvpb::batch_commands_request::request::Cmd as Ask;
use flotilla_proto::tikv::tikvpb::batch_commands_response::response::Cmd as Reply;
use flotilla_proto::tikv::tikvpb::{BatchCommandsEmptyResponse, BatchCommandsRequest, BatchCommandsResponse};
use flotilla_raftstore::{Proposal, Time};
use futures::{FutureExt, Stream, TryStreamExt};
use tonic::Status;
use tonic::service::Routes;

use super::quick::{count_get, put_response};
use super::replies::Replies;
use super::{KvRequest, Port};
use crate::driver;
use crate::kv::{Admitted, Attempt, Guards};
use crate::metrics::Arrival;
use crate::node::Node;
use crate::ports::intake::{Call, Share, decode_stream, encode_stream};

/// Requests are admitted and started this many at a time, with a turn for other tasks in between.
const CHUNK_REQUESTS: usize = 256;
/// Gets that missed the cache share a thread this many at a time.
const DISK_READS_TOGETHER: usize = 8;

/// What the requests of one stream share.
struct Session {
    port: Port,
    node: Arc<Node>,
    replies: Arc<Replies>,
    call: Arc<Call>,
}

/// A request's id, and its share of the node's memory.
struct Ticket {
    id: u64,
    admitted: Admitted,
    arrival: Arrival,
}

impl Ticket {
    fn answer(self, replies: &Replies, reply: Option<Reply>, share: Share) {
        replies.push(self.id, reply, share);
    }
}

impl Port {
    pub fn add_batches(&self, routes: Routes) -> Routes {
        let port = self.clone();
        let serve =
            async move |Extension(call): Extension<Arc<Call>>, body: Body| match port.host.node().cloned() {
                Ok(node) => encode_stream(port.serve_batches(node, call, decode_stream(body))),
                Err(status) => status.into_http(),
            };
        routes.into_axum_router().route("/tikvpb.Tikv/BatchCommands", axum::routing::post(serve)).into()
    }

    fn serve_batches(
        self,
        node: Arc<Node>,
        call: Arc<Call>,
        batches: impl Stream<Item = Result<BatchCommandsRequest, Status>> + Unpin + Send + 'static,
    ) -> impl Stream<Item = Result<BatchCommandsResponse, Status>> {
        let (replies, messages) = Replies::open(call.clone());
        let mut closing = self.host.closing.subscribe();
        let session = Arc::new(Session { port: self, node, replies, call });
        tokio::spawn(async move {
            let ending = tokio::select! {
                biased;
                () = closing.wait_for(|is_closing| *is_closing).map(drop) => Err(Status::unavailable(STREAM_DRAINED)),
                ending = session.start_requests(batches) => ending,
            };
            session.replies.end(ending).await;
        });
        messages
    }
}

impl Session {
    /// May be cancelled at any wait, since a chunk starts whole or not at all.
    async fn start_requests(
        self: &Arc<Self>,
        mut batches: impl Stream<Item = Result<BatchCommandsRequest, Status>> + Unpin,
    ) -> Result<(), Status> {
        while let Some(BatchCommandsRequest { requests, request_ids }) = batches.try_next().await? {
            if requests.len() != request_ids.len() {
                let counts = format!("{} requests but {} ids", requests.len(), request_ids.len());
                return Err(Status::invalid_argument(format!("the batch has {counts}")));
            }
            let mut requests = requests.into_iter();
            for ids in request_ids.chunks(CHUNK_REQUESTS) {
                let costs: Vec<_> = requests.as_slice()[..ids.len()].iter().map(Guards::cost_of).collect();
                let Some(places) = self.replies.reserve(ids.len()).await else { return Ok(()) };
                let (mut admitted, arrival) = self.node.guards.admit_timed(costs.iter().sum()).await;
                places.forget();
                let tickets = ids.iter().zip(costs).map(|(id, cost)| Ticket {
                    id: *id,
                    admitted: admitted.split(cost),
                    arrival,
                });
                self.start_chunk(tickets.zip(&mut requests), arrival.admitted_at);
                if ids.len() == CHUNK_REQUESTS {
                    tokio::task::yield_now().await;
                }
            }
        }
        Ok(())
    }

    fn start_chunk(self: &Arc<Self>, requests: impl Iterator<Item = (Ticket, Request)>, now: Time) {
        let (mut proposals, mut uncached) = (Vec::new(), Vec::new());
        for (ticket, request) in requests {
            match request.cmd {
                Some(Ask::RawGet(get)) => uncached.extend(self.get(ticket, get, Tier::Memory, now)),
                Some(Ask::RawPut(put)) => proposals.extend(self.put(ticket, put)),
                Some(Ask::RawBatchGet(request)) => self.spawn(ticket, request, Reply::RawBatchGet),
                Some(Ask::RawBatchPut(request)) => self.spawn(ticket, request, Reply::RawBatchPut),
                Some(Ask::RawDelete(request)) => self.spawn(ticket, request, Reply::RawDelete),
                Some(Ask::RawBatchDelete(request)) => self.spawn(ticket, request, Reply::RawBatchDelete),
                Some(Ask::RawScan(request)) => self.spawn(ticket, request, Reply::RawScan),
                Some(Ask::RawDeleteRange(request)) => self.spawn(ticket, request, Reply::RawDeleteRange),
                Some(Ask::RawBatchScan(request)) => self.spawn(ticket, request, Reply::RawBatchScan),
                Some(Ask::RawGetKeyTtl(request)) => self.spawn(ticket, request, Reply::RawGetKeyTtl),
                Some(Ask::RawCompareAndSwap(request)) => {
                    self.spawn(ticket, request, Reply::RawCompareAndSwap)
                }
                Some(Ask::Get(request)) => self.spawn(ticket, request, Reply::Get),
                Some(Ask::Scan(request)) => self.spawn(ticket, request, Reply::Scan),
                Some(Ask::Prewrite(request)) => self.spawn(ticket, request, Reply::Prewrite),
                Some(Ask::Commit(request)) => self.spawn(ticket, request, Reply::Commit),
                Some(Ask::Cleanup(request)) => self.spawn(ticket, request, Reply::Cleanup),
                Some(Ask::BatchGet(request)) => self.spawn(ticket, request, Reply::BatchGet),
                Some(Ask::BatchRollback(request)) => self.spawn(ticket, request, Reply::BatchRollback),
                Some(Ask::ScanLock(request)) => self.spawn(ticket, request, Reply::ScanLock),
                Some(Ask::ResolveLock(request)) => self.spawn(ticket, request, Reply::ResolveLock),
                Some(Ask::DeleteRange(request)) => self.spawn(ticket, request, Reply::DeleteRange),
                Some(Ask::PessimisticLock(request)) => self.spawn(ticket, request, Reply::PessimisticLock),
                Some(Ask::PessimisticRollback(request)) => {
                    self.spawn(ticket, request, Reply::PessimisticRollback)
                }
                Some(Ask::CheckTxnStatus(request)) => self.spawn(ticket, request, Reply::CheckTxnStatus),
                Some(Ask::TxnHeartBeat(request)) => self.spawn(ticket, request, Reply::TxnHeartBeat),
                Some(Ask::CheckSecondaryLocks(request)) => {
                    self.spawn(ticket, request, Reply::CheckSecondaryLocks)
                }
                Some(Ask::Empty(request)) => {
                    let reply = Reply::Empty(BatchCommandsEmptyResponse { test_id: request.test_id });
                    ticket.answer(&self.replies, Some(reply), Share::default());
                }
                // A command that is not served gets an empty reply, which fails it and spares the stream.
                None => ticket.answer(&self.replies, None, Share::default()),
            }
        }
        self.node.store.propose(proposals);
        while !uncached.is_empty() {
            let gets = uncached.split_off(uncached.len().saturating_sub(DISK_READS_TOGETHER));
            tokio::spawn(self.clone().get_from_disk(gets));
        }
    }

    /// Gives the request back if it needs a slower tier.
    fn get(
        self: &Arc<Self>,
        ticket: Ticket,
        request: RawGetRequest,
        tier: Tier,
        now: Time,
    ) -> Option<(Ticket, RawGetRequest)> {
        match self.port.quick_get(&self.node, &request, tier, now) {
            Attempt::Done(reply) if let Some(share) = self.call.try_room_for_reply(reply.value.len()) => {
                count_get(&self.node, &request, tier, ticket.arrival);
                ticket.answer(&self.replies, Some(Reply::RawGet(reply)), share);
            }
            Attempt::NeedsDisk => return Some((ticket, request)),
            Attempt::Done(_) | Attempt::Declined => self.spawn(ticket, request, Reply::RawGet),
        }
        None
    }

    async fn get_from_disk(self: Arc<Self>, gets: Vec<(Ticket, RawGetRequest)>) {
        let session = self.clone();
        let read = move || {
            for (ticket, request) in gets {
                session.get(ticket, request, Tier::Disk, driver::now());
            }
        };
        // It fails only as the runtime shuts down.
        let _ = self.node.guards.on_disk_thread(read).await;
    }

    fn put(self: &Arc<Self>, ticket: Ticket, request: RawPutRequest) -> Option<Proposal> {
        let Some(write) = self.port.quick_put(&self.node, &request) else {
            self.spawn(ticket, request, Reply::RawPut);
            return None;
        };
        let session = self.clone();
        Some(write.into_proposal(move |outcome| {
            match put_response(&session.node, &request, ticket.arrival, outcome) {
                Some(reply) => ticket.answer(&session.replies, Some(Reply::RawPut(reply)), Share::default()),
                None => session.spawn(ticket, request, Reply::RawPut),
            }
        }))
    }

    fn spawn<R: KvRequest>(self: &Arc<Self>, ticket: Ticket, request: R, wrap: fn(R::Reply) -> Reply) {
        let session = self.clone();
        tokio::spawn(async move {
            let Self { port, node, replies, call } = &*session;
            let (reply, share) =
                port.answer_with_room(node, call, request, ticket.admitted, ticket.arrival).await;
            replies.push(ticket.id, Some(wrap(reply)), share);
        });
    }
}
