//! Cuts an operation on many keys into requests that each fit one range and the size limits.
//!
//! The keys are sorted and unique, so a request is a slice of them and requests may run in any order.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use flotilla_proto::limits::{MAX_BATCH_KEYS, MAX_KEY_BYTES, MAX_VALUE_BYTES, MAX_WRITE_BYTES};
use flotilla_proto::tikv::kvrpcpb::{
    Context, KvPair, RawBatchDeleteRequest, RawBatchGetRequest, RawBatchPutRequest,
};
use futures::StreamExt;
use futures::stream::FuturesUnordered;

use crate::operation::Operation;
use crate::routes::{Position, Route};
use crate::scan::SAFE_READ_PAIRS;
use crate::wire::{Reply, Request, mismatched_reply};
use crate::{Error, WriteError};

/// Far below a node's limits, because a huge log entry holds up its neighbours. A request passes
/// this only to carry a single larger pair.
const REQUEST_BYTES: usize = 4 << 20;
const REQUEST_KEYS: usize = 4096;
const PARTS_IN_FLIGHT: usize = 16;

const _: () = assert!(REQUEST_KEYS <= MAX_BATCH_KEYS);
const _: () = assert!(REQUEST_BYTES <= MAX_WRITE_BYTES && MAX_KEY_BYTES + MAX_VALUE_BYTES <= MAX_WRITE_BYTES);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verb {
    Get,
    Put,
    Delete,
}

impl Verb {
    fn request(self, context: Option<Context>, pairs: &[KvPair]) -> Request {
        let keys = || pairs.iter().map(|pair| pair.key.clone()).collect();
        match self {
            Self::Get => {
                Request::RawBatchGet(RawBatchGetRequest { context, keys: keys(), ..Default::default() })
            }
            Self::Put => Request::RawBatchPut(RawBatchPutRequest {
                context,
                pairs: pairs.to_vec(),
                ..Default::default()
            }),
            Self::Delete => {
                Request::RawBatchDelete(RawBatchDeleteRequest { context, keys: keys(), ..Default::default() })
            }
        }
    }
}

/// What the requests of a batch have come to.
#[derive(Default)]
struct Tally {
    found: Vec<KvPair>,
    any_done: bool,
    failure: Option<WriteError>,
}

impl Tally {
    fn absorb(&mut self, part: Self) {
        self.found.extend(part.found);
        self.any_done |= part.any_done;
        // One unknown part makes the whole unknown.
        if self.failure.is_none() || matches!(part.failure, Some(WriteError::Unknown(_))) {
            self.failure = part.failure;
        }
    }
}

/// Returns the pairs that a get found, in no order. Only a put looks at the values given, and of a
/// repeated key it writes the last.
pub(crate) async fn run(
    mut operation: Operation<'_>,
    verb: Verb,
    mut pairs: Vec<KvPair>,
) -> Result<Vec<KvPair>, WriteError> {
    pairs.reverse();
    pairs.sort_by(|a, b| a.key.cmp(&b.key));
    pairs.dedup_by(|a, b| a.key == b.key);

    let mut parts = cut(&mut operation, &pairs).await.map_err(WriteError::NotDone)?.into_iter();
    let failed = AtomicBool::new(false);
    let (mut running, mut tally) = (FuturesUnordered::new(), Tally::default());
    loop {
        while running.len() < PARTS_IN_FLIGHT
            && let Some(part) = parts.next()
        {
            running.push(run_part(operation.fork(), verb, part, &failed));
        }
        // Writes in flight are waited for even after a failure, to learn whether any was done.
        let Some(part) = running.next().await else { break };
        tally.absorb(part);
        if verb == Verb::Get && tally.failure.is_some() {
            break;
        }
    }
    match tally.failure {
        Some(failure) => Err(failure.of_whole(tally.any_done && verb != Verb::Get)),
        None => Ok(tally.found),
    }
}

