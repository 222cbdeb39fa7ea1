//! Rules 6 to 9 of snapshots, as `docs/replication.md` numbers them, and how transfers fail.

use flotilla_proto::NodeId;
use flotilla_proto::peer::MessageKind;
use flotilla_proto::storage::member_change::Step;
use flotilla_raftstore::{Completion, Config, Input};
use flotilla_sim::*;
use flotilla_snapshot::{Ending, Stage, Verdict};

/// Node 1 led, and was cut off with a member change and thirty writes that it could not commit.
/// Another node leads now, and has committed `committed` writes of its own.
fn deposed_leader_with_lost_entries(committed: u32) -> Sim {
    let mut sim = Sim::new(Config::default());
    sim.fill("shared", 5);
    sim.settle();
    sim.isolate(N1);
    sim.begin_change(N1, RANGE, Step::AddLearnerOnNode(N5.0));
    for number in 0..30 {
        sim.begin_put(N1, RANGE, &format!("lost{number}"), "never committed");
        sim.step();
    }
    sim.run_until("another node led", |sim| sim.current_leader(RANGE).is_some_and(|leader| leader != N1));
    sim.fill("won", committed);
    sim
}

fn everything_on(sim: &Sim, node: NodeId) -> impl PartialEq + std::fmt::Debug + use<> {
    (sim.log(node, RANGE), sim.state(node, RANGE), sim.keys(node, RANGE))
}

#[test]
fn rule_6_a_snapshot_is_the_range_as_of_its_index_while_applies_go_on() {
    let mut sim = Sim::new(Config::default());
    sim.fill("a", 10);
    sim.fill("z", 10);
    sim.hold_snapshots = true;
    sim.change(RANGE, Step::AddLearnerOnNode(N4.0));
    let (state_then, keys_then) = (sim.state(N1, RANGE), sim.keys(N1, RANGE));
    sim.run_until("the snapshot was cut", |sim| {
        sim.transfers.iter().any(|transfer| transfer.snapshot.is_some())
    });

    sim.put("a0000", "overwritten");
    sim.split("m");
    sim.remove_voter(RANGE, N3);
    sim.network.drops =
        Some(Box::new(|packet| packet.to == N4 && packet.message.kind() == MessageKind::Append));
    sim.hold_snapshots = false;
    sim.run_until("it was installed", |sim| sim.standing(N4, RANGE).is_some());
    assert_eq!((sim.state(N4, RANGE), sim.keys(N4, RANGE)), (state_then, keys_then));

    sim.heal();
    sim.settle();
    assert_eq!(sim.stats(N4).snapshots_installed, 1, "the log carries it through the split and the removal");
}

#[test]
fn rule_7_a_snapshot_from_an_older_term_is_refused() {
    let mut sim = Sim::new(Config::default());
    sim.network.drops =
        Some(Box::new(|packet| packet.to == N3 && packet.message.kind() == MessageKind::Append));
    sim.fill("k", 10);
    let snapshot = sim.cut_snapshot(RANGE, N3);
    assert_eq!(sim.offer(&snapshot, Stage::Reserve), Verdict::Accepted);
    sim.make_leader(RANGE, N2);
    sim.run_until("node 3 saw the new term", |sim| sim.log(N3, RANGE).record.term > snapshot.offer.term);

    let before = everything_on(&sim, N3);
    for stage in [Stage::Probe, Stage::Reserve, Stage::Install] {
        assert!(matches!(sim.offer(&snapshot, stage), Verdict::Refused(reason) if reason.contains("term")));
    }
    assert_eq!(everything_on(&sim, N3), before);
}

#[test]
fn rule_7_a_snapshot_at_or_below_the_commit_index_changes_nothing() {
    let mut sim = Sim::new(Config::default());
    sim.fill("k", 10);
    let below = sim.cut_snapshot(RANGE, N3);
    sim.fill("later", 3);
    let at = sim.cut_snapshot(RANGE, N3);
    sim.settle();

    let before = everything_on(&sim, N3);
    assert_eq!([sim.deliver(&below), sim.deliver(&at)], [Verdict::NotNeeded, Verdict::NotNeeded]);
    sim.run_for(seconds(1));
    assert_eq!(everything_on(&sim, N3), before);
}

