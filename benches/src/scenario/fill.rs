//! Puts a scenario's data in place. Any failed write fails the scenario.

use anyhow::{Context, Result};
use bytes::Bytes;
use flotilla_client::{Client, RangeId, Table};
use futures::{StreamExt, TryStreamExt, stream};

use crate::cluster::Cluster;
use crate::dataset::{Dataset, Generator};

const BULK_VALUE_BYTES: usize = 1024;
/// The random half of a value, and about what its key and the table's structure add.
const BULK_BYTES_ON_DISK: u64 = BULK_VALUE_BYTES as u64 / 2 + 20;
const BATCH_KEYS: usize = 1000;
const BATCHES_IN_FLIGHT: usize = 8;
const PUTS_IN_FLIGHT: usize = 1024;

/// With its key, a pair is 120 bytes.
pub const SMALL_VALUE_BYTES: usize = 105;

pub fn key(number: u64) -> Bytes {
    generator(0).key(number)
}

pub fn small_value() -> Bytes {
    generator(SMALL_VALUE_BYTES).value()
}

fn generator(value_size: usize) -> Generator {
    Generator::new(Dataset::new(1, value_size))
}

/// How many keys written by [`in_bulk`] take about this much disk once they are compacted.
pub fn keys_filling(bytes: u64) -> u64 {
    bytes.div_ceil(BULK_BYTES_ON_DISK)
}

/// Starts a range at each key number, and returns those ranges.
pub async fn split_at(cluster: &Cluster, starts: impl IntoIterator<Item = u64>) -> Result<Vec<RangeId>> {
    let ranges = cluster.admin()?.split(Table::Raw, starts.into_iter().map(key).collect()).await;
    Ok(ranges.context("cannot split")?.iter().map(|range| RangeId(range.id)).collect())
}

/// Makes `count` ranges that each span `keys_each` key numbers, and writes the first key of each.
pub async fn small_ranges(cluster: &Cluster, count: u64, keys_each: u64) -> Result<Vec<RangeId>> {
    let starts = (0..count).map(|range| range * keys_each);
    let ranges = split_at(cluster, starts.clone()).await?;
    one_by_one(&cluster.patient_client().await?, starts).await?;
    Ok(ranges)
}

pub async fn compact(cluster: &Cluster, ranges: &[RangeId]) -> Result<()> {
    let admin = cluster.admin()?;
    for range in ranges {
        cluster
            .watch("a range is compacted", async { Ok(admin.compact_range(*range, |_| {}).await?) })
            .await?;
    }
    Ok(())
}

/// Writes large values in large batches.
pub async fn in_bulk(client: &Client, numbers: impl Iterator<Item = u64>) -> Result<()> {
    let mut generator = generator(BULK_VALUE_BYTES);
    let writes = stream::iter(numbers).chunks(BATCH_KEYS).map(|numbers| {
        generator.reserve(numbers.len());
        client
            .batch_put(numbers.into_iter().map(|number| (generator.key(number), generator.value())).collect())
    });
    writes.buffer_unordered(BATCHES_IN_FLIGHT).try_collect().await.context("cannot load the data")
}

/// Writes small values with one put, and so one log entry, for each.
pub async fn one_by_one(client: &Client, numbers: impl Iterator<Item = u64>) -> Result<()> {
    let mut generator = generator(SMALL_VALUE_BYTES);
    let writes = stream::iter(numbers).map(|number| client.put(generator.key(number), generator.value()));
    writes.buffer_unordered(PUTS_IN_FLIGHT).try_collect().await.context("cannot load the data")
}
