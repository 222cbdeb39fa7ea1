//! Transactions, through the unmodified `tikv-client` crate and through bare requests.

mod backups;
pub mod bare;
mod basics;
mod collecting;
mod locking;
mod lost_routes;
mod promises;
mod sharing;
mod upheaval;

use bytes::Bytes;
use flotilla_client::Table;
use flotilla_tests::{Cluster, PATIENCE};
use tikv_client::{Backoff, CheckLevel, Config, RetryOptions, TransactionClient, TransactionOptions};

async fn connect_with(cluster: &Cluster, config: Config) -> TransactionClient {
    TransactionClient::new_with_config(cluster.endpoints(), config.with_timeout(PATIENCE)).await.unwrap()
}

pub async fn connect(cluster: &Cluster) -> TransactionClient {
    connect_with(cluster, Config::default()).await
}

/// The client's default budget of 1.5 s for each operation would make these tests depend on the machine.
fn patient(options: TransactionOptions) -> TransactionOptions {
    let backoff = || Backoff::no_jitter_backoff(2, 200, 100);
    options.retry_options(RetryOptions::new(backoff(), backoff())).drop_check(CheckLevel::None)
}

pub fn optimistic() -> TransactionOptions {
    patient(TransactionOptions::new_optimistic())
}

fn pessimistic() -> TransactionOptions {
    patient(TransactionOptions::new_pessimistic())
}

/// Splits the `txn` table, and returns the ids of the ranges that start at the keys.
pub async fn split(cluster: &Cluster, keys: &[&str]) -> Vec<u64> {
    let keys = keys.iter().map(|key| Bytes::copy_from_slice(key.as_bytes())).collect();
    let mut ids = Vec::new();
    for range in cluster.admin().split(Table::Txn, keys).await.unwrap() {
        ids.push(cluster.wait_for_range(range.id, |range| range.leader != 0).await.id);
    }
    ids
}

pub async fn put(client: &TransactionClient, pairs: &[(&str, &str)]) {
    let mut txn = client.begin_with_options(optimistic()).await.unwrap();
    for (key, value) in pairs {
        txn.put(key.to_string(), *value).await.unwrap();
    }
    txn.commit().await.unwrap();
}

/// Every pair from `a` to `z`, as `key=value`.
pub async fn contents(client: &TransactionClient) -> Vec<String> {
    let mut snapshot = client.snapshot(client.current_timestamp().await.unwrap(), optimistic());
    snapshot.scan("a".to_owned().."z".to_owned(), u32::MAX).await.unwrap().map(show).collect()
}

fn show(tikv_client::KvPair(key, value): tikv_client::KvPair) -> String {
    format!("{}={}", Vec::from(key).escape_ascii(), value.escape_ascii())
}

#[track_caller]
fn assert_fails_with<T>(outcome: tikv_client::Result<T>, expected: &str) {
    let error = format!("{:?}", outcome.err().expect("it fails"));
    assert!(error.contains(expected), "no {expected:?} in {error}");
}
