//! Evens out replica counts and bytes.
//!
//! Take each node's replica count and its bytes, in mean ranges, and sum the squares over all nodes.
//! A move is made only if it lowers that sum by a margin, so moving ends, and noise does not restart it.
//! Replicas go from nodes above the mean to nodes below it, so that none has to travel twice.

use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;

use super::ledger::{Account, Ledger, Slot};
use super::{Action, NodeState, RangeView, Why};

/// The margin, as a share of the mean replica count.
const TOLERANCE: f64 = 0.04;
const LEAST_MARGIN: f64 = 0.5;
const COPIES_FROM_NODE: u32 = 8;
/// How many of a node's replicas compete for one move. With many, all new nodes would be given the
/// same ranges, and could not take over each other's when one of them failed.
const CANDIDATES: usize = 3;
/// Zones may rule out all of a node's replicas, which is found out without looking at more than this.
const LOOKS_ACROSS_ZONES: usize = 256;

pub(super) fn plan(ledger: &mut Ledger) {
    let up: Vec<Slot> =
        (0..ledger.accounts.len()).filter(|slot| ledger.accounts[*slot].state == NodeState::Up).collect();
    let margin = LEAST_MARGIN + TOLERANCE * mean(ledger, &up, |account| account.replicas);
    let mut pairing = Pairing { holdings: vec![Holdings::default(); ledger.accounts.len()], margin };
    for range in ledger.view.ranges.iter().filter(|range| ledger.is_at_ease(range)) {
        for slot in range.voters.iter().filter_map(|voter| ledger.slot(*voter)) {
            pairing.holdings[slot].add(range, ledger.weight(range));
        }
    }

    let planned_before = ledger.planned();
    pairing.even_out(ledger, &up, true);
    let is_flowing = ledger.planned() > planned_before
        || up.iter().any(|slot| !ledger.accounts[*slot].has_free_lane(Why::UnevenReplicas));
    if is_flowing {
        return;
    }
    // Zones can keep all the nodes of one on the same side of the mean, and uneven among themselves.
    let in_zone = |zone| up.iter().copied().filter(|slot| ledger.accounts[*slot].zone == zone).collect();
    let zones: Vec<Vec<Slot>> = (0..ledger.zones).map(in_zone).collect();
    zones.iter().for_each(|nodes| pairing.even_out(ledger, nodes, true));
    // Last, nodes that are level on the whole may still trade many small replicas for a few large ones.
    if ledger.planned() == planned_before && ledger.copies_under_way == 0 {
        zones.iter().for_each(|nodes| pairing.even_out(ledger, nodes, false));
    }
}

fn mean(ledger: &Ledger, nodes: &[Slot], figure: fn(&Account) -> f64) -> f64 {
    nodes.iter().map(|slot| figure(&ledger.accounts[*slot])).sum::<f64>() / nodes.len().max(1) as f64
}

/// A node's replicas that may move.
#[derive(Clone, Default)]
struct Holdings<'a> {
    ranges: Vec<&'a RangeView>,
    /// The least and the greatest, which rule out most pairs of nodes without a look at their replicas.
    weights: Option<(f64, f64)>,
}

impl<'a> Holdings<'a> {
    fn add(&mut self, range: &'a RangeView, weight: f64) {
        let (least, greatest) = self.weights.unwrap_or((weight, weight));
        self.weights = Some((least.min(weight), greatest.max(weight)));
        self.ranges.push(range);
    }
}

struct Pairing<'a> {
    /// By node.
    holdings: Vec<Holdings<'a>>,
    margin: f64,
}

impl<'a> Pairing<'a> {
    /// Pairs the fullest nodes with the emptiest, pass after pass.
    fn even_out(&self, ledger: &mut Ledger<'a>, nodes: &[Slot], across_mean: bool) {
        let mean_load = mean(ledger, nodes, Account::load);
        loop {
            let mut sources = nodes.to_vec();
            sources.sort_by(|a, b| ledger.accounts[*b].load().total_cmp(&ledger.accounts[*a].load()));
            let mut targets: Vec<_> = sources.iter().rev().copied().collect();
            let side = |slot: &Slot| ledger.accounts[*slot].load() - mean_load;
            sources.retain(|slot| {
                ledger.accounts[*slot].outgoing < COPIES_FROM_NODE && (!across_mean || side(slot) > 0.0)
            });
            targets.retain(|slot| ledger.accounts[*slot].accepts && (!across_mean || side(slot) < 0.0));
            let planned_before = ledger.planned();
            for to in targets {
                if !ledger.accounts[to].has_free_lane(Why::UnevenReplicas) {
                    continue;
                }
                let found = sources
                    .iter()
                    .enumerate()
                    .find_map(|(position, from)| Some((position, self.best_range(ledger, *from, to)?)));
                if let Some((position, range)) = found {
                    let (from, to) = (ledger.accounts[sources.remove(position)].id, ledger.accounts[to].id);
                    ledger.plan(range, Action::Replace { from, to }, Why::UnevenReplicas);
                }
            }
            if ledger.planned() == planned_before {
                return;
            }
        }
    }

    /// The replica whose size best fits how the two nodes differ, if moving it is worth the margin.
    fn best_range(&self, ledger: &Ledger, from: Slot, to: Slot) -> Option<&'a RangeView> {
        let (source, target) = (&ledger.accounts[from], &ledger.accounts[to]);
        let (holdings, (least, greatest)) = (&self.holdings[from].ranges, self.holdings[from].weights?);
        let (more_replicas, more_weight) = (source.replicas - target.replicas, source.weight - target.weight);
        let gain = |weight: f64| more_replicas - 1.0 + weight * (more_weight - weight);
        if gain((more_weight / 2.0).max(least).min(greatest)) <= self.margin {
            return None;
        }
        // Any spot will do, as long as it differs from move to move.
        let spot = FxBuildHasher.hash_one((from, to, source.weight.to_bits(), target.replicas.to_bits()));
        let (later, earlier) = holdings.split_at(spot as usize % holdings.len());
        let crowding = |range, zone| ledger.voters_in_zone(range, zone, Some(source.id));

        let looked_at = if source.zone == target.zone { usize::MAX } else { LOOKS_ACROSS_ZONES };
        let candidates = earlier.iter().chain(later).copied().take(looked_at).filter(|range| {
            gain(ledger.weight(range)) > self.margin
                && !range.voters.contains(&target.id)
                && ledger.is_free(range)
                && (source.zone == target.zone
                    || crowding(range, target.zone) <= crowding(range, source.zone))
        });
        let fit = |range: &&RangeView| {
            let weight = ledger.weight(range);
            (more_replicas + weight * more_weight) / weight.hypot(1.0)
        };
        candidates.take(CANDIDATES).max_by(|a, b| fit(a).total_cmp(&fit(b)))
    }
}
