//! The faults of a run, which follow from the seed and the flags alone.
//!
//! Processes and the network each have a track with one fault at a time, so the two can overlap.

use std::time::Duration;

use clap::ValueEnum;
use fastrand::Rng;
use serde::Serialize;

use crate::cluster::Link;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum FaultKind {
    /// SIGKILL for one node
    Kill,
    /// SIGKILL for all nodes at once
    KillAll,
    /// SIGSTOP for one node
    Pause,
    /// Nothing passes between two groups of nodes
    Partition,
    /// Nothing passes from one group of nodes to the other
    OneWay,
}

/// A track is dealt from its deck, shuffled anew when it runs out, so a short run meets every kind.
const DECKS: [&[FaultKind]; 2] = {
    use FaultKind::*;
    [&[Kill, Kill, Pause, Pause, KillAll], &[Partition, OneWay]]
};

#[derive(Clone, Debug, PartialEq)]
pub struct Fault {
    pub kind: FaultKind,
    pub calm_before: Duration,
    pub lasts: Duration,
    /// By index. In a partition they are one side, and in a one-way one the side that is not heard.
    pub victims: Vec<usize>,
    /// Whether a partition ends by resetting the connections that it held.
    pub resets: bool,
}

impl Fault {
    pub fn links(&self, nodes: usize) -> Vec<Link> {
        let all = (0..nodes).flat_map(|from| (0..nodes).map(move |to| Link { from, to }));
        all.filter(|link| match (self.victims.contains(&link.from), self.victims.contains(&link.to)) {
            (true, false) => true,
            (false, true) => self.kind == FaultKind::Partition,
            _ => false,
        })
        .collect()
    }
}

pub struct Schedule<'a> {
    pub seed: u64,
    pub nodes: usize,
    /// Empty for all.
    pub kinds: &'a [FaultKind],
    pub every: Duration,
    pub duration: Duration,
}

impl Schedule<'_> {
    /// Each track's faults end within the duration. A longer run starts with those of a shorter one.
    pub fn tracks(&self) -> Vec<Vec<Fault>> {
        let is_wanted = |kind: &FaultKind| self.kinds.is_empty() || self.kinds.contains(kind);
        let decks = DECKS.iter().map(|deck| deck.iter().copied().filter(is_wanted).collect::<Vec<_>>());
        let decks: Vec<_> = decks.filter(|deck| !deck.is_empty()).collect();
        let (mut rng, cycle) = (Rng::with_seed(self.seed), self.every * decks.len() as u32);
        decks.iter().map(|deck| self.track(deck, cycle, rng.fork())).collect()
    }

    fn track(&self, deck: &[FaultKind], cycle: Duration, mut rng: Rng) -> Vec<Fault> {
        let (mut faults, mut hand, mut left) = (Vec::new(), Vec::new(), self.duration);
        loop {
            let Some(kind) = hand.pop() else {
                hand = deck.to_vec();
                rng.shuffle(&mut hand);
                continue;
            };
            // Their means add up to one cycle.
            let lasts = self.every.mul_f64(0.2 + 0.8 * rng.f64());
            let calm_before = (cycle - self.every.mul_f64(0.6)).mul_f64(0.5 + rng.f64());
            let Some(rest) = left.checked_sub(calm_before + lasts) else { return faults };
            left = rest;
            let count = match kind {
                FaultKind::Kill | FaultKind::Pause => 1,
                FaultKind::KillAll => self.nodes,
                FaultKind::Partition | FaultKind::OneWay => rng.usize(1..self.nodes),
            };
            let mut victims = rng.choose_multiple(0..self.nodes, count);
            victims.sort_unstable();
            faults.push(Fault { kind, calm_before, lasts, victims, resets: rng.bool() });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn half_an_hour(seed: u64, kinds: &[FaultKind]) -> Vec<Fault> {
        let (every, duration) = (Duration::from_secs(5), Duration::from_secs(1800));
        Schedule { seed, nodes: 5, kinds, every, duration }.tracks().concat()
    }

    #[test]
    fn a_seed_decides_the_faults() {
        assert_eq!(half_an_hour(1, &[]), half_an_hour(1, &[]));
        assert_ne!(half_an_hour(1, &[]), half_an_hour(2, &[]));
    }

    #[test]
    fn half_an_hour_brings_hundreds_of_faults_of_just_the_kinds_asked_for() {
        for kinds in [FaultKind::value_variants(), &[FaultKind::Pause]] {
            for seed in 0..20 {
                let faults = half_an_hour(seed, kinds);
                assert!((320..400).contains(&faults.len()), "{}", faults.len());
                assert!(faults.iter().all(|fault| kinds.contains(&fault.kind)));
                assert!(kinds.iter().all(|kind| faults.iter().any(|fault| fault.kind == *kind)));
            }
        }
    }

    #[test]
    fn a_one_way_partition_cuts_only_what_its_victims_send() {
        let links = |kind| {
            let (calm_before, lasts) = Default::default();
            let fault = Fault { kind, calm_before, lasts, victims: vec![1], resets: false };
            fault.links(3).iter().map(|link| (link.from, link.to)).collect::<Vec<_>>()
        };
        assert_eq!(links(FaultKind::OneWay), [(1, 0), (1, 2)]);
        assert_eq!(links(FaultKind::Partition), [(0, 1), (1, 0), (1, 2), (2, 1)]);
    }
}
