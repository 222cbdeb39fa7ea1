//! A target for tests, whose requests each take a fixed time on Tokio's clock.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::sleep;

use super::Target;

pub const LATENCY: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// Linearizable, but requests and replies are delayed at random, and some puts fail and land later.
    Erratic,
    LosesWrites,
    /// Once a key has had two puts, reads see the one before the last.
    ReadsLag,
    MixesUpKeys,
    FlipsABit,
}

#[derive(Default)]
pub struct State {
    pub data: BTreeMap<Bytes, Bytes>,
    pub splits: Vec<Bytes>,
    /// This many writes fail before any succeeds.
    pub failures: usize,
    pub fault: Option<Fault>,
    held_back: BTreeMap<Bytes, Bytes>,
}

impl State {
    fn as_read(&self, value: &Bytes) -> Bytes {
        match self.fault {
            Some(Fault::MixesUpKeys) => self.data.values().next().unwrap().clone(),
            Some(Fault::FlipsABit) => [&value[..value.len() - 1], &[1]].concat().into(),
            _ => value.clone(),
        }
    }

    fn write(&mut self, key: Bytes, value: Bytes) {
        let visible = match self.fault {
            Some(Fault::LosesWrites) => return,
            Some(Fault::ReadsLag) => self.held_back.insert(key.clone(), value.clone()).unwrap_or(value),
            _ => value,
        };
        self.data.insert(key, visible);
    }
}

#[derive(Clone, Default)]
pub struct Memory(pub Arc<Mutex<State>>);

impl Memory {
    fn is_erratic(&self) -> bool {
        self.0.lock().fault == Some(Fault::Erratic)
    }

    async fn serve<T>(&self, act: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        if !self.is_erratic() {
            sleep(LATENCY).await;
            return act(&mut self.0.lock());
        }
        sleep(LATENCY.mul_f64(fastrand::f64())).await;
        let outcome = act(&mut self.0.lock());
        sleep(LATENCY.mul_f64(fastrand::f64())).await;
        outcome
    }
}

impl Target for Memory {
    async fn get(&self, key: Bytes) -> Result<Option<Bytes>> {
        self.serve(|state| Ok(state.data.get(&key).map(|value| state.as_read(value)))).await
    }

    async fn scan(&self, from: Bytes, to: Bytes, limit: usize) -> Result<Vec<(Bytes, Bytes)>> {
        self.serve(|state| {
            let pairs = state.data.range(from..to).take(limit);
            Ok(pairs.map(|(key, value)| (key.clone(), state.as_read(value))).collect())
        })
        .await
    }

    async fn put(&self, key: Bytes, value: Bytes) -> Result<()> {
        if self.is_erratic() && fastrand::u8(..20) == 0 {
            let state = self.0.clone();
            tokio::spawn(async move {
                sleep(LATENCY * 20).await;
                state.lock().write(key, value);
            });
            bail!("staged doubt");
        }
        self.batch_put(vec![(key, value)]).await
    }

    async fn batch_put(&self, pairs: Vec<(Bytes, Bytes)>) -> Result<()> {
        self.serve(|state| {
            let failures = state.failures;
            state.failures = failures.saturating_sub(1);
            ensure!(failures == 0, "staged failure");
            pairs.into_iter().for_each(|(key, value)| state.write(key, value));
            Ok(())
        })
        .await
    }

    async fn split(&self, keys: Vec<Bytes>) -> Result<()> {
        self.0.lock().splits.extend(keys);
        Ok(())
    }
}
