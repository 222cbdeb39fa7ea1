//! Which files are linked, and what the patch holds.

use std::path::PathBuf;

use crate::node::{ALL, MIDDLE, Node, Shipment};

fn assert_arrives_whole(shipment: &Shipment) {
    let receiver = Node::new(99);
    receiver.install(shipment);
    receiver.check("after the import");
}

#[test]
fn a_compacted_range_is_all_linked_files() {
    let shipment = Node::settled(1).export(&MIDDLE);
    assert_eq!((shipment.linked.len(), shipment.patch.len()), (1, 0));
    assert_arrives_whole(&shipment);
}

#[test]
fn the_patch_has_the_newest_version_of_the_ranges_keys_and_no_others() {
    let sender = Node::settled(1);
    sender.put(ALL.step_by(10));
    sender.delete([1001, 1002]);
    sender.flush();
    let _keeps_old_versions = sender.engine.data.view();
    sender.put([1001, 1010]);
    let _keeps_more = sender.engine.data.view();
    sender.delete([999, 1000, 1010, 1999, 2000]);
    let shipment = sender.export(&MIDDLE);
    assert_eq!((shipment.linked.len(), shipment.deletes_in_patch()), (1, 4));
    assert_arrives_whole(&shipment);
}

#[test]
fn a_range_tombstone_that_reaches_into_the_range_makes_it_all_patch() {
    for deleted in [1400..1500, 900..1001, 1999..2100] {
        let sender = Node::settled(1);
        sender.delete_range(&deleted);
        let shipment = sender.export(&MIDDLE);
        assert!(shipment.linked.is_empty(), "{deleted:?}");
        assert_arrives_whole(&shipment);
    }
}

#[test]
fn the_range_tombstones_of_neighbours_do_not_prevent_linking() {
    let sender = Node::settled(1);
    sender.delete_range(&(900..MIDDLE.start));
    sender.put([1500]);
    sender.delete_range(&(MIDDLE.end..2100));
    let shipment = sender.export(&MIDDLE);
    assert_eq!((shipment.linked.len(), shipment.patch.len()), (1, 1));
    assert_arrives_whole(&shipment);
}

#[test]
fn a_range_tombstone_among_too_many_to_list_is_not_overlooked() {
    let sender = Node::settled(1);
    (10_000..20_000).step_by(2).for_each(|first| sender.delete_range(&(first..first + 1)));
    sender.delete_range(&(1400..1500));
    assert_arrives_whole(&sender.export(&MIDDLE));
}

#[test]
fn compaction_ends_files_at_the_bounds_of_ranges_also_after_a_restart() {
    let sender = Node::new(1);
    sender.set_bounds(&[ALL.start, MIDDLE.start, MIDDLE.end, ALL.end]);
    let sender = sender.reopen();
    sender.put(ALL);
    sender.compact(&ALL);
    let shipment = sender.export(&MIDDLE);
    assert_eq!((shipment.linked.len(), shipment.patch.len()), (1, 0));
}

#[test]
fn tiny_ranges_share_files_and_cost_a_large_neighbour_little_of_its_linking() {
    let sender = Node::new(1);
    sender.set_bounds(&(990..=MIDDLE.start).chain([MIDDLE.end]).collect::<Vec<_>>());
    sender.put(990..MIDDLE.end);
    sender.compact(&ALL);
    assert_eq!(sender.export(&ALL).linked.len(), 2);
    let shipment = sender.export(&MIDDLE);
    let bytes = |files: &[PathBuf]| files.iter().map(|path| path.metadata().unwrap().len()).sum::<u64>();
    assert!(bytes(&shipment.linked) > 4 * bytes(&shipment.patch));
    assert_arrives_whole(&shipment);
}

#[test]
fn a_file_that_is_shared_with_a_neighbour_is_not_linked() {
    let shipment = Node::settled(1).export(&(MIDDLE.start..MIDDLE.end + 10));
    assert_eq!((shipment.linked.len(), shipment.patch.len()), (1, 1));
    assert_arrives_whole(&shipment);
}
