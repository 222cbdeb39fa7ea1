//! Evens out leaderships. Each hand-over narrows the gap between two nodes, so they come to an end.

use super::ledger::Ledger;
use super::{Action, NodeState, Why};

/// The gap that is left alone, beyond one, as a share of what the node leads.
const TOLERANCE: f64 = 0.02;
const HANDOVERS_PER_NODE: u32 = 64;

pub(super) fn plan(ledger: &mut Ledger) {
    for range in ledger.view.ranges.iter().filter(|range| range.is_settled) {
        let leader = range.leader.and_then(|leader| ledger.account(leader));
        let Some(from) =
            leader.filter(|from| from.state == NodeState::Up && from.handovers < HANDOVERS_PER_NODE)
        else {
            continue;
        };
        let heirs = range
            .voters
            .iter()
            .filter_map(|voter| ledger.account(*voter))
            .filter(|heir| heir.state == NodeState::Up);
        let is_worthwhile = |to: &&super::ledger::Account| {
            (from.leaders - to.leaders) as f64 > 1.0 + TOLERANCE * from.leaders as f64
        };
        if let Some(to) =
            heirs.min_by_key(|heir| heir.leaders).filter(is_worthwhile).filter(|_| ledger.is_free(range))
        {
            ledger.plan(range, Action::Lead { from: from.id, to: to.id }, Why::UnevenLeaders);
        }
    }
}
