//! Seeded runs that mix client work, splits, merges and moves with crashes and a bad network.
//!
//! Each key has one writer, which counts upwards and waits for each answer. A read must then see at
//! least the last value acknowledged or read before it began, and never one reported as not done.

use std::collections::BTreeSet;

use flotilla_engine::Disk;
use flotilla_proto::storage::Swap;
use flotilla_proto::storage::member_change::Step;
use flotilla_proto::{Merge, NodeId};
use flotilla_raftstore::{Config, Permit, Refusal, WriteError};

use crate::sim::*;

const NAMES: [&str; 6] = ["b", "f", "j", "n", "r", "v"];

#[derive(Default)]
struct Register {
    issued: u64,
    floor: u64,
    not_done: BTreeSet<u64>,
    write: Option<Answer<Result<(), WriteError>>>,
    read: Option<PendingRead>,
}

struct PendingRead {
    node: NodeId,
    floor: u64,
    answer: Answer<Result<Permit, Refusal>>,
}

#[derive(Debug, Default, PartialEq)]
struct Tally {
    writes: u64,
    reads: u64,
    snapshots: usize,
    ranges: usize,
    merges: usize,
    member_changes: u64,
    packets: usize,
}

impl Register {
    fn act(&mut self, name: &str, sim: &mut Sim, tally: &mut Tally) {
        if let Some(outcome) = self.write.as_ref().and_then(Answer::peek) {
            self.write = None;
            match outcome {
                Some(Ok(())) => (self.floor, tally.writes) = (self.floor.max(self.issued), tally.writes + 1),
                Some(Err(WriteError::NotDone(_))) => drop(self.not_done.insert(self.issued)),
                Some(Err(WriteError::Unknown)) | None => {}
            }
        }
        if let Some(read) = self.read.take_if(|read| read.answer.peek().is_some())
            && let Some(Some(Ok(permit))) = read.answer.peek()
        {
            self.check_read(name, sim, read.node, &permit, read.floor, tally);
        }
        if sim.rng.u32(..20) != 0 {
            return;
        }
        // Asks every node that believes it leads, by that node's own idea of the ranges.
        let leads = |node, range| {
            sim.standing(node, range)
                .is_some_and(|seen| seen.leading && seen.descriptor.span.contains(&key(name)))
        };
        let claims: Vec<_> = sim
            .ranges()
            .into_iter()
            .flat_map(|range| NODES.map(|node| (node, range)))
            .filter(|(node, range)| leads(*node, *range))
            .collect();
        for &(node, range) in &claims {
            match sim.lease_permit(node, range) {
                Some(permit) => self.check_read(name, sim, node, &permit, self.floor, tally),
                None if self.read.is_none() => {
                    self.read =
                        Some(PendingRead { node, floor: self.floor, answer: sim.begin_read(node, range) })
                }
                None => {}
            }
        }
        if let Some((node, range)) = sim.rng.choice(claims).filter(|_| self.write.is_none()) {
            self.issued += 1;
            self.write = Some(sim.begin_put(node, range, name, &self.issued.to_string()));
        }
    }

    fn check_read(
        &mut self,
        name: &str,
        sim: &Sim,
        node: NodeId,
        permit: &Permit,
        floor: u64,
        tally: &mut Tally,
    ) {
        if sim.is_up(node) && permit.still_holds() && permit.descriptor().span.contains(&key(name)) {
            self.check_value(name, sim, node, floor);
            tally.reads += 1;
        }
    }

    fn check_value(&mut self, name: &str, sim: &Sim, node: NodeId, floor: u64) {
        let value = sim.stored(node, name).map_or(0, |value| value.parse().unwrap());
        assert!(value >= floor, "node {node} has {value} for {name}, after {floor} was acknowledged");
        assert!(!self.not_done.contains(&value), "{value} of {name} was reported as not done");
        self.floor = self.floor.max(value);
    }
}

fn disturb(sim: &mut Sim) {
    let (node, other) = (NODES[sim.rng.usize(..5)], NODES[sim.rng.usize(..5)]);
    match sim.rng.u32(..14) {
        0 => sim.crash(node),
        1 => sim.node(node).disk.fuse.set(Some(sim.rng.clone().u32(..30))),
        2 => sim.isolate(node),
        3 => drop(sim.network.cut.insert((node, other))),
        4 => sim.node_mut(node).holds.everything = true,
        5 => sim.node_mut(node).holds.data_writes = true,
        6 => sim.node_mut(node).holds.log_writes = true,
        7 => sim.node_mut(node).holds.disk_jobs = true,
        8 => drop(sim.node(node).disk.flush_data()),
        _ => repair(sim),
    }
}

fn repair(sim: &mut Sim) {
    sim.heal();
    for node in NODES {
        sim.node_mut(node).holds = Default::default();
        if !sim.is_up(node) {
            sim.node(node).disk.fuse.set(None);
            sim.start(node);
        }
    }
}

