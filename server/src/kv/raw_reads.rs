//! Linearizable reads of raw keys. Expired values count as absent.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use flotilla_engine::raw_value::RawValue;
use flotilla_engine::{Data, Direction, Lookup, Tier};
use flotilla_proto::Span;
use flotilla_proto::limits::{MAX_BATCH_KEYS, MAX_READ_BYTES};
use flotilla_raftstore::{Permit, Refusal, Time};

use super::{Failure, RawLayout, Route, too_large};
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

/// What became of a read that was not to wait.
pub(crate) enum Attempt<T> {
    Done(T),
    NeedsDisk,
    Declined,
}

impl<T> Attempt<T> {
    pub fn map<U>(self, convert: impl FnOnce(T) -> U) -> Attempt<U> {
        match self {
            Self::Done(value) => Attempt::Done(convert(value)),
            Self::NeedsDisk => Attempt::NeedsDisk,
            Self::Declined => Attempt::Declined,
        }
    }
}

impl Node {
    /// `now` must have been read after the request arrived. What this declines, [`Self::raw_get`]
    /// serves or explains.
    pub fn get_under_lease(&self, route: Route, key: &[u8], tier: Tier, now: Time) -> Attempt<Option<Found>> {
        let attempt = || {
            let (key, permit) =
                (route.layout.stored_key(key).ok()?, self.store.gate(route.range)?.lease_permit(now)?);
            route.check(permit.descriptor(), [&key]).ok()?;
            let Lookup::Known(stored) = self.engine.data.get_within(tier, &key).ok()? else {
                return Some(Attempt::NeedsDisk);
            };
            self.load.note(route.range, &key);
            permit.still_holds().then_some(Attempt::Done(live_value(stored).ok()?))
        };
        attempt().unwrap_or(Attempt::Declined)
    }

    pub async fn raw_get(&self, route: Route, key: &[u8]) -> Result<Option<Found>, Failure> {
        let key = route.layout.stored_key(key)?;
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
        let stored = match self.engine.data.get_within(Tier::Memory, key) {
            Ok(Lookup::Known(stored)) => Ok(stored),
            Ok(Lookup::NeedsDisk) | Err(_) => {
                let (engine, key) = (self.engine.clone(), key.clone());
                self.guards.on_disk_thread(move || engine.data.get(&key)).await?
            }
        };
        confirm(&permit)?;
        Ok((live_value(stored?)?, permit))
    }

    /// Returns the keys that exist, as of one moment.
    pub async fn raw_batch_get(&self, route: Route, keys: &[Bytes]) -> Result<Vec<Pair>, Failure> {
        check_count(keys.len())?;
        let keys: Arc<[Bytes]> =
            keys.iter().map(|key| route.layout.stored_key(key)).collect::<Result<_, _>>()?;
        let wanted = keys.clone();
        let read = move |data: &Data, _: &Span| {
            let (view, mut reply) = (data.view(), PairList::default());
            for key in wanted.iter() {
                if let Some((found, key)) = live_value(view.get(key)?)?.zip(route.layout.user_key(key)) {
                    reply.push(key, found.value)?;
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
                scan_span(data, route.layout, &span.intersection(range), &scan, &mut reply)?;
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
            let (engine, range, read) = (self.engine.clone(), permit.descriptor().clone(), read.clone());
            let pairs = self.guards.on_bulk_thread(move || read(&engine.data, &range.span)).await?;
            confirm(&permit)?;
            pairs
        };
        self.through_election(attempt).await
    }
}

fn scan_span(
    data: &Data,
    layout: RawLayout,
    span: &Span,
    scan: &Scan,
    reply: &mut PairList,
) -> Result<(), Failure> {
    let (now, full) = (SystemTime::now(), reply.pairs.len().saturating_add(scan.limit));
    let mut take = |key: &[u8], stored: &[u8]| {
        let Some(key) = layout.user_key(key) else { return Ok(true) };
        let value = RawValue::decode(stored)?;
        if value.is_live_at(now) && reply.pairs.len() < full {
            let value = if scan.keys_only { Bytes::new() } else { Bytes::copy_from_slice(value.value) };
            reply.push(key, value)?;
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
pub(crate) fn confirm(permit: &Permit) -> Result<(), Failure> {
    if permit.still_holds() { Ok(()) } else { Err(Refusal::NotLeader(None).into()) }
}

pub(super) fn check_count(keys: usize) -> Result<(), Failure> {
    if keys > MAX_BATCH_KEYS { Err(too_large("number of keys", keys, MAX_BATCH_KEYS)) } else { Ok(()) }
}
