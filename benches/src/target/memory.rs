//! A target for tests, whose requests each take a fixed time on Tokio's paused clock.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use bytes::Bytes;
use parking_lot::Mutex;

use super::Target;

pub const LATENCY: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct State {
    pub data: BTreeMap<Bytes, Bytes>,
    pub splits: Vec<Bytes>,
    /// This many writes fail before any succeeds.
    pub failures: usize,
}

#[derive(Clone, Default)]
pub struct Memory(pub Arc<Mutex<State>>);

impl Target for Memory {
    async fn get(&self, key: Bytes) -> Result<Option<Bytes>> {
        tokio::time::sleep(LATENCY).await;
        Ok(self.0.lock().data.get(&key).cloned())
    }

    async fn put(&self, key: Bytes, value: Bytes) -> Result<()> {
        self.batch_put(vec![(key, value)]).await
    }

    async fn batch_put(&self, pairs: Vec<(Bytes, Bytes)>) -> Result<()> {
        tokio::time::sleep(LATENCY).await;
        let mut state = self.0.lock();
        let failures = state.failures;
        state.failures = failures.saturating_sub(1);
        ensure!(failures == 0, "staged failure");
        state.data.extend(pairs);
        Ok(())
    }

    async fn split(&self, keys: Vec<Bytes>) -> Result<()> {
        self.0.lock().splits.extend(keys);
        Ok(())
    }
}
