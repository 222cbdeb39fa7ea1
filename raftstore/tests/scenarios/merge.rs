//! Merges against crashes, changes of leader and snapshots.

use flotilla_engine::Disk;
use flotilla_proto::storage::member_change::Step;
use flotilla_proto::{RangeId, ReplicaId};
use flotilla_raftstore::{Config, Refusal, WriteError};
use flotilla_sim::*;
use flotilla_snapshot::{Stage, Verdict};

/// Five keys on each side of "m".
fn two_ranges(config: Config) -> (Sim, RangeId) {
    let mut sim = Sim::new(config);
    let right = sim.split("m");
    sim.fill("a", 5);
    sim.fill("z", 5);
    sim.settle();
    (sim, right)
}

#[track_caller]
fn merge_while_node_3_crashes(sim: &mut Sim, right: RangeId, writes_before_crash: u32) {
    sim.freeze(RANGE, right);
    let commit = sim.advance_merge(RANGE).unwrap();
    sim.node(N3).disk.fuse.set(Some(writes_before_crash));
    sim.wait(commit);
    while sim.is_up(N3) {
        sim.put("z", "value");
    }
    sim.start(N3);
}

#[track_caller]
fn assert_merged(sim: &mut Sim, right: RangeId) {
    sim.put("z0000", "after the merge");
    sim.settle();
    assert_eq!(sim.ranges(), [RANGE]);
    sim.run_until("the right range had left no trace", |sim| {
        [N1, N2, N3]
            .iter()
            .all(|node| sim.state(*node, right).is_none() && sim.log(*node, right).record.removed)
    });
    assert!((0..5).all(|number| sim.stored(N3, &format!("z{number:04}")).is_some()));
}

#[test]
fn a_merge_moves_no_data_and_a_frozen_range_serves_and_changes_nothing() {
    let (mut sim, right) = two_ranges(Config::default());
    sim.freeze(RANGE, right);
    let (write, read) = (sim.begin_put(N1, right, "z", "refused"), sim.begin_read(N1, right));
    assert_eq!(sim.wait(write), Some(Err(Refusal::NotLeader(None).into())));
    assert!(sim.wait(read).unwrap().is_err());
    for (range, at) in [(RANGE, "c"), (right, "x")] {
        for change in
            [sim.begin_split(N1, range, at).1, sim.begin_change(N1, range, Step::AddLearnerOnNode(N4.0))]
        {
            assert!(matches!(sim.wait(change), Some(Err(WriteError::NotDone(_)))));
        }
    }
    sim.put("a", "the left range goes on");
    sim.finish_merge(RANGE);
    assert_merged(&mut sim, right);
    assert!(sim.orders.is_empty());
}

#[test]
fn a_restart_remembers_the_freeze_and_its_hold_on_the_log_whichever_way_the_merge_goes() {
    for commits in [true, false] {
        let (mut sim, right) = two_ranges(Config { log_max_age: seconds(1), ..short_logs() });
        sim.freeze(RANGE, right);
        let frozen = sim.state(N1, right).unwrap();
        for _ in 0..2 {
            [N1, N2, N3].into_iter().for_each(|node| sim.restart(node));
            sim.run_for(seconds(5));
        }
        for node in [N1, N2, N3] {
            assert_eq!(sim.state(node, right).as_ref(), Some(&frozen));
            let log = sim.log(node, right);
            assert!(
                log.record.compacted_index <= frozen.applied_index && log.last_index() > frozen.applied_index
            );
        }
        if commits {
            sim.finish_merge(RANGE);
            assert_merged(&mut sim, right);
        } else {
            let abort = sim.begin_abort(RANGE).unwrap();
            sim.wait(abort);
            sim.finish_merge(RANGE);
            sim.put("z", "thawed");
            sim.settle();
            assert_eq!((sim.ranges().len(), sim.keys(N3, right).len()), (2, 6));
        }
    }
}

#[test]
fn a_crash_at_any_write_of_a_merge_loses_nothing() {
    for writes_before_crash in 0..12 {
        let (mut sim, right) = two_ranges(Config::default());
        merge_while_node_3_crashes(&mut sim, right, writes_before_crash);
        assert_merged(&mut sim, right);
        assert_eq!(sim.stats(N3).snapshots_installed, 0);
    }
}

