//! Three nodes with random histories send each other spans. The receiver must equal the sender in
//! the span, and be as it was outside it.

use std::collections::BTreeMap;
use std::ops::Range;

use fastrand::Rng;
use flotilla_engine::{Imported, ReadView};

use crate::node::{ALL, Keys, Node, Shipment, inode};

const USUAL_SEEDS: Range<u64> = 0..4;
const TRANSFERS_PER_SEED: usize = 20;

/// Gives a few megabytes the many files and levels of a large database.
const DEEP_TREE: [(&str, &str); 4] = [
    ("target_file_size_base", "300000"),
    ("max_bytes_for_level_base", "300000"),
    ("max_bytes_for_level_multiplier", "3"),
    ("level0_file_num_compaction_trigger", "2"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Path {
    LinkedWithDeletesInThePatch,
    ScannedForATombstone,
    LinkedBesideATombstone,
    LinkedAFileThatArrived,
    OntoAnEmptySpan,
    OverStaleData,
    ThroughMemory,
    AsTheyAre,
    Rewritten,
}

const PATH_COUNT: usize = Path::Rewritten as usize + 1;

struct World {
    rng: Rng,
    bounds: Vec<u32>,
    /// The receiver and the keys of the last transfer.
    last: (usize, Keys),
    /// Kept so that no other file gets the inode of one that was shipped.
    shipments: Vec<Shipment>,
    reached: Vec<Path>,
}

impl World {
    fn some_keys(&mut self, longest: u32) -> Keys {
        let start = if self.rng.bool() { self.rng.u32(ALL) } else { self.some_range().start };
        let length = self.rng.u32(1..=longest);
        if self.rng.bool() || start == 0 {
            start..(start + length).min(ALL.end)
        } else {
            start.saturating_sub(length)..start
        }
    }

    /// One range, or a few neighbours as after a merge.
    fn some_range(&mut self) -> Keys {
        let first = self.rng.usize(..self.bounds.len() - 1);
        self.bounds[first]..self.bounds[self.rng.usize(first + 1..self.bounds.len())]
    }

    /// Writes, flushes or opens a view. Returns the keys of a range delete.
    fn change<'a>(&mut self, node: &'a Node, views: &mut Vec<ReadView<'a>>) -> Option<Keys> {
        let scattered = ALL.skip(self.rng.usize(..10)).step_by(self.rng.usize(5..60));
        match self.rng.u8(..12) {
            0..2 => node.put(scattered),
            2..4 => node.put(self.some_keys(1000)),
            4..6 => node.delete(scattered),
            6 => node.delete(self.some_keys(50)),
            7..9 => return Some(self.some_keys(100)).inspect(|keys| node.delete_range(keys)),
            9 => views.push(node.engine.data.view()),
            _ => node.flush(),
        }
        None
    }

    fn live<'a>(&mut self, node: &'a Node, views: &mut Vec<ReadView<'a>>) {
        for _ in 0..self.rng.u8(..8) {
            match self.rng.u8(..20) {
                0 => node.compact(&ALL),
                1 => node.compact(&self.some_keys(1000)),
                2 => {
                    let split = self.rng.u32(ALL);
                    if let Err(position) = self.bounds.binary_search(&split) {
                        self.bounds.insert(position, split);
                    }
                    node.set_bounds(&self.bounds);
                }
                _ => drop(self.change(node, views)),
            }
        }
    }

    fn transfer(&mut self, nodes: &[Node], from: usize, to: usize, keys: &Keys) {
        let (sender, receiver) = (&nodes[from], &nodes[to]);
        let (mut views, mut tombstones) = (Vec::new(), Vec::new());
        // A span that has just arrived is sent on in the files that it came in.
        let mut is_settled = self.last == (from, keys.clone());
        if !is_settled {
            self.live(sender, &mut views);
            is_settled = self.rng.u8(..3) > 0;
            is_settled.then(|| sender.compact(keys));
        }
        // Otherwise a race with compaction would decide which paths are taken.
        sender.hold_compactions(is_settled);
        if is_settled {
            tombstones.extend((0..self.rng.u8(..6)).filter_map(|_| self.change(sender, &mut views)));
        }
        let shipment = sender.export(keys);
        sender.hold_compactions(false);
        self.note_export(&shipment, keys, &tombstones);

        self.live(receiver, &mut views);
        if self.rng.u8(..3) == 0 {
            receiver.clear(keys);
        }
        let is_empty = receiver.modelled(keys).is_empty();
        self.reached.push(if is_empty { Path::OntoAnEmptySpan } else { Path::OverStaleData });
        views.extend((self.rng.u8(..4) == 0).then(|| receiver.engine.data.view()));
        match receiver.install(&shipment) {
            Imported::ThroughMemory => self.reached.push(Path::ThroughMemory),
            Imported::AsTheyAre if shipment.linked.is_empty() => {}
            Imported::AsTheyAre => self.reached.push(Path::AsTheyAre),
            Imported::Rewritten => self.reached.push(Path::Rewritten),
        }
        receiver.check("after the import");
        self.shipments.push(shipment);
    }

    /// `tombstones` are those written since the keys were compacted.
    fn note_export(&mut self, shipment: &Shipment, keys: &Keys, tombstones: &[Keys]) {
        let is_linked = !shipment.linked.is_empty();
        let is_hit = tombstones.iter().any(|deleted| deleted.start < keys.end && keys.start < deleted.end);
        let mut arrived =
            self.shipments.iter().flat_map(|old| old.linked.iter().chain(&old.patch)).map(inode);
        let seen = [
            (Path::LinkedWithDeletesInThePatch, is_linked && shipment.deletes_in_patch() > 0),
            (Path::ScannedForATombstone, !is_linked && is_hit),
            (Path::LinkedBesideATombstone, is_linked && !is_hit && !tombstones.is_empty()),
            (Path::LinkedAFileThatArrived, arrived.any(|file| shipment.linked_inodes.contains(&file))),
        ];
        self.reached.extend(seen.into_iter().filter_map(|(path, is_seen)| is_seen.then_some(path)));
    }
}

