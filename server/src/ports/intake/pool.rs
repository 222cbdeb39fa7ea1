//! Node-wide room for large messages, which is taken back from callers that stall.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};

use flotilla_engine::MemoryBudget;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::connections::{Connection, Kind};

/// A message of this size never waits for room.
pub(super) const TINY_BYTES: usize = 1 << 10;
/// A caller keeps its shares by moving this much, or the rest of the message, within the patience.
pub(super) const STEP_BYTES: usize = 256 << 10;
/// At least this many streams can have a full window unread.
const WAITING_STREAMS: usize = 128;
const PATIENCE_ROUNDS: u32 = 5;

pub(super) struct Pools {
    /// Requests, from when their first part has arrived until they are decoded.
    pub arriving: Arc<Pool>,
    /// What a caller may send on one call before the node reads any of it.
    pub stream_window: usize,
    /// For what unary calls hold, or are sent, while they wait for a pool.
    pub waiting: Semaphore,
    /// Requests, from then until they are answered or, on a stream, have all started.
    pub decoded: Arc<Pool>,
    pub replies: Arc<Pool>,
}

impl Pools {
    pub fn new(kind: Kind, memory: MemoryBudget) -> Self {
        // A snapshot's parts wait for its rate limit, and must hold nothing that Raft's messages need.
        let allowance = if kind == Kind::Peer { 16 << 20 } else { 1 << 20 };
        let pool = || Pool::new(memory.large_messages(), allowance);
        let waiting = Semaphore::new(memory.connections() / 4);
        let stream_window = (memory.connections() / WAITING_STREAMS).min(4 << 20);
        Self { arriving: pool(), stream_window, waiting, decoded: pool(), replies: pool() }
    }

    pub fn evict_stalled(&self) {
        let wanted = [&self.arriving, &self.decoded, &self.replies].into_iter().filter(|it| it.is_wanted());
        let mut holders: Vec<_> = wanted.flat_map(|pool| pool.holders.lock().clone().into_values()).collect();
        holders.sort_unstable_by_key(Arc::as_ptr);
        holders.dedup_by(|one, other| Arc::ptr_eq(one, other));
        for holder in holders {
            if holder.sending.is_overdue() {
                holder.connection.evict("it stopped halfway through a request, and others need the memory");
            } else if holder.has_replies_to_take() && holder.taking.is_overdue() {
                holder.connection.evict("it does not take its replies, and others need the memory");
            }
        }
    }
}

/// A call, as the pools see it.
pub(super) struct Holder {
    pub connection: Arc<Connection>,
    pub sending: Turn,
    pub taking: Turn,
    /// Whether the connection would take another reply.
    pub is_asking: AtomicBool,
    /// Replies, other than tiny ones, that are encoded and not all written.
    pub unsent: AtomicUsize,
}

impl Holder {
    pub fn new(connection: Arc<Connection>) -> Self {
        let (sending, taking, is_asking, unsent) = Default::default();
        Self { connection, sending, taking, is_asking, unsent }
    }

    fn has_replies_to_take(&self) -> bool {
        !self.is_asking.load(Relaxed) || self.unsent.load(Relaxed) > 0
    }
}

/// For how many rounds it has been the caller's turn, or zero if it is the node's.
#[derive(Default)]
pub(super) struct Turn(AtomicU32);

impl Turn {
    pub fn begin(&self) {
        self.0.store(1, Relaxed);
    }

    pub fn end(&self) {
        self.0.store(0, Relaxed);
    }

    /// Counts a round.
    fn is_overdue(&self) -> bool {
        let rounds = self.0.load(Relaxed);
        rounds > 0
            && self.0.compare_exchange(rounds, rounds + 1, Relaxed, Relaxed).is_ok()
            && rounds >= PATIENCE_ROUNDS
    }
}

pub(super) struct Pool {
    bytes: usize,
    /// A connection that is charged less than this needs no share, so one with modest messages never
    /// waits behind large ones.
    allowance: usize,
    free: Arc<Semaphore>,
    waiters: AtomicUsize,
    next_id: AtomicU64,
    holders: Mutex<FxHashMap<u64, Arc<Holder>>>,
}

impl Pool {
    fn new(bytes: usize, allowance: usize) -> Arc<Self> {
        Arc::new(Self {
            bytes,
            allowance,
            free: Arc::new(Semaphore::new(bytes)),
            waiters: AtomicUsize::default(),
            next_id: AtomicU64::default(),
            holders: Mutex::default(),
        })
    }

    /// The share is empty if the message is to be charged to its connection instead.
    pub fn try_take(self: &Arc<Self>, holder: &Arc<Holder>, bytes: usize) -> Option<Share> {
        if bytes <= TINY_BYTES || holder.connection.can_afford(bytes, self.allowance) {
            return Some(Share::default());
        }
        Some(self.share(holder, self.free.clone().try_acquire_many_owned(self.permits(bytes)).ok()?))
    }

    pub async fn take(self: &Arc<Self>, holder: &Arc<Holder>, bytes: usize) -> Share {
        self.waiters.fetch_add(1, Relaxed);
        let _waiter = Waiter(self);
        let permit = self.free.clone().acquire_many_owned(self.permits(bytes)).await;
        permit.map(|permit| self.share(holder, permit)).unwrap_or_default()
    }

    /// A message that is larger than the pool has it alone.
    fn permits(&self, bytes: usize) -> u32 {
        bytes.min(self.bytes) as u32
    }

    fn share(self: &Arc<Self>, holder: &Arc<Holder>, permit: OwnedSemaphorePermit) -> Share {
        let id = self.next_id.fetch_add(1, Relaxed);
        self.holders.lock().insert(id, holder.clone());
        Share(Some(Box::new(Taken { pool: self.clone(), id, permit })))
    }

    fn is_wanted(&self) -> bool {
        self.waiters.load(Relaxed) > 0
    }
}

struct Waiter<'a>(&'a Pool);

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.waiters.fetch_sub(1, Relaxed);
    }
}

/// Room in a pool, which is given back when this is dropped.
#[derive(Default)]
pub(crate) struct Share(Option<Box<Taken>>);

struct Taken {
    pool: Arc<Pool>,
    id: u64,
    permit: OwnedSemaphorePermit,
}

impl Share {
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub(super) fn covers(&self, bytes: usize) -> bool {
        self.0.as_ref().is_some_and(|taken| taken.permit.num_permits() >= taken.pool.permits(bytes) as usize)
    }

    /// How much of a message of `bytes` must be charged to its connection.
    pub fn leaves(&self, bytes: usize) -> usize {
        if self.is_empty() { bytes } else { 0 }
    }
}

impl Drop for Taken {
    fn drop(&mut self) {
        self.pool.holders.lock().remove(&self.id);
    }
}
