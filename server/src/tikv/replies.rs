//! The replies of one `BatchCommands` stream, from when a request starts until the client takes them.
//!
//! # Invariants
//! 1. A request takes a place before it starts, and gives it back when its reply leaves. That bounds
//!    the queue.
//! 2. Every request that starts adds exactly one reply.
//! 3. Once the client has gone, no reply is kept. Others may be waiting for its share.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use flotilla_proto::tikv::tikvpb::BatchCommandsResponse;
use flotilla_proto::tikv::tikvpb::batch_commands_response::Response;
use flotilla_proto::tikv::tikvpb::batch_commands_response::response::Cmd as Reply;
use futures::Stream;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use tonic::Status;

use crate::ports::intake::{Call, Charge, Share};

/// Requests of one stream that are running, or whose replies the client has not taken.
const PLACES: usize = 4096;
/// Replies are grouped up to about this size, well under what clients accept by default.
const GROUP_BYTES: usize = 1 << 20;
/// What a reply costs in the queue besides its bytes.
const REPLY_OVERHEAD_BYTES: usize = size_of::<Finished>();
/// The connection is charged for the queue in steps of this size, which most replies do not cross.
const CHARGE_STEP_BYTES: usize = 16 << 10;

pub(super) struct Replies {
    call: Arc<Call>,
    places: Semaphore,
    queue: Mutex<Queue>,
}

struct Queue {
    finished: VecDeque<Finished>,
    /// The memory of the replies that have no share.
    bytes: usize,
    charge: Charge,
    /// How the stream ends, once it has nothing more to answer.
    ending: Option<Result<(), Status>>,
    reader: Option<Waker>,
}

struct Finished {
    id: u64,
    reply: Option<Reply>,
    bytes: usize,
    share: Share,
}

impl Finished {
    fn cost(&self) -> usize {
        REPLY_OVERHEAD_BYTES + self.share.leaves(self.bytes)
    }
}

impl Queue {
    fn resize(&mut self, bytes: usize) {
        self.bytes = bytes;
        self.charge.set(bytes - bytes % CHARGE_STEP_BYTES);
    }
}

impl Replies {
    /// Returns the queue, and the messages that empty it.
    pub fn open(call: Arc<Call>) -> (Arc<Self>, impl Stream<Item = Result<BatchCommandsResponse, Status>>) {
        let queue =
            Queue { finished: VecDeque::new(), bytes: 0, charge: call.charge(0), ending: None, reader: None };
        let replies = Arc::new(Self { call, places: Semaphore::new(PLACES), queue: Mutex::new(queue) });
        let reader = Reader(replies.clone());
        (replies, futures::stream::poll_fn(move |task| reader.poll_group(task)))
    }

    /// The places are to be forgotten as their requests start. `None` if the client has gone.
    pub async fn reserve(&self, count: usize) -> Option<SemaphorePermit<'_>> {
        self.places.acquire_many(count as u32).await.ok()
    }

    /// `share` is the memory that the reply holds until it leaves.
    pub fn push(&self, id: u64, reply: Option<Reply>, share: Share) {
        let finished = Finished { id, bytes: reply.as_ref().map_or(0, Reply::encoded_len), reply, share };
        self.change(|queue| {
            if !self.places.is_closed() {
                queue.resize(queue.bytes + finished.cost());
                queue.finished.push_back(finished);
            }
        });
    }

    /// Ends the stream after the last reply. No request may start from now on.
    pub async fn end(&self, ending: Result<(), Status>) {
        if self.reserve(PLACES).await.is_some() {
            self.change(|queue| queue.ending = Some(ending));
        }
    }

    fn change(&self, change: impl FnOnce(&mut Queue)) {
        let mut queue = self.queue.lock();
        change(&mut queue);
        let reader = queue.reader.take();
        drop(queue);
        reader.into_iter().for_each(Waker::wake);
    }
}

struct Reader(Arc<Replies>);

impl Reader {
    /// Puts whatever has finished into one message, and never waits for more.
    fn poll_group(&self, task: &Context<'_>) -> Poll<Option<Result<BatchCommandsResponse, Status>>> {
        let mut queue = self.0.queue.lock();
        if queue.finished.is_empty() {
            queue.reader = Some(task.waker().clone());
            let ending = queue.ending.as_mut().map(|ending| std::mem::replace(ending, Ok(())));
            return ending.map_or(Poll::Pending, |ending| Poll::Ready(ending.err().map(Err)));
        }
        let mut bytes = 0;
        let fitting = queue.finished.iter().take_while(|finished| {
            bytes += finished.bytes;
            bytes < GROUP_BYTES
        });
        let count = fitting.count().max(1);
        let mut left = queue.bytes;
        let entry = |finished: Finished| {
            left -= finished.cost();
            self.0.call.keep_until_sent(finished.share);
            (finished.id, Response { cmd: finished.reply })
        };
        let (request_ids, responses) = queue.finished.drain(..count).map(entry).unzip();
        queue.resize(left);
        drop(queue);
        self.0.places.add_permits(count);
        Poll::Ready(Some(Ok(BatchCommandsResponse { responses, request_ids })))
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.0.places.close();
        let mut queue = self.0.queue.lock();
        queue.finished.clear();
        queue.resize(0);
    }
}

#[cfg(test)]
mod tests {
    use futures::{FutureExt, StreamExt};

    use super::*;

    #[tokio::test]
    async fn a_client_that_leaves_frees_what_its_replies_hold() {
        let call = Call::on_a_small_node();
        let (replies, messages) = Replies::open(call.clone());
        let all_the_room = || call.try_room_for_reply(1 << 30);
        replies.push(1, None, all_the_room().unwrap());
        assert!(all_the_room().is_none());
        drop(messages);
        replies.push(2, None, all_the_room().unwrap());
        assert!(all_the_room().is_some());
        assert!(replies.reserve(1).await.is_none());
    }

    #[tokio::test]
    async fn a_stream_ends_only_after_its_last_reply() {
        let (replies, mut messages) = Replies::open(Call::on_a_small_node());
        replies.reserve(1).await.unwrap().forget();
        let mut ending = std::pin::pin!(replies.end(Err(Status::unavailable("stopping"))));
        assert!(ending.as_mut().now_or_never().is_none());
        replies.push(7, None, Share::default());
        assert_eq!(messages.next().await.unwrap().unwrap().request_ids, [7]);
        ending.await;
        assert_eq!(messages.next().await.unwrap().unwrap_err().message(), "stopping");
    }
}
