//! Replicas that are born, removed or replaced while messages and snapshots are still on their way.

use flotilla_engine::Disk;
use flotilla_proto::storage::member_change::Step;
use flotilla_raftstore::Config;
use flotilla_sim::*;
use flotilla_snapshot::{Stage, Verdict};

fn is_refused_for_overlap(verdict: Verdict) -> bool {
    matches!(verdict, Verdict::Refused(reason) if reason.contains("still covers"))
}

#[test]
fn a_split_needs_no_snapshot_and_no_election_timeout() {
    let mut sim = Sim::new(Config::default());
    sim.fill("z", 5);
    let started = sim.now;
    let right = sim.split("m");
    sim.put("z", "value");
    assert!(sim.now - started < seconds(1) / 4);
    sim.run_for(seconds(3));
    assert!(sim.orders.is_empty());
    assert_eq!((sim.keys(N3, RANGE).len(), sim.keys(N3, right).len()), (0, 6));
}

#[test]
fn overlapping_snapshots_are_refused_from_acceptance_until_the_install_ends() {
    let mut sim = Sim::new(Config::default());
    sim.fill("z", 5);
    sim.isolate(N4);
    sim.change(RANGE, Step::AddLearnerOnNode(N4.0));
    let whole = sim.cut_snapshot(RANGE, N4);
    let right = sim.split("m");
    sim.put("z0000", "newer");
    let half = sim.cut_snapshot(right, N4);

    assert_eq!(sim.offer(&whole, Stage::Reserve), Verdict::Accepted);
    assert!(is_refused_for_overlap(sim.deliver(&half)));
    sim.node_mut(N4).holds.disk_jobs = true;
    let install = sim.begin_stage(&whole, Stage::Install);
    assert!(is_refused_for_overlap(sim.deliver(&half)));
    sim.node_mut(N4).holds.disk_jobs = false;
    assert_eq!(sim.wait(install), Some(Verdict::Installed));
    sim.heal();
    sim.settle();
    assert_eq!(sim.stored(N4, "z0000").as_deref(), Some("newer"));
}

#[test]
fn a_snapshot_goes_only_to_a_member_and_its_id_is_durable_before_any_message_names_it() {
    let mut sim = Sim::new(Config::default());
    sim.fill("k", 5);
    sim.isolate(N4);
    let mut too_early = sim.cut_snapshot(RANGE, N3);
    too_early.to = N4;
    assert!(matches!(sim.deliver(&too_early), Verdict::Refused(reason) if reason.contains("as a member")));

    sim.change(RANGE, Step::AddLearnerOnNode(N4.0));
    let snapshot = sim.cut_snapshot(RANGE, N4);
    assert_eq!(sim.deliver(&snapshot), Verdict::Installed);
    sim.restart(N4);
    sim.run_for(seconds(1));
    assert_eq!(
        (sim.log(N4, RANGE).record.replica, sim.keys(N4, RANGE)),
        (snapshot.offer.to.0, snapshot.keys)
    );
    sim.heal();
    sim.change(RANGE, Step::Promote(snapshot.offer.to.0));
}

#[test]
fn a_late_split_keeps_the_vote_already_cast_in_the_new_range() {
    let mut sim = Sim::new(Config::default());
    sim.network.drops = Some(Box::new(|packet| packet.to == N3 && packet.message.range == RANGE.0));
    let right = sim.split("m");
    sim.run_until("node 3 voted in the new range", |sim| sim.log(N3, right).record.vote != 0);
    let voted = sim.log(N3, right).record;
    assert_eq!(sim.state(N3, right), None);

    sim.network.drops = Some(Box::new(move |packet| packet.to == N3 && packet.message.range == right.0));
    sim.run_until("node 3 applied the split", |sim| {
        sim.state(N3, right).is_some() && sim.log(N3, right).record.commit > 0
    });
    sim.restart(N3);
    sim.run_until("node 3 replayed the split", |sim| sim.state(N3, right).is_some());
    let record = sim.log(N3, right).record;
    assert_eq!((record.term, record.vote), (voted.term, voted.vote));
}

#[test]
fn a_crash_at_any_write_of_a_split_loses_neither_half() {
    for (writes_before_crash, flushes) in (0..10).flat_map(|writes| [(writes, false), (writes, true)]) {
        let mut sim = Sim::new(Config::default());
        sim.node(N3).disk.fuse.set(Some(writes_before_crash));
        sim.begin_split(N1, RANGE, "m");
        for number in 0.. {
            if !sim.is_up(N3) {
                break;
            }
            sim.begin_put(N1, sim.range_of("z"), "z", &number.to_string());
            sim.step();
            if flushes && sim.ranges().len() > 1 {
                *sim.node(N3).disk.flushed.borrow_mut() = sim.node(N3).disk.data.borrow().clone();
            }
        }
        sim.start(N3);
        sim.put("a", "left");
        sim.settle();
        assert_eq!((sim.ranges().len(), sim.stats(N3).snapshots_installed), (2, 0));
    }
}