fn run(seed: u64) -> Vec<Path> {
    let mut world = World {
        rng: Rng::with_seed(seed),
        bounds: vec![ALL.start, 1000, 2000, ALL.end],
        last: (0, ALL),
        shipments: Vec::new(),
        reached: Vec::new(),
    };
    let shape = |node: Node| {
        if seed % 2 == 1 {
            node.engine.data.tune(&DEEP_TREE).unwrap();
        }
        node
    };
    let mut nodes: Vec<_> = (0..3).map(|_| shape(Node::new(world.rng.u64(..)))).collect();
    for node in &nodes {
        node.set_bounds(&world.bounds);
        node.put(ALL);
    }
    for _ in 0..TRANSFERS_PER_SEED {
        let (from, keys) = match world.rng.u8(..8) {
            0..3 => world.last.clone(),
            3 => (world.rng.usize(..3), world.some_keys(600)),
            _ => (world.rng.usize(..3), world.some_range()),
        };
        let to = (from + world.rng.usize(1..3)) % 3;
        world.transfer(&nodes, from, to, &keys);
        world.last = (to, keys);
        if world.rng.u8(..4) == 0 {
            nodes[to].compact(&ALL);
            nodes[to].check("after a full compaction");
        }
        if world.rng.u8(..4) == 0 {
            let reopened = shape(nodes.remove(to).reopen());
            reopened.check("after a reopen");
            nodes.insert(to, reopened);
        }
    }
    for node in nodes {
        node.compact(&ALL);
        node.reopen().check("in the end");
    }
    world.reached
}

#[test]
fn the_receiver_equals_the_sender_and_its_neighbours_are_untouched() {
    let chosen = std::env::var("FLOTILLA_SEEDS").ok().map(|text| {
        let (first, end) = text.split_once("..").expect("FLOTILLA_SEEDS is FIRST..END");
        first.parse().unwrap()..end.parse().unwrap()
    });
    let mut reached = BTreeMap::<Path, usize>::new();
    for seed in chosen.clone().unwrap_or(USUAL_SEEDS) {
        println!("seed {seed}");
        run(seed).into_iter().for_each(|path| *reached.entry(path).or_default() += 1);
    }
    println!("{reached:?}");
    assert!(chosen.is_some() || reached.len() == PATH_COUNT, "a path was never taken");
}
