//! Looks after the ranges that this node leads: measures them, and splits those too large or too busy.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use flotilla_engine::{Data, Direction};
use flotilla_proto::{Descriptor, Merge, RangeId, Span, Table, txn_keys};
use futures::StreamExt;

use super::merging;
use crate::admin::split_once;
use crate::node::Node;

const PERIOD: Duration = Duration::from_secs(1);
const SPLITS_AT_ONCE: usize = 16;

pub(crate) async fn tend_ranges(node: Arc<Node>) {
    let (mut last, mut split_size) = (Instant::now(), node.cluster.settings().split_size);
    loop {
        tokio::time::sleep(PERIOD).await;
        let (now, settings) = (Instant::now(), node.cluster.settings());
        let hot: BTreeMap<_, _> = node
            .load
            .read(now - std::mem::replace(&mut last, now), settings.split_rate, now)
            .into_iter()
            .collect();
        let mut ranges = node.cluster.local.take_active();
        if std::mem::replace(&mut split_size, settings.split_size) != split_size {
            ranges.extend(node.cluster.local.led_ranges().iter().map(|range| range.id));
        }
        ranges.extend(hot.keys());
        let splits = tokio::task::block_in_place(|| {
            ranges
                .into_iter()
                .filter_map(|range| tend(&node, range, split_size, hot.get(&range)))
                .collect::<Vec<_>>()
        });
        futures::stream::iter(splits)
            .for_each_concurrent(SPLITS_AT_ONCE, |(range, key, why)| split(&node, range, key, why))
            .await;
    }
}

/// Returns the split that the range needs, if any.
fn tend(
    node: &Arc<Node>,
    range: RangeId,
    split_size: u64,
    hot_key: Option<&Bytes>,
) -> Option<(Arc<Descriptor>, Bytes, &'static str)> {
    let descriptor = node.standing(range).ok().filter(|standing| standing.leading)?.descriptor;
    let (data, span) = (&node.engine.data, &descriptor.span);
    let bytes = data.approximate_size(span);
    node.cluster.report_load(range, bytes, node.load.is_busy(range));
    match descriptor.merge {
        Some(Merge::Absorbing { .. }) => merging::resume(node, range),
        // The pieces of a range that is being copied would each need a snapshot of their own.
        None if descriptor.table() != Table::System && descriptor.learners().next().is_none() => {
            let by_size = || {
                middle_bound(data, span)
                    .inspect_err(|error| {
                        tracing::warn!(range = range.0, "cannot find a key to split at: {error}")
                    })
                    .ok()?
            };
            let by_load = hot_key
                .and_then(|key| bound_at(key))
                .filter(|key| span.contains(key) && *key != span.start)
                .map(|key| (key, "it is busier than range.split_rate"));
            let (key, why) = by_load.or_else(|| {
                (bytes > split_size).then(by_size)?.map(|key| (key, "it is larger than range.split_size"))
            })?;
            return Some((descriptor, key, why));
        }
        _ => {}
    }
    None
}

/// The nearest place at or below a stored key where a range may begin. The records of one key of the
/// txn table stay together.
fn bound_at(stored_key: &[u8]) -> Option<Bytes> {
    let bound =
        if Table::of(stored_key)? == Table::Txn { txn_keys::bound_of(stored_key)? } else { stored_key };
    Some(Bytes::copy_from_slice(bound))
}

/// A bound that leaves data on both sides, and about half on each if the keys allow it.
fn middle_bound(data: &Data, span: &Span) -> flotilla_engine::Result<Option<Bytes>> {
    let first_bound_in = |span: &Span| {
        let mut first = None;
        let scanned = data.scan(span, Direction::Forward, |key, _| {
            first = bound_at(key);
            ControlFlow::Break(())
        });
        scanned.map(|()| first)
    };
    let Some(middle) = data.middle_key(span)?.and_then(|key| bound_at(&key)) else { return Ok(None) };
    if first_bound_in(span)?.is_some_and(|first| first < middle) {
        return Ok(Some(middle));
    }
    // The first key's records make up over half of the range. No kind of record is this high.
    first_bound_in(&Span { start: [&middle[..], &[u8::MAX]].concat().into(), end: span.end.clone() })
}

async fn split(node: &Arc<Node>, range: Arc<Descriptor>, key: Bytes, why: &'static str) {
    if let Err(status) = split_once(node, &range, &BTreeSet::from([key]), false, why).await {
        node.journal.note_failed_split(range.id, why, &status);
    }
}
