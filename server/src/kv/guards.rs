//! What a request must hold while it runs: a share of the node's memory, latches on its keys, and a
//! turn on the threads that wait for the disk.

use std::hash::BuildHasher;
use std::sync::Arc;

use bytes::Bytes;
use rustc_hash::FxBuildHasher;
use tokio::sync::{
    OwnedRwLockReadGuard, OwnedSemaphorePermit, RwLock, RwLockReadGuard, RwLockWriteGuard, Semaphore,
};

use super::Failure;
use crate::driver;
use crate::metrics::Arrival;

/// What a request costs besides its own bytes.
const REQUEST_OVERHEAD_BYTES: usize = 2 << 10;
const LATCHES: usize = 4096;
/// Reads of many keys, each of which takes a thread and may build a large reply.
const BULK_READS: usize = 16;
/// Threads on which gets wait for the disk.
const DISK_READS: usize = 64;
/// A read's size shows only when it is done. So a node with less than this for requests runs fewer at
/// once, down to an eighth.
const ADMITTED_FOR_ALL_READS: usize = 64 << 20;

pub(crate) struct Guards {
    admission: Arc<Semaphore>,
    admitted_bytes: usize,
    bulk_reads: Arc<Semaphore>,
    disk_reads: Arc<Semaphore>,
    /// Plain writes share a key's latch. A conditional one has it alone, from its read until it is answered.
    latches: Box<[Arc<RwLock<()>>]>,
}

/// A share of the memory for requests, which is given back when this is dropped.
#[derive(Default)]
pub(crate) struct Admitted(Option<OwnedSemaphorePermit>);

impl Admitted {
    /// Takes out one request's share, or what is left.
    pub fn split(&mut self, cost: usize) -> Self {
        Self(self.0.as_mut().and_then(|whole| whole.split(cost.min(whole.num_permits()))))
    }
}

impl Guards {
    pub fn new(admitted_bytes: usize) -> Self {
        let eighths = (admitted_bytes / (ADMITTED_FOR_ALL_READS / 8)).clamp(1, 8);
        Self {
            admission: Arc::new(Semaphore::new(admitted_bytes)),
            admitted_bytes,
            bulk_reads: Arc::new(Semaphore::new(BULK_READS * eighths / 8)),
            disk_reads: Arc::new(Semaphore::new(DISK_READS * eighths / 8)),
            latches: (0..LATCHES).map(|_| Arc::default()).collect(),
        }
    }

    pub fn cost_of(request: &impl prost::Message) -> usize {
        request.encoded_len() + REQUEST_OVERHEAD_BYTES
    }

    /// Under overload requests wait here, since some TiKV clients give up on being told to back off.
    pub async fn admit(&self, cost: usize) -> Admitted {
        Admitted(self.admission.clone().acquire_many_owned(cost.min(self.admitted_bytes) as u32).await.ok())
    }

    pub async fn admit_timed(&self, cost: usize) -> (Admitted, Arrival) {
        let at = driver::now();
        (self.admit(cost).await, Arrival { at, admitted_at: driver::now() })
    }

    pub async fn on_disk_thread<T: Send + 'static>(
        &self,
        read: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Failure> {
        in_turn(&self.disk_reads, read).await
    }

    pub async fn on_bulk_thread<T: Send + 'static>(
        &self,
        read: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Failure> {
        in_turn(&self.bulk_reads, read).await
    }

    pub(super) async fn latch_alone(&self, key: &[u8]) -> RwLockWriteGuard<'_, ()> {
        self.latches[slot(key)].write().await
    }

    /// Fails if a conditional write holds the latch, or waits for it.
    pub(super) fn try_latch_shared(&self, key: &[u8]) -> Option<OwnedRwLockReadGuard<()>> {
        self.latches[slot(key)].clone().try_read_owned().ok()
    }

    pub(super) fn slots<'a>(&self, keys: impl Iterator<Item = &'a Bytes>) -> Vec<usize> {
        let mut slots: Vec<_> = keys.map(|key| slot(key)).collect();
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
}

fn slot(key: &[u8]) -> usize {
    FxBuildHasher.hash_one(key) as usize % LATCHES
}

async fn in_turn<T: Send + 'static>(
    turns: &Arc<Semaphore>,
    read: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Failure> {
    let turn = turns.clone().acquire_owned().await;
    // The turn goes with the result, since the read runs on if its caller leaves, and results must not pile up.
    let done = tokio::task::spawn_blocking(move || (read(), turn)).await;
    done.map(|(result, _turn)| result).map_err(|_| Failure::Stopping)
}
