//! Linearizable reads of the `raw` table. Expired values count as absent.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use flotilla_engine::raw_value::RawValue;
use flotilla_engine::{Data, Direction};
use flotilla_proto::Span;
use flotilla_proto::limits::{MAX_BATCH_KEYS, MAX_READ_BYTES};
use flotilla_raftstore::{Permit, Refusal};

use super::{Failure, Route, stored_raw_key, too_large};
use crate::node::Node;

/// What a pair costs in a reply besides its bytes.
const PAIR_OVERHEAD_BYTES: usize = 64;

pub(crate) type Pair = (Bytes, Bytes);

pub(crate) struct Found {
    pub value: Bytes,
    pub expires_at: Option<SystemTime>,
}

pub(crate) struct Scan {
    /// Each is clipped to the range, and gives up to `limit` pairs.
    pub spans: Vec<Span>,
    pub limit: usize,
    pub direction: Direction,
    pub keys_only: bool,
}

impl Node {
    pub async fn raw_get(&self, route: Route, key: &[u8]) -> Result<Option<Found>, Failure> {
        let key = stored_raw_key(key)?;
        self.through_election(|| self.get_under_permit(route, &key)).await.map(|(found, _)| found)
    }

    pub(super) async fn get_under_permit(
        &self,
        route: Route,
        key: &Bytes,
    ) -> Result<(Option<Found>, Permit), Failure> {
        let permit = self.read_permit(route.range).await?;
        route.check(permit.descriptor(), [key])?;
        self.load.note(route.range, key);
        let stored = self.engine.data.get(key);
        confirm(&permit)?;
        Ok((live_value(stored?)?, permit))
    }

    /// Returns the keys that exist, as of one moment.
    pub async fn raw_batch_get(&self, route: Route, keys: &[Bytes]) -> Result<Vec<Pair>, Failure> {
        check_count(keys.len())?;
        let keys: Arc<[Bytes]> = keys.iter().map(|key| stored_raw_key(key)).collect::<Result<_, _>>()?;
        let wanted = keys.clone();
        let read = move |data: &Data, _: &Span| {
            let (view, mut reply) = (data.view(), PairList::default());
            for key in wanted.iter() {
                if let Some(found) = live_value(view.get(key)?)? {
                    reply.push(key.slice(1..), found.value)?;
                }
            }
            Ok(reply.pairs)
        };
        self.bulk_read(route, &keys, read).await
    }

    pub async fn raw_scan(&self, route: Route, scan: Scan) -> Result<Vec<Pair>, Failure> {
        check_count(scan.spans.len())?;
        let (first, scan) = (scan.spans.first().map(|span| span.start.clone()), Arc::new(scan));
        let read = move |data: &Data, range: &Span| {
            let mut reply = PairList::default();
            for span in &scan.spans {
                scan_span(data, &span.intersection(range), &scan, &mut reply)?;
            }
            Ok(reply.pairs)
        };
        let pairs = self.bulk_read(route, &[], read).await?;
        first.inspect(|key| self.load.note(route.range, key));
        Ok(pairs)
    }

    async fn bulk_read(
        &self,
        route: Route,
        keys: &[Bytes],
        read: impl Fn(&Data, &Span) -> Result<Vec<Pair>, Failure> + Clone + Send + Sync + 'static,
    ) -> Result<Vec<Pair>, Failure> {
        let attempt = || async {
            let permit = self.read_permit(route.range).await?;
            route.check(permit.descriptor(), keys)?;
            fastrand::choice(keys).inspect(|key| self.load.note(route.range, key));
            let turn = self.guards.bulk_reads.clone().acquire_owned().await;
            let (engine, range, read) = (self.engine.clone(), permit.descriptor().clone(), read.clone());
            let pairs = tokio::task::spawn_blocking(move || {
                // The read runs on if its caller leaves, so it keeps the turn.
                let _turn = turn;
                read(&engine.data, &range.span)
            })
            .await;
            confirm(&permit)?;
            pairs.map_err(|_| Failure::Stopping)?
        };
        self.through_election(attempt).await
    }
}

fn scan_span(data: &Data, span: &Span, scan: &Scan, reply: &mut PairList) -> Result<(), Failure> {
    let (now, full) = (SystemTime::now(), reply.pairs.len().saturating_add(scan.limit));
    let mut take = |key: &[u8], stored: &[u8]| {
        let value = RawValue::decode(stored)?;
        if value.is_live_at(now) && reply.pairs.len() < full {
            let value = if scan.keys_only { Bytes::new() } else { Bytes::copy_from_slice(value.value) };
            reply.push(Bytes::copy_from_slice(&key[1..]), value)?;
        }
        Ok(reply.pairs.len() < full)
    };
    let mut wants_more = Ok(true);
    data.scan(span, scan.direction, |key, stored| {
        wants_more = take(key, stored);
        if matches!(wants_more, Ok(true)) { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    wants_more.map(drop)
}

#[derive(Default)]
struct PairList {
    pairs: Vec<Pair>,
    bytes: usize,
}

impl PairList {
    /// A reply that was cut short would pass for the end of the range, so one that is too large fails.
    fn push(&mut self, key: Bytes, value: Bytes) -> Result<(), Failure> {
        self.bytes += key.len() + value.len() + PAIR_OVERHEAD_BYTES;
        if self.bytes > MAX_READ_BYTES {
            return Err(Failure::Invalid(format!(
                "the reply is too large: over {MAX_READ_BYTES} bytes; ask for fewer keys"
            )));
        }
        self.pairs.push((key, value));
        Ok(())
    }
}

fn live_value(stored: Option<Vec<u8>>) -> Result<Option<Found>, Failure> {
    let Some(stored) = stored.map(Bytes::from) else { return Ok(None) };
    let decoded = RawValue::decode(&stored)?;
    let is_live = decoded.expires_at.is_none() || decoded.is_live_at(SystemTime::now());
    Ok(is_live.then(|| Found { value: stored.slice_ref(decoded.value), expires_at: decoded.expires_at }))
}

/// A range that changed during a read may have lost its data, so the read starts over.
fn confirm(permit: &Permit) -> Result<(), Failure> {
    if permit.still_holds() { Ok(()) } else { Err(Refusal::NotLeader(None).into()) }
}

pub(super) fn check_count(keys: usize) -> Result<(), Failure> {
    if keys > MAX_BATCH_KEYS { Err(too_large("number of keys", keys, MAX_BATCH_KEYS)) } else { Ok(()) }
}
