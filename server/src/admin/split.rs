//! Splits and merges ranges where an operator says.

use std::collections::BTreeSet;
use std::ops::Bound::Excluded;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use flotilla_proto::admin::{RangeInfo, RangeList, SplitRequest};
use flotilla_proto::limits::{LAST_BOUND, MAX_KEY_BYTES};
use flotilla_proto::peer::lead_request::Action;
use flotilla_proto::peer::system_request::Change;
use flotilla_proto::storage::command::Kind;
use flotilla_proto::storage::merge_step::Step;
use flotilla_proto::storage::{Command, Split, SplitPiece};
use flotilla_proto::{Descriptor, RangeId};
use tonic::{Code, Status};

use super::views;
use crate::kv::too_large;
use crate::node::Node;
use crate::peers::{PATIENCE, ask_leader, at_leader, current_descriptor};
use crate::{placement, system};

const MAX_KEYS: usize = 100_000;
/// Bounds the elections that one log entry sets off.
const MAX_PIECES: usize = 256;

pub(super) async fn split(node: &Arc<Node>, request: &SplitRequest) -> Result<RangeList, Status> {
    let table = views::user_table(request.table())?;
    if request.keys.len() > MAX_KEYS {
        return Err(too_large("number of keys", request.keys.len(), MAX_KEYS).into());
    }
    if let Some(key) = request.keys.iter().find(|key| key.len() > MAX_KEY_BYTES) {
        return Err(too_large("key", key.len(), MAX_KEY_BYTES).into());
    }
    let keys: BTreeSet<Bytes> = request.keys.iter().map(|key| views::stored_bound(table, key)).collect();
    let mut ranges = Vec::with_capacity(keys.len());
    for key in &keys {
        let deadline = Instant::now() + PATIENCE;
        ranges.push(loop {
            match node.cluster.find_led(|directory| directory.locate(key)).await {
                Some(range) if range.descriptor.span.start == key && range.descriptor.start_pinned => {
                    break views::range_info(&node.cluster, &range);
                }
                _ if Instant::now() >= deadline => {
                    return Err(Status::failed_precondition(
                        "gave up on a range that keeps changing, or is out of reach",
                    ));
                }
                Some(range) if range.descriptor.span.start == key => pin(node, &range.descriptor).await,
                Some(range) => {
                    split_once(node, &range.descriptor, &keys, true, "an operator asked for it").await?
                }
                None => {}
            }
        });
    }
    Ok(RangeList { ranges })
}

/// Should it fail, that is because the range is changing, and the next look tells how.
async fn pin(node: &Node, range: &Descriptor) {
    if placement::take_step(node, range, Step::PinStart(true)).await.is_err() {
        node.cluster.next_change().await;
    }
}

/// Splits a range at the first of the keys that are inside it. Does nothing if the range has changed.
pub(crate) async fn split_once(
    node: &Arc<Node>,
    range: &Descriptor,
    keys: &BTreeSet<Bytes>,
    pinned: bool,
    why: &str,
) -> Result<(), Status> {
    let inside = keys.range::<Bytes, _>((Excluded(&range.span.start), Excluded(&range.span.end)));
    let starts: Vec<_> = inside.take(MAX_PIECES).cloned().collect();
    let first_id =
        system::call(node, Some(Change::AllocateRangeIds(starts.len() as u32))).await?.first_range_id;
    let count = starts.len();
    let pieces =
        starts.into_iter().zip(first_id..).map(|(start, range)| SplitPiece { start, range }).collect();
    let command =
        Command { bounds_version: range.bounds_version, kind: Some(Kind::Split(Split { pieces, pinned })) };
    match at_leader(node, range.id, |leader| {
        ask_leader(node, leader, range.id, Some(Action::Propose(command.clone())))
    })
    .await
    {
        Err(status) if matches!(status.code(), Code::Aborted | Code::NotFound) => {
            node.cluster.next_change().await
        }
        outcome => outcome.map(|_| node.journal.note_split(range.id, count, why))?,
    }
    Ok(())
}

pub(super) async fn merge(node: &Node, left: RangeId, right: RangeId) -> Result<RangeInfo, Status> {
    let taker = current_descriptor(node, left).await?;
    if taker.last_absorbed != Some(right) {
        let taken = current_descriptor(node, right).await?;
        if !taker.is_followed_by(&taken) || taken.span.start == views::stored_bound(taken.table(), LAST_BOUND)
        {
            return Err(Status::invalid_argument(format!(
                "ranges {left} and {right} are not neighbours that can be merged"
            )));
        }
        placement::merge_in_turn(node, left, right).await?;
    }
    let merged = node.cluster.find_led(|directory| directory.get(left)).await;
    merged
        .map(|range| views::range_info(&node.cluster, &range))
        .ok_or_else(|| Status::not_found(format!("range {left} has been merged away meanwhile")))
}
