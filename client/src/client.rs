//! The key-value operations on the `raw` table.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use flotilla_proto::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use flotilla_proto::tikv::kvrpcpb::{
    Context, KvPair, RawCasRequest, RawDeleteRangeRequest, RawDeleteRequest, RawGetKeyTtlRequest,
    RawGetRequest, RawPutRequest,
};

use crate::WriteError::{self, NotDone, Unknown};
use crate::batch::{self, Verb};
use crate::operation::Cluster;
use crate::routes::Position;
use crate::scan::{self, Direction};
use crate::span::Span;
use crate::wire::{Reply, Request, mismatched_reply};
use crate::{Admin, Error, Options};

/// How long a key has left to live.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ttl {
    Forever,
    Remaining(Duration),
}

/// The result of [`Client::compare_and_swap`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Swap {
    pub swapped: bool,
    /// The value that the expected one was compared with.
    pub previous: Option<Bytes>,
}

/// A connection to a cluster. Clones share routes and streams, and requests that are made at the
/// same time travel together, so use one client for a whole process.
///
/// Operations on one key are linearizable. Those on several keys are not atomic. A write that may
/// have been applied is never sent again: it ends as [`WriteError::Unknown`]. A write whose future
/// is dropped has an unknown outcome too.
#[derive(Clone)]
pub struct Client {
    admin: Admin,
    cluster: Arc<Cluster>,
}

impl Client {
    /// Takes main ports as `host:port`, and returns once one of them has answered.
    pub async fn connect(endpoints: &[impl AsRef<str>]) -> Result<Self, Error> {
        Self::connect_with(endpoints, Options::default()).await
    }

    pub async fn connect_with(endpoints: &[impl AsRef<str>], options: Options) -> Result<Self, Error> {
        let admin = Admin::with_options(endpoints, options.clone())?;
        admin.identify().await?;
        Ok(Self { cluster: Arc::new(Cluster::new(admin.clone(), options.timeout)), admin })
    }

    pub fn admin(&self) -> &Admin {
        &self.admin
    }

    pub async fn get(&self, key: impl Into<Bytes>) -> Result<Option<Bytes>, Error> {
        let build = |context, key| Request::RawGet(RawGetRequest { context, key, ..Default::default() });
        match self.on_key(key.into(), build).await.map_err(WriteError::into_cause)? {
            Reply::RawGet(reply) => Ok((!reply.not_found).then_some(reply.value)),
            _ => Err(mismatched_reply()),
        }
    }

    /// Returns the values in the order of `keys`.
    pub async fn batch_get(&self, keys: Vec<Bytes>) -> Result<Vec<Option<Bytes>>, Error> {
        let found =
            self.on_pairs(Verb::Get, without_values(keys.clone())).await.map_err(WriteError::into_cause)?;
        let found: HashMap<_, _> = found.into_iter().map(|pair| (pair.key, pair.value)).collect();
        Ok(keys.iter().map(|key| found.get(key).cloned()).collect())
    }

    /// Returns `None` if the key does not exist.
    pub async fn ttl(&self, key: impl Into<Bytes>) -> Result<Option<Ttl>, Error> {
        let build =
            |context, key| Request::RawGetKeyTtl(RawGetKeyTtlRequest { context, key, ..Default::default() });
        match self.on_key(key.into(), build).await.map_err(WriteError::into_cause)? {
            Reply::RawGetKeyTtl(reply) if reply.not_found => Ok(None),
            Reply::RawGetKeyTtl(reply) if reply.ttl == 0 => Ok(Some(Ttl::Forever)),
            Reply::RawGetKeyTtl(reply) => Ok(Some(Ttl::Remaining(Duration::from_secs(reply.ttl)))),
            _ => Err(mismatched_reply()),
        }
    }

    /// The first `limit` pairs in `[from, to)`, where an empty bound is unbounded. They are read page
    /// by page, and not as of one instant.
    pub async fn scan(
        &self,
        from: impl Into<Bytes>,
        to: impl Into<Bytes>,
        limit: usize,
    ) -> Result<Vec<(Bytes, Bytes)>, Error> {
        scan::run(self.cluster.begin(), Span::new(from.into(), to.into()), Direction::Ascending, limit).await
    }

    /// The last `limit` pairs in `[from, to)`, highest key first.
    pub async fn scan_reverse(
        &self,
        from: impl Into<Bytes>,
        to: impl Into<Bytes>,
        limit: usize,
    ) -> Result<Vec<(Bytes, Bytes)>, Error> {
        scan::run(self.cluster.begin(), Span::new(from.into(), to.into()), Direction::Descending, limit).await
    }

    pub async fn put(&self, key: impl Into<Bytes>, value: impl Into<Bytes>) -> Result<(), WriteError> {
        self.put_for_seconds(key.into(), value.into(), 0).await
    }

    /// Writes a key that expires after `ttl`, rounded up to whole seconds. Zero is refused.
    pub async fn put_with_ttl(
        &self,
        key: impl Into<Bytes>,
        value: impl Into<Bytes>,
        ttl: Duration,
    ) -> Result<(), WriteError> {
        match ttl.as_secs().saturating_add(u64::from(ttl.subsec_nanos() > 0)) {
            0 => Err(NotDone(Error::ZeroTtl)),
            seconds => self.put_for_seconds(key.into(), value.into(), seconds).await,
        }
    }

