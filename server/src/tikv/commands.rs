//! What each raw request means, the same whether it comes alone or in a batch.

use std::time::SystemTime;

use flotilla_engine::Direction;
use flotilla_proto::tikv::kvrpcpb::*;
use flotilla_proto::{NodeId, RangeId};
use flotilla_raftstore::Refusal;

use super::Port;
use super::regions::region_error;
use crate::kv::{Failure, Found, Pair, Put, RawLayout, Route, Scan, Swap};
use crate::node::Node;

pub(super) trait RawRequest: prost::Message + Envelope + Clone + 'static {
    fn run(self, node: &Node, route: Route) -> impl Future<Output = Result<Self::Reply, Failure>> + Send;
}

/// The parts that all requests have alike.
pub(super) trait Envelope {
    type Reply: prost::Message + 'static;
    const WRITES: bool;

    fn context(&self) -> Context;
    fn column_family(&self) -> &str;
    fn failed(region_id: u64, failure: Failure) -> Self::Reply;
}

macro_rules! envelope {
    ($request:ty => $response:ident, writes: $writes:literal $(, $error:ident if $is_final:expr)?) => {
        impl Envelope for $request {
            type Reply = $response;
            const WRITES: bool = $writes;

            fn context(&self) -> Context {
                self.context.unwrap_or_default()
            }

            fn column_family(&self) -> &str {
                &self.cf
            }

            #[allow(clippy::needless_update)]
            fn failed(region_id: u64, failure: Failure) -> $response {
                $(if $is_final(&failure) {
                    return $response { $error: failure.to_string(), ..Default::default() };
                })?
                $response { region_error: Some(region_error(region_id, failure).into()), ..Default::default() }
            }
        }
    };
}

/// Clients repeat a request after a region error, and give up after the other kind.
fn is_invalid(failure: &Failure) -> bool {
    matches!(failure, Failure::Invalid(_) | Failure::Refused(Refusal::Invalid(_)))
}

/// A swap that is repeated after it has happened would report that it did not.
fn must_not_repeat(failure: &Failure) -> bool {
    is_invalid(failure) || matches!(failure, Failure::Unknown)
}

envelope!(RawGetRequest => RawGetResponse, writes: false, error if is_invalid);
envelope!(RawGetKeyTtlRequest => RawGetKeyTtlResponse, writes: false, error if is_invalid);
envelope!(RawBatchGetRequest => RawBatchGetResponse, writes: false);
envelope!(RawScanRequest => RawScanResponse, writes: false);
envelope!(RawBatchScanRequest => RawBatchScanResponse, writes: false);
envelope!(RawPutRequest => RawPutResponse, writes: true, error if is_invalid);
envelope!(RawBatchPutRequest => RawBatchPutResponse, writes: true, error if is_invalid);
envelope!(RawDeleteRequest => RawDeleteResponse, writes: true, error if is_invalid);
envelope!(RawBatchDeleteRequest => RawBatchDeleteResponse, writes: true, error if is_invalid);
envelope!(RawDeleteRangeRequest => RawDeleteRangeResponse, writes: true, error if is_invalid);
envelope!(RawCasRequest => RawCasResponse, writes: true, error if must_not_repeat);

impl Port {
    /// Must be run to its end.
    pub(super) async fn answer<R: RawRequest>(&self, node: &Node, request: R) -> R::Reply {
        let context = request.context();
        let outcome = match self.route(node, &context, request.column_family()) {
            Ok(route) => request.run(node, route).await,
            Err(failure) => Err(failure),
        };
        let counters = if R::WRITES { &node.metrics.writes } else { &node.metrics.reads };
        if outcome.is_ok() { &counters.done } else { &counters.failed }.inc();
        outcome.unwrap_or_else(|failure| R::failed(context.region_id, failure))
    }

    pub(super) fn route(
        &self,
        node: &Node,
        context: &Context,
        column_family: &str,
    ) -> Result<Route, Failure> {
        let invalid = |cause: String| Err(Failure::Invalid(cause));
        let (layout, kind) = match ApiVersion::try_from(context.api_version) {
            Ok(ApiVersion::V1 | ApiVersion::V1ttl) => (RawLayout::V1, "API v1 raw"),
            Ok(ApiVersion::V2) => (RawLayout::V2, "API v2"),
            Err(_) => return invalid(format!("there is no API version {}", context.api_version)),
        };
        if self.table != layout.table() {
            return invalid(self.wrong_port(kind));
        }
        if !matches!(column_family, "" | "default") {
            return invalid("raw keys have no column family but the default one".into());
        }
        if let Some(peer) = context.peer.filter(|peer| peer.store_id != node.id.0) {
            return Err(Failure::WrongNode { asked: NodeId(peer.store_id), actual: node.id });
        }
        node.check_not_restoring()?;
        Ok(Route {
            range: RangeId(context.region_id),
            bounds_version: context.region_epoch.unwrap_or_default().version,
            layout,
        })
    }
}

impl RawRequest for RawGetRequest {
    async fn run(self, node: &Node, route: Route) -> Result<RawGetResponse, Failure> {
        node.raw_get(route, &self.key).await.map(get_response)
    }
}

