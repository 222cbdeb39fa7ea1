//! One stream to each other node carries the Raft messages of all ranges, in batches.
//!
//! Raft makes up for lost messages, so they are dropped whenever a queue is full or a stream breaks.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Poll, Waker};
use std::time::Duration;

use flotilla_proto::NodeId;
use flotilla_proto::peer::{Caller, RaftBatch};
use flotilla_raftstore::Envelope;
use futures::Stream;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Lane, Peers};

/// A queue is short while it holds less than one part in this many of the budget.
const SHORT_QUEUE_DIVISOR: usize = 16;
const BATCH_BYTES: usize = 1 << 20;
const RECONNECT: Duration = Duration::from_millis(50);

pub(super) struct Outboxes {
    by_node: Mutex<HashMap<NodeId, Arc<Outbox>>>,
    queued_bytes: Arc<AtomicUsize>,
    /// Over all peers. Past half of it, only those with short queues may add more, so that peers that
    /// have stalled cannot crowd out the rest.
    budget: usize,
}

impl Outboxes {
    pub fn new(budget: usize) -> Self {
        Self { by_node: Mutex::default(), queued_bytes: Arc::default(), budget }
    }
}

struct Outbox {
    queue: Mutex<Queue>,
    all_queued_bytes: Arc<AtomicUsize>,
    /// Wakes the task that opens a stream, while there is none.
    wanted: Notify,
}

#[derive(Default)]
struct Queue {
    messages: VecDeque<Envelope>,
    bytes: usize,
    /// Tells a stream that has failed, but is still polled, from its successor.
    stream: u64,
    reader: Option<Waker>,
    is_streaming: bool,
}

impl Peers {
    pub fn send(self: &Arc<Self>, mut messages: Vec<Envelope>) {
        while let Some(node) = messages.first().map(|envelope| envelope.to.node) {
            let outbox =
                self.outboxes.by_node.lock().entry(node).or_insert_with(|| self.open_outbox(node)).clone();
            outbox.push(messages.extract_if(.., |envelope| envelope.to.node == node), self.outboxes.budget);
        }
    }

    fn open_outbox(self: &Arc<Self>, node: NodeId) -> Arc<Outbox> {
        let all_queued_bytes = self.outboxes.queued_bytes.clone();
        let outbox = Arc::new(Outbox { queue: Mutex::default(), all_queued_bytes, wanted: Notify::new() });
        tokio::spawn(self.clone().keep_streaming(node, outbox.clone()));
        outbox
    }

    async fn keep_streaming(self: Arc<Self>, node: NodeId, outbox: Arc<Outbox>) {
        loop {
            outbox.wanted.notified().await;
            let stream = async {
                self.client(node, Lane::Raft)?.raft(outbox.clone().batches(self.caller(node))).await
            };
            if let Err(status) = stream.await {
                tracing::debug!(node = node.0, "the Raft stream ended: {}", status.message());
            }
            outbox.reset();
            tokio::time::sleep(RECONNECT).await;
        }
    }
}

impl Outbox {
    fn push(&self, messages: impl Iterator<Item = Envelope>, budget: usize) {
        let mut queue = self.queue.lock();
        let (bytes_before, all_bytes) = (queue.bytes, self.all_queued_bytes.load(Ordering::Relaxed));
        for envelope in messages {
            let budget = if queue.bytes < budget / SHORT_QUEUE_DIVISOR { budget } else { budget / 2 };
            if queue.messages.is_empty() || all_bytes + queue.bytes - bytes_before < budget {
                queue.bytes += envelope.size();
                queue.messages.push_back(envelope);
            }
        }
        self.all_queued_bytes.fetch_add(queue.bytes - bytes_before, Ordering::Relaxed);
        let (reader, is_streaming) = (queue.reader.take(), queue.is_streaming);
        drop(queue);
        match reader {
            Some(reader) => reader.wake(),
            None if !is_streaming => self.wanted.notify_one(),
            None => {}
        }
    }

    fn batches(self: Arc<Self>, caller: Caller) -> impl Stream<Item = RaftBatch> {
        let stream = {
            let mut queue = self.queue.lock();
            queue.is_streaming = true;
            queue.stream
        };
        futures::stream::poll_fn(move |task| {
            let mut queue = self.queue.lock();
            if queue.stream != stream {
                return Poll::Ready(None);
            }
            if queue.messages.is_empty() {
                queue.reader = Some(task.waker().clone());
                return Poll::Pending;
            }
            let (mut messages, mut bytes) = (Vec::with_capacity(queue.messages.len()), 0);
            while let Some(envelope) = queue.messages.pop_front_if(|_| bytes < BATCH_BYTES) {
                bytes += envelope.size();
                messages.push(envelope);
            }
            queue.bytes -= bytes;
            drop(queue);
            self.all_queued_bytes.fetch_sub(bytes, Ordering::Relaxed);
            Poll::Ready(Some(RaftBatch {
                caller: Some(caller),
                messages: messages.into_iter().map(Envelope::into_wire).collect(),
            }))
        })
    }

    fn reset(&self) {
        let mut queue = self.queue.lock();
        let next = Queue { stream: queue.stream + 1, ..Queue::default() };
        let old = std::mem::replace(&mut *queue, next);
        self.all_queued_bytes.fetch_sub(old.bytes, Ordering::Relaxed);
        old.reader.into_iter().for_each(Waker::wake);
    }
}
