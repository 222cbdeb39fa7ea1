//! When a write is acknowledged, and what its proposer is told when it is not.

use flotilla_raftstore::{Config, Refusal, WriteError};
use flotilla_sim::*;

#[test]
fn a_write_is_acknowledged_only_when_a_majority_has_synced_it() {
    for (stuck, released) in [([N2, N3], N2), ([N1, N3], N1)] {
        let mut sim = Sim::new(Config::default());
        stuck.into_iter().for_each(|node| sim.node_mut(node).holds.log_writes = true);
        let write = sim.begin_put(N1, RANGE, "key", "value");
        sim.run_for(seconds(1) / 2);
        assert_eq!(write.peek(), None, "only one node has synced it");
        sim.node_mut(released).holds.log_writes = false;
        assert_eq!(sim.wait(write), Some(Ok(())));
    }
}

#[test]
fn a_leader_sends_entries_before_its_own_sync_and_without_waiting_for_replies() {
    let mut sim = Sim::new(Config::default());
    sim.node_mut(N1).holds.log_writes = true;
    sim.network.cut.extend([(N2, N1), (N3, N1)]);
    let before = sim.log(N1, RANGE).last_index();
    for number in 0..10 {
        sim.begin_put(N1, RANGE, &number.to_string(), "value");
        sim.step();
    }
    sim.run_for(seconds(1) / 20);
    assert_eq!([N1, N2].map(|node| sim.log(node, RANGE).last_index()), [before, before + 10]);
}

#[test]
fn one_sync_covers_the_writes_of_all_ranges_in_a_round() {
    let mut sim = Sim::new(Config::default());
    let names = ["b", "c", "d", "e", "f", "g"];
    let ranges = names.map(|name| sim.split(name));
    sim.settle();
    ranges.into_iter().for_each(|range| sim.make_leader(range, N1));
    sim.settle();
    let syncs = [N1, N2].map(|node| sim.node(node).disk.syncs.get() + 1);
    let writes: Vec<_> =
        ranges.into_iter().zip(names).map(|(range, name)| sim.begin_put(N1, range, name, "value")).collect();
    writes.into_iter().for_each(|write| assert_eq!(sim.wait(write), Some(Ok(()))));
    sim.settle();
    assert_eq!([N1, N2].map(|node| sim.node(node).disk.syncs.get()), syncs);
}

#[test]
fn a_write_that_a_new_leader_overwrote_is_reported_as_not_done() {
    let mut sim = Sim::new(Config::default());
    sim.isolate(N1);
    let write = sim.begin_put(N1, RANGE, "key", "lost");
    sim.run_until("another node led", |sim| sim.current_leader(RANGE).is_some_and(|leader| leader != N1));
    sim.heal();
    assert!(matches!(sim.wait(write), Some(Err(WriteError::NotDone(Refusal::NotLeader(Some(_)))))));
    sim.settle();
    assert_eq!(sim.stored(N1, "key"), None);
}

#[test]
fn a_write_logged_behind_a_split_does_nothing_and_says_so() {
    let mut sim = Sim::new(Config::default());
    sim.begin_split(N1, RANGE, "m");
    let write = sim.begin_put(N1, RANGE, "z", "value");
    assert!(matches!(sim.wait(write), Some(Err(WriteError::NotDone(Refusal::Changed(_))))));
    sim.settle();
    assert_eq!(sim.stored(N2, "z"), None);
}

#[test]
fn a_follower_that_was_cut_off_does_not_depose_the_leader() {
    let mut sim = Sim::new(Config::default());
    let before = sim.standing(N1, RANGE);
    sim.isolate(N3);
    sim.run_for(seconds(10));
    sim.heal();
    sim.run_for(seconds(2));
    assert_eq!(sim.standing(N1, RANGE), before);
}

#[test]
fn a_leader_without_a_majority_steps_down() {
    let mut sim = Sim::new(Config::default());
    sim.isolate(N1);
    sim.run_for(seconds(3));
    assert!(!sim.standing(N1, RANGE).unwrap().leading);
}

#[test]
fn a_follower_with_a_slow_disk_takes_no_more_than_its_backlog_allows() {
    let mut sim = Sim::new(Config { backlog_bytes: 4000, ..Config::default() });
    sim.node_mut(N3).holds.data_writes = true;
    sim.fill("k", 300);
    assert!((4000..8000).contains(&sim.stats(N3).backlog_bytes));
    sim.node_mut(N3).holds.data_writes = false;
    sim.settle();
}

#[test]
fn a_leader_that_cannot_commit_lets_its_callers_go_and_voids_what_they_read() {
    let mut sim = Sim::new(Config::default());
    sim.network.drops = Some(Box::new(|packet| !packet.message.entries.is_empty()));
    let stuck = sim.begin_put(N1, RANGE, "key", "may yet commit");
    assert_eq!(sim.wait(stuck), Some(Err(WriteError::Unknown)));
    let next = sim.begin_put(N1, RANGE, "key", "refused");
    assert!(matches!(sim.wait(next), Some(Err(WriteError::NotDone(Refusal::NotYet(_))))));
    let read = sim.begin_read(N1, RANGE);
    let permit = sim.wait(read).unwrap().unwrap();

    sim.heal();
    sim.put("other", "value");
    assert_eq!((sim.leader(RANGE), sim.stored(N1, "key").as_deref()), (N1, Some("may yet commit")));
    assert!(!permit.still_holds(), "a swap must not build on a read that missed the write");
}