pub(super) fn get_response(found: Option<Found>) -> RawGetResponse {
    let value = found.map(|found| found.value);
    RawGetResponse { not_found: value.is_none(), value: value.unwrap_or_default(), ..Default::default() }
}

impl RawRequest for RawGetKeyTtlRequest {
    async fn run(self, node: &Node, route: Route) -> Result<RawGetKeyTtlResponse, Failure> {
        let found = node.raw_get(route, &self.key).await?;
        // Rounded up and at least one, since zero would mean that the key never expires.
        let seconds_until = |expiry: SystemTime| {
            let left = expiry.duration_since(SystemTime::now()).unwrap_or_default();
            (left.as_millis().div_ceil(1000) as u64).max(1)
        };
        let ttl = found.as_ref().and_then(|found| found.expires_at).map_or(0, seconds_until);
        Ok(RawGetKeyTtlResponse { not_found: found.is_none(), ttl, ..Default::default() })
    }
}

impl RawRequest for RawBatchGetRequest {
    async fn run(self, node: &Node, route: Route) -> Result<RawBatchGetResponse, Failure> {
        Ok(RawBatchGetResponse {
            pairs: kv_pairs(node.raw_batch_get(route, &self.keys).await?),
            region_error: None,
        })
    }
}

impl RawRequest for RawScanRequest {
    async fn run(self, node: &Node, route: Route) -> Result<RawScanResponse, Failure> {
        let ranges = [KeyRange { start_key: self.start_key, end_key: self.end_key }];
        let pairs = node
            .raw_scan(route, scan(route.layout, &ranges, self.limit, self.reverse, self.key_only))
            .await?;
        Ok(RawScanResponse { kvs: kv_pairs(pairs), region_error: None })
    }
}

impl RawRequest for RawBatchScanRequest {
    async fn run(self, node: &Node, route: Route) -> Result<RawBatchScanResponse, Failure> {
        let pairs = node
            .raw_scan(route, scan(route.layout, &self.ranges, self.each_limit, self.reverse, self.key_only))
            .await?;
        Ok(RawBatchScanResponse { kvs: kv_pairs(pairs), region_error: None })
    }
}

impl RawRequest for RawPutRequest {
    async fn run(self, node: &Node, route: Route) -> Result<RawPutResponse, Failure> {
        node.raw_put(route, &[Put { key: &self.key, value: &self.value, ttl_seconds: self.ttl }]).await?;
        Ok(RawPutResponse::default())
    }
}

impl RawRequest for RawBatchPutRequest {
    async fn run(self, node: &Node, route: Route) -> Result<RawBatchPutResponse, Failure> {
        let ttls = match self.ttls.len() {
            0 => vec![self.ttl],
            count if count == 1 || count == self.pairs.len() => self.ttls,
            count => {
                return Err(Failure::Invalid(format!(
                    "the batch has {} pairs but {count} TTLs",
                    self.pairs.len()
                )));
            }
        };
        let pairs = self.pairs.iter().zip(ttls.into_iter().cycle());
        let puts: Vec<_> =
            pairs.map(|(KvPair { key, value }, ttl_seconds)| Put { key, value, ttl_seconds }).collect();
        node.raw_put(route, &puts).await?;
        Ok(RawBatchPutResponse::default())
    }
}

impl RawRequest for RawDeleteRequest {
    async fn run(self, node: &Node, route: Route) -> Result<RawDeleteResponse, Failure> {
        node.raw_delete(route, &[self.key]).await.map(|()| RawDeleteResponse::default())
    }
}

impl RawRequest for RawBatchDeleteRequest {
    async fn run(self, node: &Node, route: Route) -> Result<RawBatchDeleteResponse, Failure> {
        node.raw_delete(route, &self.keys).await.map(|()| RawBatchDeleteResponse::default())
    }
}

impl RawRequest for RawDeleteRangeRequest {
    async fn run(self, node: &Node, route: Route) -> Result<RawDeleteRangeResponse, Failure> {
        node.raw_delete_range(route, &self.start_key, &self.end_key).await?;
        Ok(RawDeleteRangeResponse::default())
    }
}

impl RawRequest for RawCasRequest {
    async fn run(self, node: &Node, route: Route) -> Result<RawCasResponse, Failure> {
        let expected = (!self.previous_not_exist).then_some(self.previous_value);
        let put = Put { key: &self.key, value: &self.value, ttl_seconds: self.ttl };
        let Swap { swapped, previous } = node.raw_compare_and_swap(route, expected, put).await?;
        Ok(RawCasResponse {
            succeed: swapped,
            previous_not_exist: previous.is_none(),
            previous_value: previous.unwrap_or_default(),
            ..Default::default()
        })
    }
}

fn scan(layout: RawLayout, ranges: &[KeyRange], limit: u32, reverse: bool, keys_only: bool) -> Scan {
    let span = |KeyRange { start_key, end_key }: &KeyRange| {
        if reverse { layout.span(end_key, start_key) } else { layout.span(start_key, end_key) }
    };
    let direction = if reverse { Direction::Reverse } else { Direction::Forward };
    Scan { spans: ranges.iter().map(span).collect(), limit: limit as usize, direction, keys_only }
}

fn kv_pairs(pairs: Vec<Pair>) -> Vec<KvPair> {
    pairs.into_iter().map(|(key, value)| KvPair { key, value }).collect()
}
