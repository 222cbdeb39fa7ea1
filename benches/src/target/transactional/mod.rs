//! Flotilla with a transaction for each operation.

mod connection;
mod timestamps;

use anyhow::Result;
use bytes::Bytes;
use flotilla_client::Table;
use flotilla_coordinator::{Cluster, Commit, Error, Fate, Options, Snapshot, Transaction};
use flotilla_proto::tikv::kvrpcpb::Mutation;

pub use self::connection::Connection;
use super::Target;

#[derive(Clone)]
pub struct Transactional {
    pub connection: Connection,
    pub commit: Commit,
}

impl Connection {
    /// Puts the pairs in one transaction, and starts again after a conflict.
    pub async fn write(&self, pairs: Vec<(Bytes, Bytes)>, commit: Commit) -> Result<(), Error> {
        let puts: Vec<_> =
            pairs.into_iter().map(|(key, value)| Mutation { key, value, ..Default::default() }).collect();
        self.in_time(async {
            loop {
                let mut transaction = Transaction::begin(self, Options::new(commit)).await?;
                let fate = transaction.commit(puts.clone()).await?;
                transaction.finish(fate).await?;
                if fate != Fate::RolledBack {
                    return Ok(());
                }
            }
        })
        .await
    }

    async fn snapshot(&self) -> Result<Snapshot<'_, Self>, Error> {
        Ok(Snapshot::at(self, self.timestamp().await?))
    }
}

impl Target for Transactional {
    async fn get(&self, key: Bytes) -> Result<Option<Bytes>> {
        Ok(self.connection.in_time(async { self.connection.snapshot().await?.get(&key).await }).await?)
    }

    async fn scan(&self, from: Bytes, to: Bytes, limit: usize) -> Result<Vec<(Bytes, Bytes)>> {
        let scan = async { self.connection.snapshot().await?.scan(from, to, limit).await };
        Ok(self.connection.in_time(scan).await?)
    }

    async fn put(&self, key: Bytes, value: Bytes) -> Result<()> {
        self.batch_put(vec![(key, value)]).await
    }

    async fn batch_put(&self, pairs: Vec<(Bytes, Bytes)>) -> Result<()> {
        Ok(self.connection.write(pairs, self.commit).await?)
    }

    async fn split(&self, keys: Vec<Bytes>) -> Result<()> {
        self.connection.admin.split(Table::Txn, keys).await?;
        Ok(())
    }
}
