//! Flotilla, through its own client's batched streams.

use anyhow::Result;
use bytes::Bytes;
use flotilla_client::{Client, Options, Table};

use super::Target;

#[derive(Clone)]
pub struct Flotilla(pub Client);

impl Flotilla {
    pub async fn connect(endpoints: &[String], options: Options) -> Result<Self> {
        Ok(Self(Client::connect_with(endpoints, options).await?))
    }
}

impl Target for Flotilla {
    async fn get(&self, key: Bytes) -> Result<Option<Bytes>> {
        Ok(self.0.get(key).await?)
    }

    async fn put(&self, key: Bytes, value: Bytes) -> Result<()> {
        Ok(self.0.put(key, value).await?)
    }

    async fn scan(&self, from: Bytes, to: Bytes, limit: usize) -> Result<Vec<(Bytes, Bytes)>> {
        Ok(self.0.scan(from, to, limit).await?)
    }

    async fn batch_put(&self, pairs: Vec<(Bytes, Bytes)>) -> Result<()> {
        Ok(self.0.batch_put(pairs).await?)
    }

    async fn split(&self, keys: Vec<Bytes>) -> Result<()> {
        self.0.admin().split(Table::Raw, keys).await?;
        Ok(())
    }
}