#[test]
fn a_commit_that_its_leader_did_not_live_to_see_cannot_also_be_rolled_back() {
    let (mut sim, right) = two_ranges(Config::default());
    sim.freeze(RANGE, right);
    sim.network.cut.extend([(N2, N1), (N3, N1)]);
    sim.advance_merge(RANGE).unwrap();
    sim.run_for(seconds(1) / 10);
    sim.crash(N1);
    sim.heal();
    sim.leader(RANGE);
    let abort = sim.begin_abort(RANGE).unwrap();
    assert!(matches!(sim.wait(abort), Some(Err(WriteError::NotDone(Refusal::Changed(_))))));
    sim.start(N1);
    assert_merged(&mut sim, right);
}

#[test]
fn a_freeze_that_arrives_after_its_merge_was_rolled_back_does_nothing() {
    let (mut sim, right) = two_ranges(Config::default());
    let late_freeze = sim.freeze_command(RANGE, right);
    let begun = sim.begin_merge(RANGE, right).unwrap();
    sim.wait(begun);
    let abort = sim.begin_abort(RANGE).unwrap();
    sim.wait(abort);
    sim.finish_merge(RANGE);
    let answer = late_freeze(&mut sim).unwrap();
    assert!(matches!(sim.wait(answer), Some(Err(WriteError::NotDone(Refusal::Changed(_))))));
    sim.put("z", "still served");
}

#[test]
fn a_frozen_replica_is_kept_for_a_left_replica_that_has_yet_to_apply_the_merge() {
    let (mut sim, right) = two_ranges(Config::default());
    sim.freeze(RANGE, right);
    sim.network.drops = Some(Box::new(|packet| packet.to == N3 && packet.message.range == RANGE.0));
    sim.finish_merge(RANGE);
    sim.run_for(seconds(10));
    assert_eq!(sim.keys(N3, right).len(), 5, "although it has been told that its range is gone");
    sim.heal();
    assert_merged(&mut sim, right);
    assert!(sim.orders.is_empty());
}

#[test]
fn a_replica_that_misses_a_merge_gets_it_by_snapshot_even_if_the_range_has_split_again() {
    for splits_again in [None, Some("m"), Some("x")] {
        let (mut sim, right) = two_ranges(short_logs());
        sim.freeze(RANGE, right);
        let commit = sim.advance_merge(RANGE).unwrap();
        sim.crash(N3);
        sim.wait(commit);
        sim.put("z0000", "newer");
        splits_again.map(|at| sim.split(at));
        sim.outrun(N3, RANGE, "b");
        sim.start(N3);
        sim.settle();
        assert_eq!((sim.state(N3, right), sim.stored(N3, "z0000").as_deref()), (None, Some("newer")));
    }
}

#[test]
fn a_replica_whose_other_half_is_gone_applies_no_merge_and_asks_for_a_snapshot() {
    let (mut sim, right) = two_ranges(Config::default());
    sim.freeze(RANGE, right);
    sim.network.drops = Some(Box::new(|packet| packet.to == N3));
    sim.finish_merge(RANGE);
    // The offer clears the way for a snapshot that then never comes.
    let snapshot = sim.cut_snapshot(RANGE, N3);
    assert!(matches!(sim.offer(&snapshot, Stage::Probe), Verdict::Refused(_)));
    sim.run_until("the frozen replica was deleted", |sim| sim.stats(N3).replicas_deleted == 1);
    sim.heal();
    assert_merged(&mut sim, right);
    assert_eq!(sim.stats(N3).snapshots_installed, 1);
}

#[test]
fn the_right_ranges_lease_stops_before_anyone_can_learn_of_the_freeze() {
    let (mut sim, right) = two_ranges(Config::default());
    sim.make_leader(right, N2);
    let begun = sim.begin_merge(RANGE, right).unwrap();
    sim.wait(begun);
    let read = sim.begin_read(N2, right);
    let permit = sim.wait(read).unwrap().unwrap();
    assert!(sim.lease_permit(N2, right).is_some());
    sim.advance_merge(RANGE).unwrap();
    sim.step();
    while sim.descriptor(RANGE).merge.is_some() {
        assert!(sim.lease_permit(N2, right).is_none());
        sim.begin_read(N2, right);
        sim.advance_merge(RANGE);
        sim.step();
    }
    assert!(!permit.still_holds());
}

