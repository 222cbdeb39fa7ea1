//! Reads at one version.

use std::collections::BTreeMap;

use bytes::Bytes;
use flotilla_proto::tikv::kvrpcpb::*;

use crate::calls::{Outcome, call, call_first_range, lock_in};
use crate::resolve::{Status, resolve};
use crate::{Cluster, Error};

const PAGE_PAIRS: usize = 1000;

pub struct Snapshot<'a, C> {
    cluster: &'a C,
    version: u64,
    /// Transactions that can only commit above the version.
    passed: Vec<u64>,
}

impl<'a, C: Cluster> Snapshot<'a, C> {
    /// The version must not be above the timestamps that have been handed out.
    pub fn at(cluster: &'a C, version: u64) -> Self {
        Self { cluster, version, passed: Vec::new() }
    }

    pub async fn get(&mut self, key: &Bytes) -> Result<Option<Bytes>, Error> {
        loop {
            let request = GetRequest { context: self.context(), key: key.clone(), version: self.version };
            match call(self.cluster, key, request).await? {
                Ok(reply) => return Ok((!reply.not_found).then_some(reply.value)),
                Err(refusal) => self.get_past(lock_in(refusal)?).await?,
            }
        }
    }

    pub async fn batch_get(&mut self, mut keys: Vec<Bytes>) -> Result<BTreeMap<Bytes, Bytes>, Error> {
        let mut found = BTreeMap::new();
        while !keys.is_empty() {
            let request = |keys| BatchGetRequest { context: self.context(), keys, version: self.version };
            let served = call_first_range(self.cluster, &keys, request).await?;
            if let Some(pairs) = self.unless_locked(served.outcome.map(|reply| reply.pairs)).await? {
                found.extend(pairs);
                keys = served.rest;
            }
        }
        Ok(found)
    }

    /// The first `limit` pairs in `[from, to)`.
    pub async fn scan(
        &mut self,
        mut from: Bytes,
        to: Bytes,
        limit: usize,
    ) -> Result<Vec<(Bytes, Bytes)>, Error> {
        let mut found = Vec::new();
        while from < to && found.len() < limit {
            let page = PAGE_PAIRS.min(limit - found.len());
            let request = |_| ScanRequest {
                context: self.context(),
                start_key: from.clone(),
                end_key: to.clone(),
                limit: page as u32,
                version: self.version,
                ..Default::default()
            };
            let served = call_first_range(self.cluster, std::slice::from_ref(&from), request).await?;
            let Some(pairs) = self.unless_locked(served.outcome.map(|reply| reply.pairs)).await? else {
                continue;
            };
            from = match pairs.get(page - 1) {
                Some((last, _)) => [last, &[0][..]].concat().into(),
                None if served.range_end.is_empty() => to.clone(),
                None => served.range_end,
            };
            found.extend(pairs);
        }
        Ok(found)
    }

    fn context(&self) -> Option<TxnContext> {
        Some(TxnContext { resolved_locks: self.passed.clone(), ..TxnContext::default() })
    }

    /// `None` if the read met locks, and is to be repeated.
    async fn unless_locked(
        &mut self,
        read: Outcome<Vec<TxnPair>>,
    ) -> Result<Option<Vec<(Bytes, Bytes)>>, Error> {
        let (pairs, refusals): (Vec<_>, Vec<_>) = match read {
            Ok(pairs) => {
                let refusals = pairs.iter().filter_map(|pair| pair.key_error.clone()).collect();
                (pairs.into_iter().map(|pair| (pair.key, pair.value)).collect(), refusals)
            }
            Err(refusal) => (Vec::new(), vec![refusal]),
        };
        let is_clear = refusals.is_empty();
        for refusal in refusals {
            self.get_past(lock_in(refusal)?).await?;
        }
        Ok(is_clear.then_some(pairs))
    }

    async fn get_past(&mut self, lock: LockInfo) -> Result<(), Error> {
        match resolve(self.cluster, &lock, self.version).await? {
            Status::Ended(_) => {}
            Status::Pushed => self.passed.push(lock.lock_version),
            Status::Running => self.cluster.pause().await,
        }
        Ok(())
    }
}
