//! Picks neighbours to merge.

use super::ledger::Ledger;
use super::{Action, RangeView, Why};

/// Two ranges are small if together they are under this part of the split size, which keeps a merged
/// range far from splitting again.
const SPLIT_SIZE_DIVISOR: u64 = 4;
const MERGES_AT_ONCE: usize = 16;

pub(super) fn plan(ledger: &mut Ledger) {
    let settings = &ledger.view.settings;
    for [left, right] in ledger.view.ranges.array_windows() {
        let is_ready = |range: &RangeView| range.is_quiet && ledger.is_at_ease(range);
        let has_room = |voter| {
            right.voters.contains(voter) || ledger.account(*voter).is_some_and(|account| account.accepts)
        };
        if ledger.merges < MERGES_AT_ONCE
            && right.may_join_previous
            && left.bytes.saturating_add(right.bytes) < settings.split_size / SPLIT_SIZE_DIVISOR
            && left.voters.len() == right.voters.len()
            && is_ready(left)
            && is_ready(right)
            && left.voters.iter().all(has_room)
            && zones_of(ledger, left) >= zones_of(ledger, right)
        {
            ledger.plan(left, Action::Merge { right: right.id }, Why::SmallAndQuiet);
        }
    }
}

/// The right range moves to the left one's nodes, which must not leave its keys in fewer zones.
fn zones_of(ledger: &Ledger, range: &RangeView) -> usize {
    (0..ledger.zones).filter(|zone| ledger.voters_in_zone(range, *zone, None) > 0).count()
}