#[test]
fn an_empty_orphan_finds_out_that_its_range_was_merged_away() {
    let (mut sim, right) = two_ranges(Config::default());
    sim.hold_snapshots = true;
    sim.change(right, Step::AddLearnerOnNode(N4.0));
    sim.run_until("node 4 had an empty replica", |sim| sim.log(N4, right).record.replica == 4);
    sim.isolate(N4);
    sim.change(right, Step::RemoveLearner(4));
    sim.freeze(RANGE, right);
    sim.finish_merge(RANGE);
    assert_merged(&mut sim, right);
    assert_eq!(sim.log(N1, right).record.replica, ReplicaId::ALL.0);

    sim.heal();
    sim.run_until("the orphan was deleted", |sim| sim.log(N4, right).record.removed);
}

#[test]
fn a_copy_that_was_dropped_before_promotion_does_not_catch_up_across_a_merge() {
    let (mut sim, right) = two_ranges(Config::default());
    sim.change(right, Step::AddLearnerOnNode(N4.0));
    sim.settle();
    let begun = sim.begin_merge(RANGE, right).unwrap();
    sim.wait(begun);
    let freeze = sim.advance_merge(RANGE).unwrap();
    assert!(
        matches!(sim.wait(freeze), Some(Err(WriteError::NotDone(Refusal::Invalid(_))))),
        "it has a learner"
    );

    sim.isolate(N4);
    sim.change(right, Step::RemoveLearner(4));
    sim.finish_merge(RANGE);
    assert_merged(&mut sim, right);
    sim.network.drops = Some(Box::new(move |packet| packet.message.range == right.0));
    sim.network.cut.clear();
    sim.add_voter(RANGE, N4);
    sim.settle();
    assert_eq!((sim.state(N4, right), sim.stored(N4, "z0000").as_deref()), (None, Some("after the merge")));
}

#[test]
fn an_install_that_a_merge_has_overtaken_is_not_redone() {
    for writes_before_crash in 0..12 {
        let (mut sim, right) = two_ranges(short_logs());
        sim.crash(N3);
        sim.outrun(N3, right, "y");
        sim.start(N3);
        sim.run_until("node 3 had its snapshot", |sim| sim.stats(N3).snapshots_installed == 1);
        sim.put("z0001", "newer than the snapshot");
        merge_while_node_3_crashes(&mut sim, right, writes_before_crash);
        assert_merged(&mut sim, right);
        assert_eq!(sim.stored(N3, "z0001").as_deref(), Some("newer than the snapshot"));
    }
}

#[test]
fn no_range_is_frozen_while_one_of_its_replicas_could_not_confirm_it() {
    let (mut sim, right) = two_ranges(Config::default());
    sim.network.drops = Some(Box::new(move |packet| packet.to == N3 && packet.message.range == right.0));
    sim.put("z", "missed");
    sim.run_for(seconds(1));
    let begun = sim.begin_merge(RANGE, right).unwrap();
    assert_eq!(sim.wait(begun), Some(Ok(())));
    let freeze = sim.advance_merge(RANGE).unwrap();
    assert!(matches!(sim.wait(freeze), Some(Err(WriteError::NotDone(Refusal::NotYet(_))))));
    sim.run_for(seconds(5));
    assert!(sim.stats(N1).awake >= 2, "a range that is absorbing stays where its leader's node looks");
    sim.heal();
    sim.finish_merge(RANGE);
    assert_merged(&mut sim, right);
}

#[test]
fn a_range_stays_merged_away_when_a_second_merge_is_flushed_before_its_burial() {
    let (mut sim, middle) = two_ranges(Config::default());
    let right = sim.split("t");
    sim.node_mut(N3).holds.disk_jobs = true;
    for neighbour in [middle, right] {
        sim.freeze(RANGE, neighbour);
        sim.finish_merge(RANGE);
    }
    sim.settle();
    sim.node(N3).disk.flush_data().unwrap();
    // The other nodes may have lost their tombstones in the same way, or there may be none.
    sim.isolate(N3);
    sim.restart(N3);
    assert_eq!([middle, right].map(|range| sim.log(N3, range).record.removed), [true, true]);
}
