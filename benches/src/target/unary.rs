//! Flotilla with one call for each request, as most TiKV clients drive it.
//!
//! A put that may have been applied is never sent again.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use bytes::Bytes;
use flotilla_client::{Options, RangeInfo, Table};
use flotilla_proto::OUTCOME_UNKNOWN;
use flotilla_proto::tikv::errorpb;
use flotilla_proto::tikv::kvrpcpb::{RawGetRequest, RawPutRequest, RawScanRequest};
use tonic::Status;

use super::routes::{Route, Routes};
use super::{Flotilla, Target, grpc};

/// Nodes may name each other as leader during an election, so hints are not followed for ever.
const HINTS_PER_REQUEST: u32 = 2;

#[derive(Clone)]
pub struct Unary {
    routes: Arc<Routes>,
    /// For loading, which is in batches either way.
    batched: Flotilla,
    timeout: Duration,
}

/// What every reply has.
struct Reply<T> {
    region_error: Option<Box<errorpb::Error>>,
    error: String,
    result: T,
}

impl Unary {
    pub async fn connect(endpoints: &[String], options: Options) -> Result<Self> {
        let (timeout, batched) = (options.timeout, Flotilla::connect(endpoints, options).await?);
        Ok(Self {
            routes: Arc::new(Routes::fetch(batched.0.admin().clone(), Table::Raw).await?),
            batched,
            timeout,
        })
    }

    /// Repeats `call` until it reaches the leader of the key's range. Also returns what `inspect`
    /// says of that range.
    async fn on_leader<T, R, F: Future<Output = Result<Reply<T>, Status>>>(
        &self,
        key: &[u8],
        inspect: impl Fn(&RangeInfo) -> R,
        call: impl Fn(Route) -> F,
    ) -> Result<(T, R)> {
        let attempts = async {
            let mut hints = 0;
            loop {
                let Some((route, of_range)) = self.routes.find(key, &inspect) else {
                    self.routes.refresh().await?;
                    continue;
                };
                let reply = match call(route).await {
                    Ok(reply) => reply,
                    Err(status) => {
                        // The node may be gone, and later requests should go to its successor.
                        self.routes.refresh().await?;
                        return Err(grpc::explain(&status));
                    }
                };
                ensure!(reply.error.is_empty(), reply.error);
                let Some(error) = reply.region_error else { return Ok((reply.result, of_range)) };
                if error.message.starts_with(OUTCOME_UNKNOWN) || error.raft_entry_too_large.is_some() {
                    bail!(error.message);
                }
                let hint =
                    error.not_leader.and_then(|error| error.leader).filter(|_| hints < HINTS_PER_REQUEST);
                if hint.is_some_and(|leader| self.routes.follow(key, leader.store_id)) {
                    hints += 1;
                } else {
                    self.routes.refresh().await?;
                    hints = 0;
                }
            }
        };
        tokio::time::timeout(self.timeout, attempts).await.map_err(|_| grpc::timed_out(self.timeout))?
    }
}

impl Target for Unary {
    async fn get(&self, key: Bytes) -> Result<Option<Bytes>> {
        let call = |Route { mut stub, context }| {
            let request = RawGetRequest { context: Some(context), key: key.clone(), ..Default::default() };
            async move {
                let reply = stub.raw_get(request).await?.into_inner();
                let result = (!reply.not_found).then_some(reply.value);
                Ok(Reply { region_error: reply.region_error, error: reply.error, result })
            }
        };
        Ok(self.on_leader(&key, |_| (), call).await?.0)
    }

    async fn scan(&self, mut from: Bytes, to: Bytes, limit: usize) -> Result<Vec<(Bytes, Bytes)>> {
        let mut pairs = Vec::with_capacity(limit);
        loop {
            let limit_left = (limit - pairs.len()) as u32;
            let call = |Route { mut stub, context }| {
                let request = RawScanRequest {
                    context: Some(context),
                    start_key: from.clone(),
                    end_key: to.clone(),
                    limit: limit_left,
                    ..Default::default()
                };
                async move {
                    let reply = stub.raw_scan(request).await?.into_inner();
                    Ok(Reply { region_error: reply.region_error, error: String::new(), result: reply.kvs })
                }
            };
            let (page, range_end) = self.on_leader(&from, |range| range.end.clone(), call).await?;
            pairs.extend(page.into_iter().map(|pair| (pair.key, pair.value)));
            if pairs.len() >= limit || range_end.is_empty() || range_end >= to {
                return Ok(pairs);
            }
            from = range_end;
        }
    }

    async fn put(&self, key: Bytes, value: Bytes) -> Result<()> {
        let call = |Route { mut stub, context }| {
            let (context, key, value) = (Some(context), key.clone(), value.clone());
            async move {
                let request = RawPutRequest { context, key, value, ..Default::default() };
                let reply = stub.raw_put(request).await?.into_inner();
                Ok(Reply { region_error: reply.region_error, error: reply.error, result: () })
            }
        };
        self.on_leader(&key, |_| (), call).await.map(drop)
    }

    async fn batch_put(&self, pairs: Vec<(Bytes, Bytes)>) -> Result<()> {
        self.batched.batch_put(pairs).await
    }

    async fn split(&self, keys: Vec<Bytes>) -> Result<()> {
        self.batched.split(keys).await
    }
}
