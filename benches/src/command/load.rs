//! `load`: writes every key once. It succeeds only if all of them are written.

use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::MAX_CLIENTS;
use crate::dataset::{Dataset, Generator, KEY_BYTES};
use crate::progress::{self, Goal};
use crate::report::Report;
use crate::tally::Tally;
use crate::target::{Job, Target};

const BATCH_BYTES: usize = 256 << 10;
const BATCH_KEYS: usize = 1000;
/// Writing a batch twice does no harm, so even one of unknown outcome is tried again.
const TRIES: usize = 3;
const MAX_RANGES: i64 = 100_000;

#[derive(clap::Args)]
#[group(skip)]
pub struct Load {
    #[command(flatten)]
    dataset: Dataset,

    /// First split the keys evenly into this many ranges
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=MAX_RANGES))]
    ranges: u32,

    /// Batches in flight at once
    #[arg(long, default_value_t = 16, value_parser = clap::value_parser!(u32).range(1..=MAX_CLIENTS))]
    clients: u32,
}

impl Job for Load {
    async fn run(&self, target: impl Target) -> Result<Report> {
        self.split(&target).await?;
        let (tally, mut clients, started) = (Arc::new(Tally::new()), JoinSet::new(), Instant::now());
        // Each client has a stretch of its own, so that they do not all crowd into one range.
        for client in 0..self.clients {
            let [start, end] =
                [client, client + 1].map(|part| self.dataset.start_of_part(part, self.clients));
            clients.spawn(write_stretch(target.clone(), self.dataset, start..end, tally.clone()));
        }
        let all_written = async {
            while let Some(written) = clients.join_next().await {
                written??;
            }
            anyhow::Ok(())
        };
        let outcome = progress::show_during(all_written, &tally, Goal::Ops(self.dataset.keys)).await;
        let report = tally.report(started.elapsed());
        outcome.with_context(|| {
            format!("the load stopped after {} of {} keys", report.ops, self.dataset.keys)
        })?;
        Ok(report)
    }
}

impl Load {
    async fn split(&self, target: &impl Target) -> Result<()> {
        let Self { dataset, ranges, .. } = *self;
        ensure!(
            u64::from(ranges) <= dataset.keys,
            "{} keys cannot fill {ranges} ranges; lower --ranges",
            dataset.keys
        );
        if ranges == 1 {
            return Ok(());
        }
        let mut generator = Generator::new(dataset);
        let bounds = (1..ranges).map(|part| generator.key(dataset.start_of_part(part, ranges))).collect();
        target.split(bounds).await.with_context(|| format!("cannot split the keys into {ranges} ranges"))
    }
}

async fn write_stretch(
    target: impl Target,
    dataset: Dataset,
    mut numbers: Range<u64>,
    tally: Arc<Tally>,
) -> Result<()> {
    let batch_keys = (BATCH_BYTES / (KEY_BYTES + dataset.value_size)).clamp(1, BATCH_KEYS);
    let mut generator = Generator::new(dataset);
    while !numbers.is_empty() {
        generator.reserve(batch_keys);
        let batch = numbers
            .by_ref()
            .take(batch_keys)
            .map(|number| (generator.key(number), generator.value()))
            .collect();
        write_batch(&target, batch, &tally).await?;
    }
    Ok(())
}

async fn write_batch(target: &impl Target, batch: Vec<(Bytes, Bytes)>, tally: &Tally) -> Result<()> {
    let mut outcome = Ok(());
    for _ in 0..TRIES {
        let started = Instant::now();
        outcome = target.batch_put(batch.clone()).await;
        match &outcome {
            Ok(()) => {
                tally.succeeded(batch.len() as u64, started.elapsed());
                break;
            }
            Err(error) => tally.failed(error),
        }
    }
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::target::memory::Memory;

    fn load(keys: u64, ranges: u32) -> Load {
        Load { dataset: Dataset { keys, value_size: 8 }, ranges, clients: 3 }
    }

    #[tokio::test(start_paused = true)]
    async fn every_key_is_written_and_counted_once_despite_failures() {
        for keys in [1, 2, 7001] {
            let target = Memory::default();
            target.0.lock().failures = 2;
            let report = load(keys, 1).run(target.clone()).await.unwrap();
            assert_eq!((report.ops, report.errors), (keys, 2));
            assert!(target.0.lock().data.keys().cloned().eq((0..keys).map(|i| format!("key{i:012}"))));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn ranges_get_equal_shares_of_the_keys() {
        let target = Memory::default();
        load(100, 4).run(target.clone()).await.unwrap();
        assert_eq!(target.0.lock().splits, ["key000000000025", "key000000000050", "key000000000075"]);
        assert!(load(3, 4).run(target).await.is_err());
    }

    #[tokio::test(start_paused = true)]
    async fn a_batch_that_keeps_failing_fails_the_load() {
        let target = Memory::default();
        target.0.lock().failures = usize::MAX;
        let error = load(10, 1).run(target).await.unwrap_err();
        assert_eq!(format!("{error:#}"), "the load stopped after 0 of 10 keys: staged failure");
    }
}
