//! What a request must hold while it runs: a share of the node's memory, and latches on its keys.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, RwLock, RwLockReadGuard, RwLockWriteGuard, Semaphore};

const ADMITTED_BYTES: usize = 256 << 20;
/// What a request costs besides its own bytes.
const REQUEST_OVERHEAD_BYTES: usize = 2 << 10;
const LATCHES: usize = 4096;
/// Reads of many keys, each of which takes a thread and may build a large reply.
const BULK_READS: usize = 16;

pub(crate) struct Guards {
    admission: Arc<Semaphore>,
    pub(super) bulk_reads: Arc<Semaphore>,
    /// Plain writes share a key's latch. A conditional one has it alone, from its read until it is applied.
    latches: Box<[RwLock<()>]>,
    hasher: RandomState,
}

impl Default for Guards {
    fn default() -> Self {
        Self {
            admission: Arc::new(Semaphore::new(ADMITTED_BYTES)),
            bulk_reads: Arc::new(Semaphore::new(BULK_READS)),
            latches: (0..LATCHES).map(|_| RwLock::new(())).collect(),
            hasher: RandomState::new(),
        }
    }
}

impl Guards {
    /// Under overload requests wait here, since some TiKV clients give up on being told to back off.
    pub async fn admit(&self, request_bytes: usize) -> Option<OwnedSemaphorePermit> {
        let cost = (request_bytes + REQUEST_OVERHEAD_BYTES).min(ADMITTED_BYTES);
        self.admission.clone().acquire_many_owned(cost as u32).await.ok()
    }

    pub(super) async fn latch_alone(&self, key: &[u8]) -> RwLockWriteGuard<'_, ()> {
        self.latches[self.slot(key)].write().await
    }

    pub(super) fn slots<'a>(&self, keys: impl Iterator<Item = &'a Bytes>) -> Vec<usize> {
        let mut slots: Vec<_> = keys.map(|key| self.slot(key)).collect();
        slots.sort_unstable();
        slots.dedup();
        slots
    }

    pub(super) fn all_slots(&self) -> Vec<usize> {
        (0..LATCHES).collect()
    }

    /// The slots are in ascending order, so that no two requests can wait for each other.
    pub(super) async fn latch_shared(&self, slots: &[usize]) -> Vec<RwLockReadGuard<'_, ()>> {
        let mut held = Vec::with_capacity(slots.len());
        for slot in slots {
            held.push(self.latches[*slot].read().await);
        }
        held
    }

    fn slot(&self, key: &[u8]) -> usize {
        self.hasher.hash_one(key) as usize % LATCHES
    }
}
