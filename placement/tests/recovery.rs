//! What a recovery saves, given what the survivors hold.

use flotilla_placement::{Recovery, Survivor, Unsettled, plan_recovery};
use flotilla_proto::{Descriptor, Member, NodeId, RangeId, ReplicaId, Role, Span, Table};

/// A replica's id is its node's.
fn copy(node: u64, range: u64, span: Span, version: u64, voters: &[u64], last_index: u64) -> Survivor {
    let voter = |id: &u64| Member { replica: ReplicaId(*id), node: NodeId(*id), role: Role::Voter };
    let descriptor = Descriptor {
        bounds_version: version,
        members: voters.iter().map(voter).collect(),
        next_replica: ReplicaId(10),
        ..Descriptor::founding(RangeId(range), span, NodeId(node))
    };
    let (node, replica, range) = (NodeId(node), ReplicaId(node), RangeId(range));
    Survivor {
        node,
        range,
        replica,
        descriptor: Some(descriptor),
        log_end: (2, last_index),
        is_leading: false,
        is_suspect: false,
    }
}

fn raw(start: &str, end: &str) -> Span {
    Table::Raw.span(start.as_bytes(), end.as_bytes())
}

/// The other tables are in good health.
fn plan(raw_table: &[Survivor]) -> Result<Recovery, Unsettled> {
    let others = [copy(1, 1, Table::System.whole(), 1, &[1], 5), copy(1, 4, Table::Txn.whole(), 1, &[1], 5)];
    plan_recovery(&[&others, raw_table].concat(), &[])
}

fn sources(recovery: &Recovery) -> Vec<(Span, Option<u64>)> {
    recovery.losses.iter().map(|loss| (loss.span.clone(), loss.source.map(|(node, _)| node.0))).collect()
}

#[test]
fn a_range_that_has_kept_its_majority_is_left_alone() {
    let copies = [1, 2].map(|node| copy(node, 2, raw("", ""), 1, &[1, 2, 3], 9));
    assert_eq!(plan(&copies), Ok(Recovery::default()));
}

#[test]
fn the_longest_log_of_the_latest_term_is_saved_and_the_other_copies_go() {
    let mut copies =
        [(1, 9), (2, 7), (3, 8)].map(|(node, last)| copy(node, 2, raw("", ""), 1, &[1, 2, 3, 4, 5, 6], last));
    copies[0].log_end.0 = 1;
    let recovery = plan(&copies).unwrap();
    assert_eq!((sources(&recovery), recovery.ending.len()), (vec![(raw("", ""), Some(3))], 3));
}

#[test]
fn a_copy_that_missed_a_split_saves_only_the_half_that_was_lost() {
    let copies = [copy(1, 2, raw("", ""), 1, &[1, 8, 9], 9), copy(2, 7, raw("m", ""), 2, &[2], 3)];
    let recovery = plan(&copies).unwrap();
    assert_eq!(sources(&recovery), [(raw("", "m"), Some(1))]);
    assert_eq!(recovery.ending, [(NodeId(1), RangeId(2), ReplicaId(1))]);
}

#[test]
fn keys_without_any_copy_are_listed_table_by_table() {
    let recovery =
        plan_recovery(&[copy(1, 2, raw("", "m"), 2, &[1], 9)], &[Table::Raw.stored_key(b"t")]).unwrap();
    let lost = [Table::System.whole(), raw("m", "t"), raw("t", ""), Table::Txn.whole()];
    assert_eq!(sources(&recovery), lost.map(|span| (span, None)));
}

#[test]
fn a_swap_needs_a_majority_on_both_its_sides() {
    let mut copies = [1, 2].map(|node| copy(node, 2, raw("", ""), 1, &[1, 2, 3, 4], 9));
    for members in copies.iter_mut().map(|one| &mut one.descriptor.as_mut().unwrap().members) {
        (members[1].role, members[3].role) = (Role::Outgoing, Role::Incoming);
    }
    assert_eq!(plan(&copies).unwrap().losses.len(), 1);
}

#[test]
fn nothing_is_planned_while_a_live_range_has_yet_to_hand_over_lost_keys() {
    let copies = [copy(1, 2, raw("", "m"), 2, &[1, 2, 3], 9), copy(2, 2, raw("", ""), 1, &[1, 2, 3], 5)];
    assert_eq!(plan(&copies), Err(Unsettled(RangeId(2))));
}

#[test]
fn a_stale_copy_is_saved_before_another_takes_its_first_key() {
    let copies =
        [copy(1, 2, raw("", "m"), 2, &[1, 7, 8, 9, 2], 9), copy(2, 2, raw("", ""), 1, &[1, 7, 8, 9, 2], 5)];
    let recovery = plan(&copies).unwrap();
    assert_eq!(sources(&recovery), [(raw("", "m"), Some(1)), (raw("m", ""), Some(2))]);
    assert!(recovery.losses[1].wave < recovery.losses[0].wave);
}

#[test]
fn of_equal_copies_one_on_a_damaged_disk_is_not_chosen() {
    for damaged in [0, 1] {
        let mut copies = [1, 2].map(|node| copy(node, 2, raw("", ""), 1, &[1, 2, 3, 4], 9));
        copies[damaged].is_suspect = true;
        assert_eq!(plan(&copies).unwrap().losses[0].source.unwrap().0, copies[1 - damaged].node);
    }
}