/// Cuts the pairs into parts that are one request each, as the ranges now stand.
async fn cut<'a>(operation: &mut Operation<'_>, mut pairs: &'a [KvPair]) -> Result<Vec<&'a [KvPair]>, Error> {
    let mut parts = Vec::new();
    while let Some(first) = pairs.first() {
        let route = operation.locate(Position::At(&first.key)).await?;
        let (part, rest) = pairs.split_at(fitting(pairs, &route, REQUEST_KEYS));
        parts.push(part);
        pairs = rest;
    }
    Ok(parts)
}

/// Sends one part, in several requests if its range has split meanwhile.
async fn run_part(
    mut operation: Operation<'_>,
    verb: Verb,
    mut pairs: &[KvPair],
    failed: &AtomicBool,
) -> Tally {
    let (mut tally, mut max_keys) = (Tally::default(), REQUEST_KEYS);
    while let Some(first) = pairs.first()
        && !failed.load(Relaxed)
    {
        let mut sent = 0;
        let served = operation.request(Position::At(&first.key), |route, context| {
            sent = fitting(pairs, route, max_keys);
            verb.request(context, &pairs[..sent])
        });
        let failure = match (verb, served.await.map(|(reply, _)| reply)) {
            (Verb::Get, Ok(Reply::RawBatchGet(reply))) => {
                tally.found.extend(reply.pairs);
                None
            }
            (Verb::Put, Ok(Reply::RawBatchPut(_))) | (Verb::Delete, Ok(Reply::RawBatchDelete(_))) => None,
            // Only the node knows the values' sizes, so a reply that is too large shows as a refusal.
            (Verb::Get, Err(WriteError::NotDone(Error::Refused(_)))) if sent > SAFE_READ_PAIRS => {
                max_keys = SAFE_READ_PAIRS;
                continue;
            }
            (_, Ok(_)) => Some(WriteError::Unknown(mismatched_reply())),
            (_, Err(failure)) => Some(failure),
        };
        if failure.is_some() {
            failed.store(true, Relaxed);
            return Tally { failure, ..tally };
        }
        tally.any_done = true;
        pairs = &pairs[sent..];
    }
    tally
}

/// How many of the leading pairs make one request. At least one: `route` holds the first.
fn fitting(pairs: &[KvPair], route: &Route, max_keys: usize) -> usize {
    let mut bytes = 0;
    let fitting = pairs.iter().take(max_keys).take_while(|pair| {
        bytes += pair.key.len() + pair.value.len();
        bytes <= REQUEST_BYTES && route.contains(Position::At(&pair.key))
    });
    fitting.count().max(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pairs(value_bytes: usize) -> [KvPair; 4] {
        ["a", "b", "c", "d"].map(|key| KvPair { key: key.into(), value: vec![0; value_bytes].into() })
    }

    #[test]
    fn a_request_stops_at_the_first_limit_that_it_meets() {
        let whole = Route::sample(1, "", "");
        assert_eq!(fitting(&pairs(1), &whole, 10), 4);
        assert_eq!(fitting(&pairs(1), &whole, 3), 3);
        assert_eq!(fitting(&pairs(1), &Route::sample(1, "", "c"), 10), 2);
        assert_eq!(fitting(&pairs(REQUEST_BYTES / 3), &whole, 10), 2);
        assert_eq!(fitting(&pairs(MAX_VALUE_BYTES), &whole, 10), 1);
    }

    #[test]
    fn one_unknown_part_outweighs_those_not_done() {
        let (unknown, not_done) = (WriteError::Unknown(Error::EmptyKey), WriteError::NotDone(Error::ZeroTtl));
        let mut tally = Tally::default();
        for failure in [Some(not_done.clone()), Some(unknown.clone()), Some(not_done), None] {
            tally.absorb(Tally { failure, ..Default::default() });
        }
        assert_eq!(tally.failure, Some(unknown));
    }
}
