//! How much of each range's log a backup's image must show.
//!
//! Any index will do that was applied under a permit after the backup had waited for its transactions.
//! Those of the next ranges are noted ahead, so that one checkpoint serves them all while they take writes.

use std::collections::HashMap;

use flotilla_proto::{Descriptor, RangeId};
use futures::future::join_all;
use parking_lot::Mutex;

use crate::kv::{Failure, confirm};
use crate::node::Node;

const RANGES_AHEAD: usize = 64;
/// A range that has just lost its leader must not hold the others up.
const PATIENCE: std::time::Duration = std::time::Duration::from_millis(500);

/// For the backup with this timestamp.
#[derive(Default)]
pub(crate) struct Floors(Mutex<(u64, HashMap<RangeId, u64>)>);

pub(super) async fn floor_of(node: &Node, range: &Descriptor, timestamp: u64) -> Result<u64, Failure> {
    let noted = {
        let (backup, floors) = &*node.backup_floors.0.lock();
        floors.get(&range.id).copied().filter(|_| *backup == timestamp)
    };
    if let Some(floor) = noted {
        return Ok(floor);
    }
    let mut ahead = node.cluster.local.led_ranges();
    ahead.retain(|other| other.span.start > range.span.start);
    ahead.sort_unstable_by(|one, other| one.span.start.cmp(&other.span.start));
    let note = |range| async move {
        Some((range, tokio::time::timeout(PATIENCE, applied_now(node, range)).await.ok()?.ok()?))
    };
    let floors = join_all(ahead.iter().take(RANGES_AHEAD).map(|other| note(other.id))).await;
    *node.backup_floors.0.lock() = (timestamp, floors.into_iter().flatten().collect());
    applied_now(node, range.id).await
}

/// Under a permit, the data has every write that was acknowledged before the call.
async fn applied_now(node: &Node, range: RangeId) -> Result<u64, Failure> {
    let permit = node.read_permit(range).await?;
    let index = node.applied_index(range).await?;
    confirm(&permit).map(|()| index)
}
