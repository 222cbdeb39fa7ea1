//! The calls on one stream, from queued to answered. It does no I/O.
//!
//! # Invariants
//! 1. A request leaves the queue exactly once, under the lock: into a message, or back to its caller.
//!    That is what makes "not sent" a proof.
//! 2. Nothing leaves in a message before the node has accepted the stream.
//! 3. A call's entries last only as long as its [`Call`], however the caller ends.
//! 4. Calls hold shares of a fixed budget, which bounds their number and their bytes.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use flotilla_proto::tikv::tikvpb::{BatchCommandsRequest, BatchCommandsResponse, batch_commands_request};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::wire::{Reply, Request};

const BUDGET_BYTES: usize = 64 << 20;
/// Charged on top of each request's size, for its bookkeeping here.
const CALL_BYTES: usize = 1 << 10;
/// A message passes this only to carry a single larger request.
const MESSAGE_BYTES: usize = 1 << 20;
const MESSAGE_REQUESTS: usize = 1024;

/// How the end of the stream caught a call, with the cause.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Broken {
    NotSent(Arc<str>),
    /// The node may have received the request.
    InFlight(Arc<str>),
}

/// The reply is `None` if it is of a kind that this client does not know.
pub(crate) type Outcome = Result<Option<Reply>, Broken>;

struct Queued {
    id: u64,
    request: Request,
    bytes: usize,
}

#[derive(Default)]
struct Slot {
    outcome: Option<Outcome>,
    caller: Option<Waker>,
}

#[derive(Default)]
enum Phase {
    #[default]
    Opening,
    Open,
    Closed(Arc<str>),
}

#[derive(Default)]
struct State {
    phase: Phase,
    next_id: u64,
    /// In order of id. Each has a slot.
    queue: VecDeque<Queued>,
    slots: FxHashMap<u64, Slot>,
    sender: Option<Waker>,
    /// The sender has already let other tasks run before its next message.
    gathered: bool,
}

impl State {
    fn unqueue(&mut self, id: u64) -> bool {
        self.queue
            .binary_search_by_key(&id, |queued| queued.id)
            .is_ok_and(|at| self.queue.remove(at).is_some())
    }

    fn take_message(&mut self) -> BatchCommandsRequest {
        let mut bytes = 0;
        let fitting = self.queue.iter().take(MESSAGE_REQUESTS).take_while(|queued| {
            bytes += queued.bytes;
            bytes <= MESSAGE_BYTES
        });
        let count = fitting.count().max(1).min(self.queue.len());
        let entry =
            |queued: Queued| (queued.id, batch_commands_request::Request { cmd: Some(queued.request) });
        let (request_ids, requests) = self.queue.drain(..count).map(entry).unzip();
        BatchCommandsRequest { requests, request_ids }
    }
}

pub(crate) struct Outbox {
    state: Mutex<State>,
    budget: Semaphore,
}

impl Outbox {
    pub fn new() -> Self {
        Self { state: Mutex::default(), budget: Semaphore::new(BUDGET_BYTES) }
    }