#[test]
fn rule_7_a_duplicate_changes_nothing() {
    let mut sim = Sim::new(Config::default());
    sim.isolate(N3);
    sim.fill("k", 10);
    let snapshot = sim.cut_snapshot(RANGE, N3);
    assert_eq!(sim.deliver(&snapshot), Verdict::Installed);
    sim.heal();
    sim.put("k0000", "newer");
    sim.settle();

    let before = everything_on(&sim, N3);
    assert_eq!(sim.offer(&snapshot, Stage::Install), Verdict::NotNeeded);
    assert_eq!(everything_on(&sim, N3), before);
}

#[test]
fn rule_8_a_snapshot_before_the_compacted_point_leaves_the_log_alone() {
    let mut sim = Sim::new(short_logs());
    sim.fill("k", 5);
    let snapshot = sim.cut_snapshot(RANGE, N3);
    sim.fill("later", 50);
    sim.settle();
    sim.run_until("node 3 compacted all it will", |sim| sim.log(N3, RANGE).entries.len() <= 20);
    assert!(sim.log(N3, RANGE).record.compacted_index > snapshot.index());

    let before = everything_on(&sim, N3);
    assert_eq!(sim.deliver(&snapshot), Verdict::NotNeeded);
    assert_eq!(everything_on(&sim, N3), before);
}

#[test]
fn rule_8_a_snapshot_that_matches_the_log_keeps_the_entries_after_it() {
    let mut sim = Sim::new(Config::default());
    sim.isolate(N3);
    let missed_from = sim.network.sent.len();
    sim.fill("early", 5);
    let snapshot = sim.cut_snapshot(RANGE, N3);
    sim.fill("late", 5);
    // Node 3 gets all ten entries, but no word that any is committed.
    for mut packet in sim.network.sent.split_off(missed_from).into_iter().filter(|sent| sent.to == N3) {
        packet.message.commit = 0;
        sim.inject(packet);
    }
    sim.run_until("node 3 had the entries", |sim| sim.log(N3, RANGE).last_index() == snapshot.index() + 5);
    assert!(sim.keys(N3, RANGE).is_empty());

    let entries = sim.log(N3, RANGE).entries;
    assert_eq!(sim.deliver(&snapshot), Verdict::NotNeeded);
    sim.run_until("node 3 applied up to the snapshot", |sim| {
        sim.state(N3, RANGE).as_ref() == Some(&snapshot.offer.manifest.state)
    });
    assert_eq!(sim.keys(N3, RANGE), snapshot.keys);
    assert_eq!(sim.log(N3, RANGE).entries, entries);
}

fn assert_whole_log_goes(mut sim: Sim, log_reaches_snapshot: bool) {
    let snapshot = sim.cut_snapshot(RANGE, N1);
    assert_eq!(sim.log(N1, RANGE).last_index() > snapshot.index(), log_reaches_snapshot);
    assert_eq!(sim.deliver(&snapshot), Verdict::Installed);
    sim.run_until("the log was reset", |sim| sim.log(N1, RANGE).intent.is_none());
    assert!(sim.log(N1, RANGE).entries.is_empty(), "entries before and after the snapshot's index both go");
    assert_eq!(sim.keys(N1, RANGE), snapshot.keys);

    sim.restart(N1);
    sim.heal();
    sim.make_leader(RANGE, N1);
    sim.put("next", "value");
    sim.settle();
    assert_eq!(sim.stored(N1, "lost0"), None);
    assert_eq!(
        sim.descriptor(RANGE).member_on(N5),
        None,
        "the member that its lost entries implied is gone too"
    );
}

#[test]
fn rule_8_a_snapshot_that_conflicts_with_the_log_drops_every_uncommitted_entry() {
    assert_whole_log_goes(deposed_leader_with_lost_entries(10), true);
}

#[test]
fn rule_8_a_snapshot_beyond_the_end_of_the_log_drops_every_uncommitted_entry() {
    assert_whole_log_goes(deposed_leader_with_lost_entries(60), false);
}