#[test]
fn a_node_that_missed_a_split_completes_the_new_ranges_majority() {
    let mut sim = Sim::new(short_logs());
    sim.crash(N3);
    let right = sim.split("m");
    sim.put("z", "value");
    sim.outrun(N3, RANGE, "a");
    sim.crash(N1);
    sim.start(N3);
    sim.put("z", "newer");
    sim.settle();
    assert_eq!((sim.keys(N3, right).len(), sim.stats(N3).snapshots_installed), (1, 2));
}

#[test]
fn a_removed_replica_deletes_its_own_keys_and_no_others() {
    let mut sim = Sim::new(Config::default());
    sim.fill("a", 5);
    sim.fill("m", 5);
    sim.put("m", "the neighbour's first key");
    sim.split("m");
    sim.remove_voter(RANGE, N3);
    sim.run_until("the data was deleted", |sim| sim.stats(N3).replicas_deleted == 1);
    sim.restart(N3);
    sim.settle();
    assert_eq!((sim.state(N3, RANGE), sim.node(N3).disk.data.borrow().keys.len()), (None, 6));
}

#[test]
fn a_crash_at_any_step_of_a_removal_ends_with_the_data_gone() {
    for writes_before_crash in 0..4 {
        let mut sim = Sim::new(Config::default());
        sim.fill("k", 5);
        sim.node_mut(N3).holds.disk_jobs = true;
        sim.remove_voter(RANGE, N3);
        sim.run_for(seconds(1));
        sim.node(N3).disk.fuse.set(Some(writes_before_crash));
        sim.node_mut(N3).holds.disk_jobs = false;
        sim.run_until("it failed or ended", |sim| !sim.is_up(N3) || sim.stats(N3).replicas_deleted == 1);
        sim.restart(N3);
        sim.run_until("the state was gone", |sim| sim.node(N3).disk.range_states().unwrap().is_empty());
        assert!(sim.node(N3).disk.data.borrow().keys.is_empty() && sim.log(N3, RANGE).record.removed);
    }
}

#[test]
fn a_replica_removed_while_down_finds_out_and_its_old_messages_revive_nothing() {
    let mut sim = Sim::new(Config::default());
    sim.fill("k", 5);
    sim.crash(N3);
    sim.add_voter(RANGE, N4);
    sim.remove_voter(RANGE, N3);
    sim.add_voter(RANGE, N5);
    sim.make_leader(RANGE, N4);
    [N1, N2].into_iter().for_each(|node| sim.remove_voter(RANGE, node));

    sim.start(N3);
    let is_gone = |sim: &Sim| {
        [N1, N2, N3]
            .iter()
            .all(|node| sim.state(*node, RANGE).is_none() && sim.log(*node, RANGE).record.removed)
    };
    sim.run_until("all former members were gone", is_gone);
    [N1, N2, N3].into_iter().for_each(|node| sim.restart(node));
    sim.network.sent.clone().into_iter().for_each(|packet| sim.inject(packet));
    sim.run_for(seconds(5));
    assert!(is_gone(&sim));
    sim.put("still", "working");
}

#[test]
fn a_node_that_is_added_again_gets_its_snapshot_only_after_the_old_clean_up() {
    let mut sim = Sim::new(Config::default());
    sim.fill("k", 5);
    sim.node_mut(N3).holds.disk_jobs = true;
    sim.remove_voter(RANGE, N3);
    sim.change(RANGE, Step::AddLearnerOnNode(N3.0));
    let snapshot = sim.cut_snapshot(RANGE, N3);
    assert!(matches!(sim.deliver(&snapshot), Verdict::Refused(reason) if reason.contains("being deleted")));
    sim.node_mut(N3).holds.disk_jobs = false;
    sim.settle();
    assert_eq!((sim.keys(N3, RANGE).len(), sim.log(N3, RANGE).record.replica), (5, 4));
}

#[test]
fn a_range_that_left_a_node_before_the_node_saw_it_split_off_is_cleaned_up() {
    let mut sim = Sim::new(Config::default());
    sim.fill("z", 5);
    sim.settle();
    sim.network.drops = Some(Box::new(|packet| packet.to == N3 && packet.message.range == RANGE.0));
    let right = sim.split("m");
    sim.remove_voter(right, N3);
    sim.run_until("node 3 buried the empty replica", |sim| sim.log(N3, right).record.removed);
    sim.heal();
    sim.run_until("the keys were deleted", |sim| sim.stats(N3).replicas_deleted == 1);
    assert_eq!((sim.state(N3, right), sim.stored(N3, "z0000")), (None, None));
}
