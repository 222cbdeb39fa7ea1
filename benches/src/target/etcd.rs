//! etcd, with its default guarantees: reads are linearizable, and writes are synced on a majority.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use etcd_client::{Channel, Client, GetOptions, KeyValue, KvClient, Txn, TxnOp};
use futures::future::try_join_all;

use super::{Target, grpc};

/// The default of etcd's `--max-txn-ops`.
const TXN_PUTS: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Members {
    /// The leader, which spares etcd the forwarding. All of them if none leads
    Leader,
    /// One of the endpoints, at random for each request
    All,
}

#[derive(Clone)]
pub struct Etcd {
    /// Never empty.
    members: Arc<[KvClient]>,
    timeout: Duration,
}

impl Etcd {
    pub async fn connect(endpoints: &[String], members: Members, timeout: Duration) -> Result<Self> {
        let greet = async |endpoint: &String| {
            let mut client =
                Client::from_channel(Channel::Tonic(grpc::channel(endpoint, None)?), None).await?;
            let status = within(timeout, client.status()).await.with_context(|| {
                format!("cannot reach etcd at {endpoint}; check that it is a member's client address")
            })?;
            let leads = status.header().is_some_and(|header| header.member_id() == status.leader());
            anyhow::Ok((client.kv_client().max_decoding_message_size(usize::MAX), leads))
        };
        let mut found = try_join_all(endpoints.iter().map(greet)).await?;
        if members == Members::Leader && found.iter().any(|(_, leads)| *leads) {
            found.retain(|(_, leads)| *leads);
        }
        Ok(Self { members: found.into_iter().map(|(client, _)| client).collect(), timeout })
    }

    fn member(&self) -> KvClient {
        self.members[fastrand::usize(..self.members.len())].clone()
    }

    async fn range(&self, key: Bytes, options: Option<GetOptions>) -> Result<Vec<KeyValue>> {
        Ok(within(self.timeout, self.member().get(&*key, options)).await?.take_kvs())
    }
}

async fn within<T>(
    timeout: Duration,
    call: impl Future<Output = Result<T, etcd_client::Error>>,
) -> Result<T> {
    match tokio::time::timeout(timeout, call).await.map_err(|_| grpc::timed_out(timeout))? {
        Err(etcd_client::Error::GRpcStatus(status)) => Err(grpc::explain(&status)),
        outcome => Ok(outcome?),
    }
}

impl Target for Etcd {
    async fn get(&self, key: Bytes) -> Result<Option<Bytes>> {
        Ok(self.range(key, None).await?.pop().map(|pair| pair.into_key_value().1.into()))
    }

    async fn scan(&self, from: Bytes, to: Bytes, limit: usize) -> Result<Vec<(Bytes, Bytes)>> {
        let pairs =
            self.range(from, Some(GetOptions::new().with_range(&*to).with_limit(limit as i64))).await?;
        Ok(pairs
            .into_iter()
            .map(KeyValue::into_key_value)
            .map(|(key, value)| (key.into(), value.into()))
            .collect())
    }

    async fn put(&self, key: Bytes, value: Bytes) -> Result<()> {
        within(self.timeout, self.member().put(&*key, &*value, None)).await.map(drop)
    }

    async fn batch_put(&self, pairs: Vec<(Bytes, Bytes)>) -> Result<()> {
        for pairs in pairs.chunks(TXN_PUTS) {
            let puts: Vec<_> = pairs.iter().map(|(key, value)| TxnOp::put(&**key, &**value, None)).collect();
            within(self.timeout, self.member().txn(Txn::new().and_then(puts))).await?;
        }
        Ok(())
    }

    async fn split(&self, _: Vec<Bytes>) -> Result<()> {
        bail!("etcd has no ranges; leave out --ranges")
    }
}
