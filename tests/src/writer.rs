//! Background writes, with a record of what the cluster said about each.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use bytes::Bytes;
use flotilla_client::{Client, WriteError};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::wait::POLL_EVERY;
use crate::{require, wait_for};

const TASKS: usize = 8;
const KEYS_PER_BATCH: usize = 2000;

/// Every write has a key of its own, so each can be checked alone. Dropping the writer ends it.
pub struct Writer {
    tasks: JoinSet<History>,
    shared: Arc<Shared>,
}

struct Shared {
    client: Client,
    key_of: Box<dyn Fn(u64) -> Bytes + Send + Sync>,
    started: AtomicU64,
    acknowledged: AtomicU64,
    stopping: AtomicBool,
}

impl Writer {
    /// `key_of` must give a different key for each number.
    pub fn start(client: Client, key_of: impl Fn(u64) -> Bytes + Send + Sync + 'static) -> Self {
        let shared = Arc::new(Shared {
            client,
            key_of: Box::new(key_of),
            started: AtomicU64::new(0),
            acknowledged: AtomicU64::new(0),
            stopping: AtomicBool::new(false),
        });
        Self { tasks: (0..TASKS).map(|_| write_until_stopped(shared.clone())).collect(), shared }
    }

    /// Waits until `writes` more writes have been acknowledged.
    pub async fn advance(&self, writes: u64) {
        let acknowledged = || self.shared.acknowledged.load(Ordering::Relaxed);
        let target = acknowledged() + writes;
        let goal = format!("{target} writes are acknowledged");
        wait_for(&goal, async || require(acknowledged(), |count| *count >= target)).await;
    }

    pub async fn finish(self) -> History {
        self.shared.stopping.store(true, Ordering::Relaxed);
        let mut whole = History::default();
        for part in self.tasks.join_all().await {
            whole.extend(part);
        }
        whole
    }
}

async fn write_until_stopped(shared: Arc<Shared>) -> History {
    let mut history = History::default();
    while !shared.stopping.load(Ordering::Relaxed) {
        let key = (shared.key_of)(shared.started.fetch_add(1, Ordering::Relaxed));
        match shared.client.put(key.clone(), value_of(&key)).await {
            Ok(()) => {
                history.done.push(key);
                shared.acknowledged.fetch_add(1, Ordering::Relaxed);
                continue;
            }
            Err(WriteError::NotDone(_)) => history.not_done.push(key),
            Err(WriteError::Unknown(_)) => history.unknown += 1,
        }
        // A client that fails at once must not starve the test.
        sleep(POLL_EVERY).await;
    }
    history
}

fn value_of(key: &[u8]) -> Bytes {
    [b"the value that belongs to ", key].concat().into()
}

/// Writes of unknown outcome may have gone either way, so they are only counted.
#[derive(Default)]
pub struct History {
    done: Vec<Bytes>,
    not_done: Vec<Bytes>,
    unknown: usize,
}

impl History {
    /// Writes the keys in batches, all of which must succeed.
    pub async fn load(client: &Client, keys: Vec<Bytes>) -> Self {
        for batch in keys.chunks(KEYS_PER_BATCH) {
            client.batch_put(batch.iter().map(|key| (key.clone(), value_of(key))).collect()).await.unwrap();
        }
        Self { done: keys, ..Self::default() }
    }

    pub fn extend(&mut self, other: Self) {
        self.done.extend(other.done);
        self.not_done.extend(other.not_done);
        self.unknown += other.unknown;
    }

    pub fn failures(&self) -> usize {
        self.not_done.len() + self.unknown
    }

    /// Every acknowledged write must read back, and no write that was reported as not done may.
    pub async fn verify(&self, client: &Client) {
        assert!(!self.done.is_empty(), "no write was acknowledged");
        for (keys, was_done) in [(&self.done, true), (&self.not_done, false)] {
            for batch in keys.chunks(KEYS_PER_BATCH) {
                let values = client.batch_get(batch.to_vec()).await.unwrap();
                assert_eq!(values.len(), batch.len());
                for (key, value) in batch.iter().zip(values) {
                    assert_eq!(value, was_done.then(|| value_of(key)), "key {key:?}");
                }
            }
        }
    }
}
