//! `load`: writes every key once. It succeeds only if all of them are written.

use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::MAX_CLIENTS;
use crate::dataset::{Dataset, Generator};
use crate::progress::{self, Goal};
use crate::report::{Config, Report, Verification};
use crate::tally::Tally;
use crate::target::{Job, Target};
use crate::verify::{Allowed, Stamp, Verifier};

const BATCH_BYTES: usize = 256 << 10;
const BATCH_KEYS: usize = 1000;
const CLIENTS: u32 = 16;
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
    #[arg(long, default_value_t = CLIENTS, value_parser = clap::value_parser!(u32).range(1..=MAX_CLIENTS))]
    clients: u32,

    /// Afterwards read every key back, and fail if one is not as it was written
    #[arg(long)]
    verify: bool,
}

impl Job for Load {
    async fn run(&self, target: impl Target) -> Result<Report> {
        self.dataset.ensure_room_for(self.dataset.keys)?;
        let writer = fastrand::u64(..);
        let verifier = self.verify.then(|| Verifier::new(self.dataset, writer)).transpose()?;
        self.split(&target).await?;
        let (tally, mut clients) = (Arc::new(Tally::new()), JoinSet::new());
        // Each client has a stretch of its own, so that they do not all crowd into one range.
        for client in 0..self.clients {
            let [start, end] =
                [client, client + 1].map(|part| self.dataset.start_of_part(part, self.clients));
            clients.spawn(write_stretch(target.clone(), self.dataset, start..end, writer, tally.clone()));
        }
        let all_written = async {
            while let Some(written) = clients.join_next().await {
                written??;
            }
            anyhow::Ok(())
        };
        let outcome = progress::show_during(all_written, &tally, Goal::Ops(self.dataset.keys)).await;
        let mut report = tally.report();
        outcome.with_context(|| {
            format!("the load stopped after {} of {} keys", report.totals.ops, self.dataset.keys)
        })?;
        if let Some(verifier) = verifier {
            report.verification = Some(self.read_back(&target, &verifier).await?);
        }
        Ok(report)
    }

    fn config(&self) -> Config {
        let Dataset { keys, key_size, value_size } = self.dataset;
        Config {
            command: "load",
            keys,
            key_size,
            value_size,
            clients: Some(self.clients),
            ..Config::default()
        }
    }
}

impl Load {
    pub fn new(dataset: Dataset, ranges: u32) -> Self {
        Self { dataset, ranges, clients: CLIENTS, verify: false }
    }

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

    async fn read_back(&self, target: &impl Target, verifier: &Verifier) -> Result<Verification> {
        let (tally, mut generator) = (&Tally::new(), Generator::new(self.dataset));
        let checks = batches(self.dataset, 0..self.dataset.keys).map(|numbers| {
            let (from, to) = (generator.key(numbers.start), generator.key_after(numbers.end - 1));
            async move {
                let (count, started) = (numbers.end - numbers.start, Instant::now());
                let pairs =
                    target.scan(from, to, count as usize).await.context("cannot read the keys back")?;
                tally.succeeded(None, count, started, Instant::now());
                // The verifier remembers what is wrong, and the other batches are still worth checking.
                let _ = verifier.check_scan(numbers.map(|number| (number, Allowed::own_writes())), &pairs);
                anyhow::Ok(())
            }
        });
        let all_read = stream::iter(checks).buffer_unordered(self.clients as usize).try_collect::<()>();
        progress::show_during(all_read, tally, Goal::Ops(self.dataset.keys)).await?;
        Ok(verifier.report())
    }
}

fn batches(dataset: Dataset, numbers: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let (batch_keys, end) = ((BATCH_BYTES / dataset.pair_bytes()).clamp(1, BATCH_KEYS), numbers.end);
    numbers.step_by(batch_keys).map(move |start| start..end.min(start + batch_keys as u64))
}

async fn write_stretch(
    target: impl Target,
    dataset: Dataset,
    numbers: Range<u64>,
    writer: u64,
    tally: Arc<Tally>,
) -> Result<()> {
    let mut generator = Generator::new(dataset);
    for numbers in batches(dataset, numbers) {
        generator.reserve((numbers.end - numbers.start) as usize);
        let pair =
            |key| (generator.key(key), Stamp { key, writer, sequence: 1 }.seal(generator.draft_value()));
        write_batch(&target, numbers.map(pair).collect(), &tally).await?;
    }
    Ok(())
}

async fn write_batch(target: &impl Target, batch: Vec<(Bytes, Bytes)>, tally: &Tally) -> Result<()> {
    let mut outcome = Ok(());
    for _ in 0..TRIES {
        let started = Instant::now();
        outcome = target.batch_put(batch.clone()).await;
        if outcome.is_ok() {
            tally.succeeded(None, batch.len() as u64, started, Instant::now());
            break;
        }
        tally.record(None, &outcome, started, Instant::now());
    }
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::target::memory::{Fault, Memory};

    fn load(keys: u64, ranges: u32) -> Load {
        Load { dataset: Dataset::new(keys, 32), ranges, clients: 3, verify: true }
    }

    #[tokio::test(start_paused = true)]
    async fn every_key_is_written_and_counted_once_despite_failures() {
        for keys in [1, 2, 7001] {
            let target = Memory::default();
            target.0.lock().failures = 2;
            let report = load(keys, 1).run(target.clone()).await.unwrap();
            assert_eq!((report.totals.ops, report.totals.errors), (keys, 2));
            assert!(report.verdict().is_ok());
            assert_eq!(report.verification.unwrap().checked, keys);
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

    #[tokio::test(start_paused = true)]
    async fn reading_back_finds_what_an_earlier_load_left() {
        let target = Memory::default();
        load(10, 1).run(target.clone()).await.unwrap();
        target.0.lock().fault = Some(Fault::LosesWrites);
        let error = load(10, 1).run(target).await.unwrap().verdict().unwrap_err();
        assert!(error.to_string().contains("key000000000000 is stale"), "{error}");
    }
}
