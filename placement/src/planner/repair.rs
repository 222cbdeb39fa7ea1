//! Gives every range its voters, on nodes that are staying and in as many zones as there are.

use std::collections::BTreeSet;

use flotilla_proto::NodeId;

use super::ledger::{Ledger, Slot};
use super::{Action, NodeState, RangeView, Why};

const REMOVALS_PER_NODE: usize = 8;

/// Returns whether a range is waiting for a voter that some node could give it.
pub(super) fn plan(ledger: &mut Ledger) -> bool {
    let mut targets = Targets::new(ledger);
    let mut is_due = false;
    // The ranges with the fewest voters left go first.
    let mut ailing: Vec<_> =
        ledger.view.ranges.iter().filter_map(|range| Some((ailment(ledger, range)?, range))).collect();
    ailing.sort_by_key(|(staying, _)| *staying);
    for (_, range) in ailing {
        is_due |= mend(ledger, &mut targets, range);
    }
    if ledger.view.settings.balance && !is_due && targets.zones_on_offer() > 1 {
        for range in &ledger.view.ranges {
            is_due |= spread(ledger, &mut targets, range);
        }
    }
    is_due
}

/// The number of voters that are staying, if the range needs anything done.
fn ailment(ledger: &Ledger, range: &RangeView) -> Option<usize> {
    let staying = range.voters.iter().filter(|voter| ledger.state(**voter).keeps_replicas()).count();
    let is_sound = staying == range.voters.len()
        && staying as u64 == ledger.view.settings.replicas
        && range.learner.is_none();
    (!is_sound && range.leader.is_some()).then_some(staying)
}

fn mend(ledger: &mut Ledger, targets: &mut Targets, range: &RangeView) -> bool {
    let wanted = ledger.view.settings.replicas as usize;
    let going = |voter: &&NodeId| !ledger.state(**voter).keeps_replicas();
    let leaver = range
        .voters
        .iter()
        .filter(going)
        .copied()
        .min_by_key(|voter| ledger.state(*voter) != NodeState::Dead);
    let staying = range.voters.len() - range.voters.iter().filter(going).count();
    let why = leaver.map_or(Why::TooFewVoters, |node| {
        if ledger.state(node) == NodeState::Dead { Why::Dead(node) } else { Why::Leaving(node) }
    });
    if !ledger.is_free(range) {
        return staying < wanted;
    }
    // The learner may be another node's work, of which word has not arrived yet.
    if range.learner.is_some() && !range.is_settled {
        return false;
    }
    let adopted =
        range.learner.filter(|learner| ledger.account(*learner).is_some_and(|account| account.accepts));
    let (action, why) = match (range.learner, adopted) {
        (Some(learner), None) => (Action::Remove(learner), Why::Abandoned),
        _ if staying < wanted => {
            let to = match adopted.map_or_else(|| targets.choose(ledger, range, None, why), Choice::Node) {
                Choice::Node(to) => to,
                Choice::Later => return true,
                // A dead voter is kept until it can be replaced, as it may still come back.
                Choice::None => return false,
            };
            targets.book(
                ledger,
                range,
                leaver.map_or(Action::Add(to), |from| Action::Replace { from, to }),
                why,
            );
            return true;
        }
        (Some(learner), Some(_)) => match worth_replacing(ledger, range, learner) {
            Some(from) => (Action::Replace { from, to: learner }, Why::Abandoned),
            None => (Action::Remove(learner), Why::Abandoned),
        },
        _ => match leaver {
            Some(leaver) => (Action::Remove(leaver), why),
            None if ledger.view.settings.balance && range.is_settled => {
                let Some(surplus) = least_needed(ledger, range) else { return false };
                (Action::Remove(surplus), Why::TooManyVoters)
            }
            None => return false,
        },
    };
    if ledger.removals < REMOVALS_PER_NODE * ledger.accounts.len() {
        targets.book(ledger, range, action, why);
    }
    false
}

/// The voter whose place a learner should take, so that a move whose driver has gone is finished.
fn worth_replacing(ledger: &Ledger, range: &RangeView, learner: NodeId) -> Option<NodeId> {
    let (from, to) = (ledger.account(least_needed(ledger, range)?)?, ledger.account(learner)?);
    let crowding = |zone| ledger.voters_in_zone(range, zone, Some(from.id));
    let is_better =
        (crowding(to.zone), to.load() + 1.0 + ledger.weight(range)) < (crowding(from.zone), from.load());
    (is_better && ledger.view.settings.balance && from.state == NodeState::Up).then_some(from.id)
}

/// One that is down, else one in a crowded zone, else the one on the fullest node.
fn least_needed(ledger: &Ledger, range: &RangeView) -> Option<NodeId> {
    let accounts = range.voters.iter().filter_map(|voter| ledger.account(*voter));
    let rank = |account: &&super::ledger::Account| {
        (
            account.state != NodeState::Up,
            ledger.voters_in_zone(range, account.zone, None),
            key(account.load()),
        )
    };
    accounts.max_by_key(rank).map(|account| account.id)
}