#[test]
fn rule_9_after_an_install_commit_and_applied_are_the_snapshots() {
    let mut sim = deposed_leader_with_lost_entries(10);
    let snapshot = sim.cut_snapshot(RANGE, N1);
    sim.deliver(&snapshot);
    sim.run_until("the log was reset", |sim| sim.log(N1, RANGE).intent.is_none());
    let (record, state) = (sim.log(N1, RANGE).record, &snapshot.offer.manifest.state);
    assert_eq!(
        (record.commit, record.compacted_index, record.compacted_term),
        (state.applied_index, state.applied_index, state.applied_term)
    );
    assert_eq!(sim.state(N1, RANGE).as_ref(), Some(state));
}

#[test]
fn rule_9_a_crash_at_any_step_of_an_install_leaves_the_old_replica_or_the_new() {
    let mut outcomes = Vec::new();
    for writes_before_crash in 0..=6 {
        let mut sim = deposed_leader_with_lost_entries(10);
        let snapshot = sim.cut_snapshot(RANGE, N1);
        sim.offer(&snapshot, Stage::Reserve);
        sim.run_for(seconds(1));
        let (old_entries, old_keys) = (sim.log(N1, RANGE).entries, sim.keys(N1, RANGE));
        sim.node(N1).disk.fuse.set(Some(writes_before_crash));
        sim.begin_stage(&snapshot, Stage::Install);
        sim.run_until("the power failed", |sim| !sim.is_up(N1));
        let was_installed = sim.state(N1, RANGE).as_ref() == Some(&snapshot.offer.manifest.state);
        let was_purged = sim.log(N1, RANGE).entries.is_empty();

        sim.start(N1);
        sim.run_for(seconds(1));
        let (log, keys) = (sim.log(N1, RANGE), sim.keys(N1, RANGE));
        let is_new = log.entries.is_empty() && keys == snapshot.keys && log.record.commit == snapshot.index();
        assert!(
            is_new || (log.entries == old_entries && keys == old_keys),
            "a mix after {writes_before_crash} writes"
        );
        assert_eq!(log.intent, None);
        outcomes.push((was_purged, was_installed, is_new));
        sim.heal();
        sim.settle();
    }
    outcomes.dedup();
    let [untouched, redone, redone_after_the_purge, flushed] =
        [(false, false, false), (false, false, true), (true, false, true), (true, true, true)];
    assert_eq!(outcomes, [untouched, redone, redone_after_the_purge, flushed]);
}

#[test]
fn an_install_whose_files_are_gone_after_a_crash_asks_again_and_keeps_its_log() {
    let mut sim = deposed_leader_with_lost_entries(10);
    let snapshot = sim.cut_snapshot(RANGE, N1);
    sim.offer(&snapshot, Stage::Reserve);
    sim.run_for(seconds(1));
    let before = sim.log(N1, RANGE);
    sim.node(N1).disk.fuse.set(Some(2));
    sim.begin_stage(&snapshot, Stage::Install);
    sim.run_until("the power failed", |sim| !sim.is_up(N1));
    sim.node(N1).disk.staged.take();

    sim.start(N1);
    sim.run_for(seconds(1));
    assert_eq!((sim.state(N1, RANGE), sim.standing(N1, RANGE)), (None, None));
    assert_eq!(sim.log(N1, RANGE), before, "it must still vote by the entries that it acknowledged");
    sim.heal();
    sim.settle();
    assert_eq!(sim.stats(N1).snapshots_installed, 1);
}

#[test]
fn the_log_is_held_for_a_slow_transfer_so_that_one_snapshot_suffices() {
    let mut sim = Sim::new(short_logs());
    sim.hold_snapshots = true;
    sim.change(RANGE, Step::AddLearnerOnNode(N4.0));
    sim.fill("k", 200);
    sim.run_for(seconds(10));
    sim.hold_snapshots = false;
    sim.settle();
    assert_eq!(sim.orders.len(), 1);
    sim.run_until("the hold ended", |sim| sim.log(N1, RANGE).entries.len() <= 20);
}