fn administer(sim: &mut Sim, moves_replicas: bool) {
    let Some(range) = sim.rng.clone().choice(sim.ranges()) else { return };
    let Some(leader) = sim.current_leader(range) else { return };
    let (descriptor, node) = (sim.descriptor(range), NODES[sim.rng.usize(..5)]);
    let voters: Vec<_> = descriptor.voters().map(|voter| voter.replica.0).collect();
    if descriptor.merge.is_some() {
        return drop(if sim.rng.u32(..30) == 0 { sim.begin_abort(range) } else { sim.advance_merge(range) });
    }
    let next = sim.ranges().into_iter().find(|other| descriptor.is_followed_by(&sim.descriptor(*other)));
    let nodes = |range| {
        sim.descriptor(range).members.iter().map(|member| (member.node, member.role)).collect::<BTreeSet<_>>()
    };
    if let Some(next) = next.filter(|next| nodes(*next) == nodes(range) || sim.rng.clone().u32(..50) == 0) {
        return drop(sim.begin_merge(range, next));
    }
    let step = match (sim.rng.u32(..8), descriptor.member_on(node)) {
        (0, _) if sim.ranges().len() < 5 => {
            let at = sim.rng.lowercase().to_string();
            return drop(sim.begin_split(leader, range, &at));
        }
        (1, _) => return drop(sim.begin_transfer(leader, range, node)),
        // Neighbours must be on the same nodes to merge, so some runs leave them there for long.
        _ if !moves_replicas => return,
        (_, None) => Step::AddLearnerOnNode(node.0),
        (_, Some(voter)) if voter.votes() && (voters.len() > 2 || sim.rng.u32(..4) == 0) => {
            Step::Demote(voter.replica.0)
        }
        (2 | 3, Some(learner)) => Step::Promote(learner.replica.0),
        (4, Some(learner)) => {
            Step::BeginSwap(Swap { promote: learner.replica.0, demote: sim.rng.choice(voters).unwrap() })
        }
        (_, Some(learner)) => Step::RemoveLearner(learner.replica.0),
    };
    sim.begin_change(leader, range, step);
}

fn run(seed: u64) -> Tally {
    let mut sim =
        Sim::new(Config { seed, entry_cache_bytes: [0, 1 << 20][seed as usize % 2], ..short_logs() });
    sim.network.unreliability = [0, 1, 5][seed as usize % 3];
    let (mut registers, mut tally) = (NAMES.map(|_| Register::default()), Tally::default());
    for millisecond in 0..30_000 {
        // Clients pause now and then, so that ranges fall asleep.
        let is_lull = millisecond % 10_000 > 7_000;
        registers
            .iter_mut()
            .zip(NAMES)
            .filter(|_| !is_lull)
            .for_each(|(register, name)| register.act(name, &mut sim, &mut tally));
        match sim.rng.u32(..1000) {
            0..2 => disturb(&mut sim),
            2..20 if !is_lull => administer(&mut sim, seed % 4 < 2 || millisecond > 24_000),
            _ => {}
        }
        sim.step();
    }

    sim.network.unreliability = 0;
    NODES.into_iter().for_each(|node| sim.crash(node));
    repair(&mut sim);
    sim.run_for(seconds(10));
    while let Some(left) = sim
        .ranges()
        .into_iter()
        .find(|range| matches!(sim.descriptor(*range).merge, Some(Merge::Absorbing { .. })))
    {
        sim.leader(left);
        sim.begin_abort(left).map(|answer| sim.wait(answer));
        sim.finish_merge(left);
    }
    sim.settle();
    let mut spans: Vec<_> =
        sim.ranges().into_iter().map(|range| sim.descriptor(range).span.table_bounds()).collect();
    spans.sort();
    assert!(
        spans.iter().zip(spans.iter().cycle().skip(1)).all(|(one, next)| one.1 == next.0),
        "the ranges do not tile: {spans:?}"
    );
    for (register, name) in registers.iter_mut().zip(NAMES) {
        let leader = sim.leader(sim.range_of(name));
        register.check_value(name, &sim, leader, register.floor);
    }
    let holds_only_its_ranges = |sim: &Sim, node| {
        let own: Vec<_> = sim
            .ranges()
            .into_iter()
            .filter(|range| sim.descriptor(*range).member_on(node).is_some())
            .collect();
        let image = sim.node(node).disk.data.borrow();
        image.states.keys().eq(&own)
            && image.keys.len() == own.iter().map(|range| sim.keys(node, *range).len()).sum()
    };
    sim.run_until("no node held data of a range it had left", |sim| {
        NODES.into_iter().all(|node| holds_only_its_ranges(sim, node))
    });
    let member_changes =
        sim.ranges().into_iter().map(|range| sim.descriptor(range).members_version).max().unwrap();
    Tally {
        snapshots: sim.orders.len(),
        ranges: sim.ranges().len(),
        merges: sim.absorbed.len(),
        member_changes,
        packets: sim.network.sent.len(),
        ..tally
    }
}

/// `FLOTILLA_SEEDS=100..200` runs other seeds.
#[test]
fn no_acknowledged_write_is_lost_and_no_read_is_stale_under_faults() {
    let seeds = std::env::var("FLOTILLA_SEEDS").unwrap_or("0..60".into());
    let (first, end) = seeds.split_once("..").unwrap();
    let tallies: Vec<_> = (first.parse().unwrap()..end.parse().unwrap())
        .inspect(|seed| println!("seed {seed}"))
        .map(run)
        .collect();
    let is_eventful = |tally: &&Tally| {
        tally.writes > 300
            && tally.reads > 300
            && tally.snapshots > 3
            && tally.ranges + tally.merges > 1
            && tally.member_changes > 5
    };
    assert!(
        tallies.iter().filter(is_eventful).count() * 2 >= tallies.len(),
        "too little happened: {tallies:?}"
    );
    assert!(
        tallies.iter().map(|tally| tally.merges).sum::<usize>() >= tallies.len(),
        "too few merges: {tallies:?}"
    );
}

#[test]
fn a_seed_replays_a_run_exactly() {
    assert_eq!(run(7), run(7));
}
