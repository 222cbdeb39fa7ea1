//! One document for all its readers, so that their number costs the node neither time nor memory.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore};

const FRESH_FOR: Duration = Duration::from_secs(1);
/// An edition lives until its slowest reader has it all.
const EDITIONS: usize = 8;

pub(super) struct Shared {
    latest: Mutex<Option<(Instant, Bytes)>>,
    editions: Arc<Semaphore>,
}

struct Edition {
    bytes: Vec<u8>,
    _counted: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Edition {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Default for Shared {
    fn default() -> Self {
        Self { latest: Mutex::default(), editions: Arc::new(Semaphore::new(EDITIONS)) }
    }
}

impl Shared {
    pub async fn get(&self, make: impl Future<Output = Option<Vec<u8>>>) -> Option<Bytes> {
        let mut latest = self.latest.lock().await;
        latest.take_if(|(made_at, _)| made_at.elapsed() >= FRESH_FOR);
        if latest.is_none() {
            let counted = self.editions.clone().try_acquire_owned().ok()?;
            let edition = Edition { bytes: make.await?, _counted: counted };
            *latest = Some((Instant::now(), Bytes::from_owner(edition)));
        }
        latest.as_ref().map(|(_, bytes)| bytes.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn readers_that_never_finish_hold_only_so_many_editions() {
        let (shared, mut held) = (Shared::default(), Vec::new());
        let next_edition = async || {
            shared.latest.lock().await.take();
            shared.get(async { Some(vec![1]) }).await
        };
        for _ in 0..EDITIONS {
            held.push(next_edition().await.unwrap());
        }
        assert_eq!(next_edition().await, None);
        held.pop();
        assert!(next_edition().await.is_some());
    }
}
