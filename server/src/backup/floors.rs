//! How much of each range's log a backup's image must show.
//!
//! Any index will do that was applied under a permit after the backup had waited for its transactions.
//! Those of the next ranges are noted ahead, so that one checkpoint serves them all while they take writes.

use std::collections::{BTreeMap, HashMap};

use flotilla_proto::{Descriptor, RangeId};
use futures::future::join_all;
use parking_lot::Mutex;

use crate::kv::{Failure, confirm};
use crate::node::Node;

const RANGES_AHEAD: usize = 64;
const BACKUPS_KEPT: usize = 8;
/// A range that has just lost its leader must not hold the others up.
const PATIENCE: std::time::Duration = std::time::Duration::from_millis(500);

/// By the timestamps of the newest backups.
#[derive(Default)]
pub(crate) struct Floors(Mutex<BTreeMap<u64, HashMap<RangeId, u64>>>);

impl Floors {
    fn get(&self, timestamp: u64, range: RangeId) -> Option<u64> {
        self.0.lock().get(&timestamp)?.get(&range).copied()
    }

    fn replace(&self, timestamp: u64, floors: HashMap<RangeId, u64>) {
        let mut backups = self.0.lock();
        backups.insert(timestamp, floors);
        if backups.len() > BACKUPS_KEPT {
            backups.pop_first();
        }
    }
}

pub(super) async fn floor_of(node: &Node, range: &Descriptor, timestamp: u64) -> Result<u64, Failure> {
    if let Some(floor) = node.backup_floors.get(timestamp, range.id) {
        return Ok(floor);
    }
    let mut ahead = node.cluster.local.led_ranges();
    ahead.retain(|other| other.span.start > range.span.start);
    ahead.sort_unstable_by(|one, other| one.span.start.cmp(&other.span.start));
    let note = |range| async move {
        Some((range, tokio::time::timeout(PATIENCE, applied_now(node, range)).await.ok()?.ok()?))
    };
    let floors = join_all(ahead.iter().take(RANGES_AHEAD).map(|other| note(other.id))).await;
    node.backup_floors.replace(timestamp, floors.into_iter().flatten().collect());
    applied_now(node, range.id).await
}

/// Under a permit, the data has every write that was acknowledged before the call.
async fn applied_now(node: &Node, range: RangeId) -> Result<u64, Failure> {
    let permit = node.read_permit(range).await?;
    let index = node.applied_index(range).await?;
    confirm(&permit).map(|()| index)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_newest_backups_keep_floors_of_their_own() {
        let floors = Floors::default();
        (1..=9).for_each(|timestamp| floors.replace(timestamp, [(RangeId(4), 10 * timestamp)].into()));
        assert_eq!([1, 2, 9].map(|timestamp| floors.get(timestamp, RangeId(4))), [None, Some(20), Some(90)]);
    }
}
