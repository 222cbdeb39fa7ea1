//! The work that replicas share or put off, and that no client may notice.

use flotilla_proto::storage::member_change::Step;
use flotilla_raftstore::Config;
use flotilla_sim::*;

#[test]
fn writes_of_one_round_share_an_entry_in_their_order_and_each_is_answered() {
    let mut sim = Sim::new(Config::default());
    let before = sim.log(N1, RANGE).last_index();
    let writes = [("a", "first"), ("b", "only"), ("a", "last")]
        .map(|(name, value)| sim.begin_put(N1, RANGE, name, value));
    writes.into_iter().for_each(|write| assert_eq!(sim.wait(write), Some(Ok(()))));
    sim.settle();
    assert_eq!(sim.log(N2, RANGE).last_index(), before + 1);
    assert_eq!(["a", "b"].map(|name| sim.stored(N2, name).unwrap()), ["last", "only"]);
}

#[test]
fn a_large_write_has_an_entry_to_itself() {
    let mut sim = Sim::new(Config::default());
    let (before, large) = (sim.log(N1, RANGE).last_index(), "x".repeat(100_000));
    let writes = [("a", "1"), ("b", &large), ("c", "2"), ("d", "3")]
        .map(|(name, value)| sim.begin_put(N1, RANGE, name, value));
    writes.into_iter().for_each(|write| assert_eq!(sim.wait(write), Some(Ok(()))));
    sim.settle();
    assert_eq!(sim.log(N2, RANGE).last_index(), before + 3);
}

#[test]
fn with_no_lease_a_write_is_answered_before_it_is_applied_and_reads_wait_for_it() {
    let mut sim = Sim::new(Config::default());
    sim.node_mut(N1).holds.data_writes = true;
    let write = sim.begin_put(N1, RANGE, "key", "value");
    assert_eq!(sim.wait(write), Some(Ok(())));
    let read = sim.begin_read(N1, RANGE);
    sim.run_for(seconds(1) / 2);
    assert!(read.peek().is_none() && sim.lease_permit(N1, RANGE).is_none());
    sim.node_mut(N1).holds.data_writes = false;
    assert!(sim.wait(read).unwrap().is_ok());
    assert_eq!(sim.stored(N1, "key").as_deref(), Some("value"));
}

#[track_caller]
fn assert_a_write_waits_for_the_held_data_writer(sim: &mut Sim) {
    let write = sim.begin_put(N1, RANGE, "key", "value");
    sim.run_for(seconds(1) / 2);
    assert_eq!(write.peek(), None);
    sim.node_mut(N1).holds.data_writes = false;
    assert_eq!(sim.wait(write), Some(Ok(())));
}

#[test]
fn a_write_is_answered_only_once_applied_under_a_lease_or_while_one_is_being_earned() {
    for has_lease in [true, false] {
        let mut sim = Sim::new(Config::default());
        sim.node_mut(N1).holds.data_writes = true;
        if !has_lease {
            // The read has to wait for this one.
            let earlier = sim.begin_put(N1, RANGE, "earlier", "value");
            assert_eq!(sim.wait(earlier), Some(Ok(())));
        }
        sim.begin_read(N1, RANGE);
        sim.run_for(seconds(1) / 20);
        assert_eq!(sim.lease_permit(N1, RANGE).is_some(), has_lease);
        assert_a_write_waits_for_the_held_data_writer(&mut sim);
    }
}

#[test]
fn early_answers_stop_while_the_data_writer_is_far_behind() {
    let mut sim = Sim::new(Config::default());
    sim.node_mut(N1).holds.data_writes = true;
    let large = sim.begin_put(N1, RANGE, "large", &"x".repeat(8 << 20));
    assert_eq!(sim.wait(large), Some(Ok(())));
    assert_a_write_waits_for_the_held_data_writer(&mut sim);
}

#[test]
fn a_follower_applies_many_entries_at_a_time_and_all_of_them_soon() {
    let mut sim = Sim::new(Config::default());
    let mut applied = std::collections::BTreeSet::new();
    for number in 0..20 {
        sim.put("key", &number.to_string());
        applied.insert(sim.stored(N2, "key"));
    }
    assert!(applied.len() <= 5, "{applied:?}");
    sim.run_for(seconds(1) / 2);
    assert_eq!(sim.stored(N2, "key").as_deref(), Some("19"));
}

#[test]
fn a_follower_that_logs_a_member_change_records_that_the_one_before_is_committed() {
    let mut sim = Sim::new(Config::default());
    sim.put("key", "value");
    sim.change(RANGE, Step::AddLearnerOnNode(N4.0));
    let first = sim.log(N1, RANGE).last_index();
    sim.begin_change(N1, RANGE, Step::AddLearnerOnNode(N5.0));
    sim.run_until("node 2 logged the second", |sim| sim.log(N2, RANGE).last_index() > first);
    assert_eq!(sim.log(N2, RANGE).record.commit, first);
}