fn spread(ledger: &mut Ledger, targets: &mut Targets, range: &RangeView) -> bool {
    let Some(from) = least_needed(ledger, range).and_then(|from| ledger.account(from)) else { return false };
    let (from, crowding) = (from.id, ledger.voters_in_zone(range, from.zone, Some(from.id)));
    if crowding == 0
        || !ledger.is_at_ease(range)
        || targets.least_crowding(ledger, range, Some(from)).is_none_or(|least| least >= crowding)
    {
        return false;
    }
    if let Choice::Node(to) = targets.choose(ledger, range, Some(from), Why::Zones) {
        targets.book(ledger, range, Action::Replace { from, to }, Why::Zones);
    }
    true
}

/// Loads are never negative, bar rounding, and such numbers order as their bits do.
fn key(load: f64) -> u64 {
    load.max(0.0).to_bits()
}

enum Choice {
    Node(NodeId),
    /// The nodes that ought to take it are busy.
    Later,
    None,
}

/// The nodes that accept replicas, zone by zone and emptiest first.
struct Targets {
    by_zone: Vec<BTreeSet<(u64, Slot)>>,
    /// Those of them that can take another copy now: for other reasons, and for repair.
    with_lane: [Vec<BTreeSet<(u64, Slot)>>; 2],
    /// What each would hold if all replicas were spread evenly.
    fair_load: f64,
}

const LANES: [Why; 2] = [Why::Zones, Why::TooFewVoters];

impl Targets {
    fn new(ledger: &Ledger) -> Self {
        let blank = || vec![BTreeSet::new(); ledger.zones];
        let staying = ledger.accounts.iter().filter(|account| account.state.keeps_replicas()).count();
        let total: f64 = ledger.view.ranges.iter().map(|range| 1.0 + ledger.weight(range)).sum();
        let fair_load = total * ledger.view.settings.replicas as f64 / staying as f64;
        let mut targets = Self { by_zone: blank(), with_lane: [blank(), blank()], fair_load };
        (0..ledger.accounts.len()).for_each(|slot| targets.list(ledger, slot, true));
        targets
    }

    fn zones_on_offer(&self) -> usize {
        self.by_zone.iter().filter(|nodes| !nodes.is_empty()).count()
    }

    fn list(&mut self, ledger: &Ledger, slot: Slot, is_listed: bool) {
        let account = &ledger.accounts[slot];
        let lanes = self
            .with_lane
            .iter_mut()
            .zip(LANES)
            .filter(|(_, why)| account.has_free_lane(*why))
            .map(|(zones, _)| zones);
        for zones in lanes.chain([&mut self.by_zone]).filter(|_| account.accepts) {
            let (nodes, entry) = (&mut zones[account.zone], (key(account.load()), slot));
            if is_listed {
                nodes.insert(entry)
            } else {
                nodes.remove(&entry)
            };
        }
    }

    fn book(&mut self, ledger: &mut Ledger, range: &RangeView, action: Action, why: Why) {
        let nodes = match action {
            Action::Replace { from, to } => vec![from, to],
            Action::Add(node) | Action::Remove(node) => vec![node],
            Action::Lead { .. } | Action::Merge { .. } => Vec::new(),
        };
        let slots: Vec<_> = nodes.into_iter().filter_map(|node| ledger.slot(node)).collect();
        slots.iter().for_each(|slot| self.list(ledger, *slot, false));
        ledger.plan(range, action, why);
        slots.iter().for_each(|slot| self.list(ledger, *slot, true));
    }

    /// The node in the least crowded zone, and among those the emptiest, as (crowding, load, slot).
    fn best(
        zones: &[BTreeSet<(u64, Slot)>],
        ledger: &Ledger,
        range: &RangeView,
        leaver: Option<NodeId>,
    ) -> Option<(usize, u64, Slot)> {
        let best_in = |(zone, nodes): (usize, &BTreeSet<(u64, Slot)>)| {
            let (load, slot) =
                nodes.iter().find(|(_, slot)| !range.voters.contains(&ledger.accounts[*slot].id))?;
            Some((ledger.voters_in_zone(range, zone, leaver), *load, *slot))
        };
        zones.iter().enumerate().filter_map(best_in).min()
    }

    fn least_crowding(&self, ledger: &Ledger, range: &RangeView, leaver: Option<NodeId>) -> Option<usize> {
        Self::best(&self.by_zone, ledger, range, leaver).map(|best| best.0)
    }

    /// When the best node is busy another will do, unless the replica would only have to move again.
    fn choose(&self, ledger: &Ledger, range: &RangeView, leaver: Option<NodeId>, why: Why) -> Choice {
        let Some(best) = Self::best(&self.by_zone, ledger, range, leaver) else { return Choice::None };
        match Self::best(&self.with_lane[usize::from(why.is_repair())], ledger, range, leaver) {
            Some((crowding, load, slot))
                if crowding == best.0 && (load == best.1 || load < key(self.fair_load)) =>
            {
                Choice::Node(ledger.accounts[slot].id)
            }
            _ => Choice::Later,
        }
    }
}