#[test]
fn a_transfer_that_writes_outrun_is_aborted_and_the_log_freed() {
    let mut sim = Sim::new(Config { log_hold_bytes: 1000, ..short_logs() });
    sim.hold_snapshots = true;
    sim.change(RANGE, Step::AddLearnerOnNode(N4.0));
    sim.fill("k", 200);
    sim.run_until("the log was freed", |sim| sim.log(N1, RANGE).entries.len() <= 60);
    sim.hold_snapshots = false;
    sim.settle();
    assert!(sim.orders.len() > 1);
}

#[test]
fn a_receiver_that_dies_mid_transfer_catches_up_with_no_leader_change() {
    let mut sim = Sim::new(short_logs());
    sim.crash(N3);
    sim.outrun(N3, RANGE, "k");
    let term = sim.standing(N1, RANGE).unwrap().term;
    sim.hold_snapshots = true;
    sim.start(N3);
    sim.run_until("a transfer was under way", |sim| {
        sim.transfers.iter().any(|transfer| transfer.snapshot.is_some())
    });
    sim.crash(N3);
    sim.run_for(seconds(1));
    sim.hold_snapshots = false;
    sim.start(N3);
    sim.settle();
    assert_eq!(sim.standing(N1, RANGE).map(|standing| (standing.term, standing.leading)), Some((term, true)));
}

#[test]
fn a_transfer_that_is_handed_back_or_fails_or_delivers_nothing_is_ordered_again_with_no_leader_change() {
    let mut sim = Sim::new(short_logs());
    sim.crash(N3);
    sim.outrun(N3, RANGE, "k");
    let term = sim.standing(N1, RANGE).unwrap().term;
    sim.hold_snapshots = true;
    sim.start(N3);
    for ending in [Ending::Postponed, Ending::Failed, Ending::Delivered] {
        sim.run_until("a transfer was ordered", |sim| !sim.transfers.is_empty());
        let snapshot = sim.transfers.remove(0).order.id;
        sim.submit(N3, Input::OfferWithdrawn { range: RANGE, snapshot });
        sim.submit(N1, Input::Done(Completion::SnapshotSent { range: RANGE, snapshot, ending }));
    }
    sim.hold_snapshots = false;
    sim.settle();
    assert_eq!((sim.orders.len(), sim.keys(N3, RANGE)), (4, sim.keys(N1, RANGE)));
    assert_eq!(sim.standing(N1, RANGE).map(|standing| (standing.term, standing.leading)), Some((term, true)));
}

#[test]
fn rule_8_a_matching_snapshot_that_refills_an_emptied_replica_keeps_the_entries_after_it() {
    let mut sim = Sim::new(Config::default());
    sim.isolate(N3);
    sim.fill("early", 5);
    let lost = sim.cut_snapshot(RANGE, N3);
    sim.deliver(&lost);
    sim.node_mut(N3).holds.disk_jobs = true;
    let missed_from = sim.network.sent.len();
    sim.fill("middle", 5);
    let snapshot = sim.cut_snapshot(RANGE, N3);
    sim.fill("late", 5);

    for mut packet in sim.network.sent.split_off(missed_from).into_iter().filter(|sent| sent.to == N2) {
        (packet.to, packet.message.to_replica, packet.message.commit) = (N3, 3, 0);
        sim.inject(packet);
    }
    sim.run_until("node 3 had the entries", |sim| sim.log(N3, RANGE).last_index() == snapshot.index() + 5);
    sim.crash(N3);
    sim.node(N3).disk.staged.take();
    sim.start(N3);
    assert_eq!(sim.state(N3, RANGE), None);

    let entries = sim.log(N3, RANGE).entries.split_off(&(snapshot.index() + 1));
    assert_eq!(sim.deliver(&snapshot), Verdict::Installed);
    sim.run_for(seconds(2));
    assert_eq!((sim.log(N3, RANGE).entries, sim.keys(N3, RANGE)), (entries, snapshot.keys));
    sim.heal();
    sim.settle();
}

#[test]
fn holds_that_together_pass_the_nodes_cap_are_given_up() {
    let mut sim = Sim::new(Config { log_total_bytes: 3000, ..short_logs() });
    sim.hold_snapshots = true;
    sim.change(RANGE, Step::AddLearnerOnNode(N4.0));
    sim.fill("k", 200);
    sim.run_until("the log was freed", |sim| sim.log(N1, RANGE).entries.len() <= 60);
}