    pub async fn delete(&self, key: impl Into<Bytes>) -> Result<(), WriteError> {
        let build =
            |context, key| Request::RawDelete(RawDeleteRequest { context, key, ..Default::default() });
        match self.on_key(key.into(), build).await? {
            Reply::RawDelete(_) => Ok(()),
            _ => Err(Unknown(mismatched_reply())),
        }
    }

    /// Takes any number of pairs. Of a repeated key, the last value is written.
    pub async fn batch_put(&self, pairs: Vec<(Bytes, Bytes)>) -> Result<(), WriteError> {
        let pairs = pairs.into_iter().map(|(key, value)| KvPair { key, value }).collect();
        self.on_pairs(Verb::Put, pairs).await.map(drop)
    }

    pub async fn batch_delete(&self, keys: Vec<Bytes>) -> Result<(), WriteError> {
        self.on_pairs(Verb::Delete, without_values(keys)).await.map(drop)
    }

    /// Deletes the keys in `[from, to)`, one range after another. An empty bound is unbounded.
    pub async fn delete_range(&self, from: impl Into<Bytes>, to: impl Into<Bytes>) -> Result<(), WriteError> {
        let (mut remaining, mut any_done) = (Span::new(from.into(), to.into()), false);
        let mut operation = self.cluster.begin();
        while let Some(span) = &remaining {
            let served = operation.request(Position::At(&span.from), |route, context| {
                let Span { from: start_key, to: end_key } = span.inside(route);
                Request::RawDeleteRange(RawDeleteRangeRequest {
                    context,
                    start_key,
                    end_key,
                    ..Default::default()
                })
            });
            remaining = match served.await {
                Ok((Reply::RawDeleteRange(_), route)) => span.above_range(&route),
                Ok(_) => return Err(Unknown(mismatched_reply()).of_whole(any_done)),
                Err(failure) => return Err(failure.of_whole(any_done)),
            };
            any_done = true;
        }
        Ok(())
    }

    /// Writes `new` if the key's value is `expected`, where `None` means that the key does not exist.
    pub async fn compare_and_swap(
        &self,
        key: impl Into<Bytes>,
        expected: Option<Bytes>,
        new: impl Into<Bytes>,
    ) -> Result<Swap, WriteError> {
        let (previous_not_exist, expected, new) =
            (expected.is_none(), expected.unwrap_or_default(), new.into());
        check_value(&expected).and(check_value(&new)).map_err(NotDone)?;
        let build = |context, key| {
            let (value, previous_value) = (new.clone(), expected.clone());
            let swap = RawCasRequest {
                context,
                key,
                value,
                previous_not_exist,
                previous_value,
                ..Default::default()
            };
            Request::RawCompareAndSwap(swap)
        };
        match self.on_key(key.into(), build).await? {
            Reply::RawCompareAndSwap(reply) => Ok(Swap {
                swapped: reply.succeed,
                previous: (!reply.previous_not_exist).then_some(reply.previous_value),
            }),
            _ => Err(Unknown(mismatched_reply())),
        }
    }

    /// Zero seconds is for ever.
    async fn put_for_seconds(&self, key: Bytes, value: Bytes, ttl: u64) -> Result<(), WriteError> {
        check_value(&value).map_err(NotDone)?;
        let build = |context, key| {
            Request::RawPut(RawPutRequest { context, key, value: value.clone(), ttl, ..Default::default() })
        };
        match self.on_key(key, build).await? {
            Reply::RawPut(_) => Ok(()),
            _ => Err(Unknown(mismatched_reply())),
        }
    }

    async fn on_key(
        &self,
        key: Bytes,
        build: impl Fn(Option<Context>, Bytes) -> Request,
    ) -> Result<Reply, WriteError> {
        check_key(&key).map_err(NotDone)?;
        let mut operation = self.cluster.begin();
        Ok(operation.request(Position::At(&key), |_, context| build(context, key.clone())).await?.0)
    }

    /// Checks every pair before it sends any.
    async fn on_pairs(&self, verb: Verb, pairs: Vec<KvPair>) -> Result<Vec<KvPair>, WriteError> {
        pairs
            .iter()
            .try_for_each(|pair| check_key(&pair.key).and(check_value(&pair.value)))
            .map_err(NotDone)?;
        batch::run(self.cluster.begin(), verb, pairs).await
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("admin", &self.admin).finish_non_exhaustive()
    }
}

fn without_values(keys: Vec<Bytes>) -> Vec<KvPair> {
    keys.into_iter().map(|key| KvPair { key, value: Bytes::new() }).collect()
}

fn check_key(key: &[u8]) -> Result<(), Error> {
    match key.len() {
        0 => Err(Error::EmptyKey),
        1..=MAX_KEY_BYTES => Ok(()),
        bytes => Err(Error::KeyTooLarge { bytes }),
    }
}

fn check_value(value: &[u8]) -> Result<(), Error> {
    match value.len() {
        0..=MAX_VALUE_BYTES => Ok(()),
        bytes => Err(Error::ValueTooLarge { bytes }),
    }
}
