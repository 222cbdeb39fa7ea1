//! How files get into a receiver, whatever it holds and is doing.

use std::fs;
use std::ops::ControlFlow;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use flotilla_engine::{Direction, Imported};

use crate::node::{ALL, Keys, MIDDLE, Node, Shipment, inode, key, span};

const BELOW: Keys = ALL.start..MIDDLE.start;
const ABOVE: Keys = MIDDLE.end..ALL.end;

fn linked_and_patched() -> Shipment {
    let sender = Node::settled(1);
    sender.put(MIDDLE.step_by(10));
    sender.delete(MIDDLE.step_by(15));
    sender.export(&MIDDLE)
}

/// Only last-level files are linked, so the receiver's own export shows where they went.
fn assert_lands_in_the_last_level(receiver: &Node) {
    let shipment = Node::settled(1).export(&MIDDLE);
    assert_eq!(receiver.install(&shipment), Imported::AsTheyAre);
    receiver.check("after the import");
    assert_eq!(receiver.export(&MIDDLE).linked_inodes, [inode(&shipment.linked[0])]);
}

/// Runs `act` while a scan rests on its first key. The scan must still see what was there at its start.
fn during_a_scan<T>(node: &Node, keys: &Keys, act: impl FnOnce() -> T) -> T {
    let (expected, mut seen) = (node.modelled(keys), Vec::new());
    let (mut act, mut outcome) = (Some(act), None);
    let visit = |key: &[u8], value: &[u8]| {
        outcome = outcome.take().or_else(|| act.take().map(|act| act()));
        seen.push((key.to_vec().into(), value.to_vec().into()));
        ControlFlow::Continue(())
    };
    node.engine.data.scan(&span(keys), Direction::Forward, visit).unwrap();
    assert!(seen == expected, "the scan saw {} keys of {}", seen.len(), expected.len());
    outcome.unwrap()
}

#[test]
fn linked_files_land_in_the_last_level_of_an_empty_node() {
    assert_lands_in_the_last_level(&Node::new(2));
}

#[test]
fn linked_files_land_in_the_last_level_when_a_neighbours_file_straddled_the_gap() {
    let receiver = Node::new(2);
    receiver.put(BELOW.chain(ABOVE));
    receiver.compact(&ALL);
    assert_eq!(receiver.export(&ALL).linked.len(), 1);
    assert_lands_in_the_last_level(&receiver);
}

#[test]
fn linked_files_land_in_the_last_level_over_stale_keys_in_files_and_in_memory() {
    let receiver = Node::settled(2);
    receiver.put(ALL.step_by(3));
    receiver.flush();
    receiver.put(ALL.step_by(5));
    assert_lands_in_the_last_level(&receiver);
}

#[test]
fn a_view_that_pins_stale_keys_has_the_linked_files_rewritten() {
    let receiver = Node::new(2);
    receiver.put(ALL);
    let _view = receiver.engine.data.view();
    assert_eq!(receiver.install(&linked_and_patched()), Imported::Rewritten);
    receiver.check("after the import");
}

#[test]
fn compactions_go_on_after_an_import_that_could_not_pause_them() {
    let receiver = Node::new(2);
    receiver.put(MIDDLE.step_by(10));
    // RocksDB writes each change of options to a file with one of these names.
    for number in 0..200 {
        fs::create_dir(receiver.engine.folder.root().join(format!("data/OPTIONS-{number:06}.dbtmp")))
            .unwrap();
    }
    assert_eq!(receiver.install(&linked_and_patched()), Imported::Rewritten);
    for _ in 0..12 {
        receiver.put([0, 2999]);
        receiver.flush();
    }
    let deadline = Instant::now() + Duration::from_secs(60);
    while receiver.engine.data.is_level_0_crowded() {
        assert!(Instant::now() < deadline, "level 0 is never compacted");
        thread::sleep(Duration::from_millis(10));
    }
    receiver.check("in the end");
}

#[test]
fn a_tiny_range_goes_through_memory() {
    let (sender, receiver, tiny) = (Node::settled(1), Node::settled(2), 1000..1100);
    sender.compact(&tiny);
    sender.delete([1000, 1050]);
    let shipment = sender.export(&tiny);
    assert_eq!((shipment.linked.len(), shipment.patch.len()), (1, 1));
    assert_eq!(receiver.install(&shipment), Imported::ThroughMemory);
    receiver.check("after the import");
}

#[test]
fn later_writes_win_over_linked_files_with_higher_sequence_numbers() {
    let (sender, receiver) = (Node::new(1), Node::new(2));
    let _keeps_sequence_numbers = sender.engine.data.view();
    sender.put(ALL);
    sender.compact(&MIDDLE);
    assert_eq!(receiver.install(&sender.export(&MIDDLE)), Imported::AsTheyAre);
    let receiver = receiver.reopen();
    receiver.put([1500]);
    receiver.delete([1501]);
    receiver.compact(&ALL);
    receiver.check("after the writes");
}

#[test]
fn an_import_leaves_its_files_unaltered_and_can_be_repeated() {
    let (shipment, receiver) = (linked_and_patched(), Node::settled(2));
    let contents = || shipment.linked.iter().chain(&shipment.patch).map(|path| fs::read(path).unwrap());
    let before: Vec<_> = contents().collect();
    for _ in 0..3 {
        assert_eq!(receiver.install(&shipment), Imported::AsTheyAre);
        receiver.check("after an import");
        assert!(contents().eq(before.iter().cloned()));
    }
}

#[test]
fn a_scan_that_is_open_while_its_span_is_cleared_is_whole() {
    let node = Node::settled(1);
    during_a_scan(&node, &ALL, || node.clear(&MIDDLE));
    node.check("after the clearing");
}

#[test]
fn a_busy_receiver_with_a_long_scan_and_an_old_view_takes_linked_files_as_they_are() {
    let (shipment, receiver) = (linked_and_patched(), &Node::new(2));
    receiver.engine.data.tune(&[("write_buffer_size", "524288")]).unwrap();
    receiver.put(BELOW.chain(ABOVE));
    let (view, old_value) = (receiver.engine.data.view(), receiver.engine.data.get(&key(0)).unwrap());
    let (progress, rounds) = mpsc::sync_channel(1);
    let mut imported = None;
    thread::scope(|scope| {
        let import = || {
            // Each round writes on both sides, so every flush and compaction spans the gap.
            scope.spawn(move || {
                while progress.try_send(()) != Err(mpsc::TrySendError::Disconnected(())) {
                    receiver.put(BELOW.chain(ABOVE).step_by(20));
                }
            });
            rounds.iter().take(30).for_each(drop);
            imported = Some(receiver.install(&shipment));
            drop(rounds);
        };
        during_a_scan(receiver, &ALL, import);
    });
    assert_eq!(imported, Some(Imported::AsTheyAre));
    assert_eq!(view.get(&key(0)).unwrap(), old_value);
    receiver.check("after the import");
}