    /// Queues a request, or gives it back if there is no room.
    pub fn try_submit(&self, request: Request) -> Result<Call<'_>, Box<Request>> {
        let bytes = request.encoded_len();
        match self.budget.try_acquire_many(cost(bytes)) {
            Ok(share) => Ok(self.queue(request, bytes, Some(share))),
            Err(_) => Err(request.into()),
        }
    }

    /// Queues a request once there is room. If this is cancelled, the request was not sent.
    pub async fn submit(&self, request: Request) -> Call<'_> {
        let bytes = request.encoded_len();
        // The semaphore is never closed.
        let share = self.budget.acquire_many(cost(bytes)).await.ok();
        self.queue(request, bytes, share)
    }

    fn queue<'a>(&'a self, request: Request, bytes: usize, share: Option<SemaphorePermit<'a>>) -> Call<'a> {
        let mut state = self.state.lock();
        let id = state.next_id;
        state.next_id += 1;
        let mut slot = Slot::default();
        match &state.phase {
            Phase::Closed(cause) => slot.outcome = Some(Err(Broken::NotSent(cause.clone()))),
            Phase::Opening | Phase::Open => state.queue.push_back(Queued { id, request, bytes }),
        }
        state.slots.insert(id, slot);
        let sender = state.sender.take();
        drop(state);
        sender.into_iter().for_each(Waker::wake);
        Call { outbox: self, id, finished: false, _share: share }
    }

    pub fn open(&self) {
        let mut state = self.state.lock();
        if matches!(state.phase, Phase::Opening) {
            state.phase = Phase::Open;
        }
        let sender = state.sender.take();
        drop(state);
        sender.into_iter().for_each(Waker::wake);
    }

    /// The next message to send, or `None` once closed. Its requests count as in flight from here on.
    pub fn poll_message(&self, cx: &mut Context<'_>) -> Poll<Option<BatchCommandsRequest>> {
        let mut state = self.state.lock();
        if matches!(state.phase, Phase::Closed(_)) {
            return Poll::Ready(None);
        }
        if matches!(state.phase, Phase::Opening) || state.queue.is_empty() {
            state.sender = Some(cx.waker().clone());
            return Poll::Pending;
        }
        // Tokio runs a task straight after the one that woke it, which would give each request a
        // message of its own. One trip to the back of the run queue lets the other ready callers
        // join. A lone caller is spared the trip.
        if !state.gathered && state.slots.len() > 1 {
            state.gathered = true;
            drop(state);
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let message = state.take_message();
        state.gathered = !state.queue.is_empty();
        Poll::Ready(Some(message))
    }

    /// Hands out replies, dropping those that nobody waits for.
    pub fn deliver(&self, message: BatchCommandsResponse) {
        let mut callers = Vec::with_capacity(message.responses.len());
        let mut state = self.state.lock();
        let first_unsent = state.queue.front().map_or(state.next_id, |queued| queued.id);
        for (id, response) in message.request_ids.into_iter().zip(message.responses) {
            if let Some(slot) =
                state.slots.get_mut(&id).filter(|slot| id < first_unsent && slot.outcome.is_none())
            {
                slot.outcome = Some(Ok(response.cmd));
                callers.extend(slot.caller.take());
            }
        }
        drop(state);
        callers.into_iter().for_each(Waker::wake);
    }

    /// Fails every unanswered call, and all later ones. The first cause given stands.
    pub fn close(&self, cause: &str) {
        self.end(cause, Broken::InFlight);
    }

    /// The same, when the node has vouched that it started none of the unanswered calls.
    pub fn close_untouched(&self, cause: &str) {
        self.end(cause, Broken::NotSent);
    }

    fn end(&self, cause: &str, if_sent: fn(Arc<str>) -> Broken) {
        let mut state = self.state.lock();
        if matches!(state.phase, Phase::Closed(_)) {
            return;
        }
        let cause = Arc::<str>::from(cause);
        let first_unsent = state.queue.front().map_or(state.next_id, |queued| queued.id);
        state.queue = VecDeque::new();
        let mut tasks = Vec::from_iter(state.sender.take());
        for (id, slot) in &mut state.slots {
            let broken = if *id < first_unsent { if_sent } else { Broken::NotSent };
            slot.outcome.get_or_insert_with(|| Err(broken(cause.clone())));
            tasks.extend(slot.caller.take());
        }
        state.phase = Phase::Closed(cause);
        drop(state);
        tasks.into_iter().for_each(Waker::wake);
    }
}

fn cost(request_bytes: usize) -> u32 {
    (request_bytes + CALL_BYTES).min(BUDGET_BYTES) as u32
}

/// A submitted request. Dropping it takes the request back if it is still queued.
pub(crate) struct Call<'a> {
    outbox: &'a Outbox,
    id: u64,
    finished: bool,
    _share: Option<SemaphorePermit<'a>>,
}

impl Call<'_> {
    pub fn is_queued(&self) -> bool {
        self.outbox.state.lock().queue.front().is_some_and(|first| first.id <= self.id)
    }

    /// Takes the request back for good, or returns the call if it is too late for that.
    pub fn withdraw(self) -> Result<(), Self> {
        let withdrawn = self.outbox.state.lock().unqueue(self.id);
        if withdrawn { Ok(()) } else { Err(self) }
    }
}

impl Future for Call<'_> {
    type Output = Outcome;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Outcome> {
        let mut state = self.outbox.state.lock();
        let slot = state.slots.get_mut(&self.id).expect("a call has a slot until it finishes");
        let Some(outcome) = slot.outcome.take() else {
            slot.caller = Some(cx.waker().clone());
            return Poll::Pending;
        };
        state.slots.remove(&self.id);
        self.finished = true;
        Poll::Ready(outcome)
    }
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        if !self.finished {
            let mut state = self.outbox.state.lock();
            state.unqueue(self.id);
            state.slots.remove(&self.id);
        }
    }
}

#[cfg(test)]
#[path = "outbox_tests.rs"]
mod tests;
