//! Rules 1 to 5 of log compaction, as `docs/replication.md` numbers them.

use flotilla_engine::Disk;
use flotilla_proto::peer::{MessageKind, RaftMessage};
use flotilla_raftstore::{Config, Input, LogLimits};
use flotilla_sim::*;

/// Writes to the range, then leaves node 3 alone to see what it does with its log.
fn lone_follower_after_writes(config: Config) -> Sim {
    let mut sim = Sim::new(config);
    sim.node_mut(N3).holds.disk_jobs = true;
    sim.fill("k", 100);
    sim.settle();
    sim.isolate(N3);
    assert_eq!(sim.log(N3, RANGE).record.compacted_index, 1);
    sim.node_mut(N3).holds.disk_jobs = false;
    sim
}

fn assert_compacts_alone(mut sim: Sim, kept_at_most: usize) {
    let last = sim.log(N3, RANGE).last_index();
    sim.run_until("the follower compacted", |sim| sim.log(N3, RANGE).entries.len() <= kept_at_most);
    assert_eq!(sim.log(N3, RANGE).last_index(), last);
    assert_eq!(sim.log(N1, RANGE).last_index(), last, "compaction needs no proposal");
}

#[test]
fn rule_1_a_replica_compacts_alone_on_entry_count() {
    assert_compacts_alone(lone_follower_after_writes(short_logs()), 20);
}

#[test]
fn rule_1_a_replica_compacts_alone_on_bytes() {
    let log_limits = LogLimits { max_entries: u64::MAX, max_bytes: 400 };
    assert_compacts_alone(lone_follower_after_writes(Config { log_limits, ..Config::default() }), 25);
}

#[test]
fn rule_1_a_replica_compacts_alone_on_age() {
    let mut sim = lone_follower_after_writes(Config { log_max_age: seconds(10), ..Config::default() });
    sim.run_for(seconds(5));
    assert_eq!(sim.log(N3, RANGE).record.compacted_index, 1);
    assert_compacts_alone(sim, 0);
}

#[test]
fn rule_1_a_replica_compacts_alone_under_pressure_from_the_shared_log() {
    let mut sim = lone_follower_after_writes(Config::default());
    sim.run_for(seconds(5));
    assert_eq!(sim.log(N3, RANGE).record.compacted_index, 1);
    sim.submit(N3, Input::LogPressure(vec![RANGE]));
    assert_compacts_alone(sim, 55);
}

#[test]
fn rule_1_the_cut_waits_for_the_flush_so_a_crash_of_every_node_loses_nothing() {
    let mut sim = Sim::new(short_logs());
    sim.node_mut(N2).holds.disk_jobs = true;
    sim.fill("k", 100);
    sim.run_for(seconds(5));
    assert!(sim.log(N1, RANGE).record.compacted_index > 50);
    assert_eq!(sim.log(N2, RANGE).record.compacted_index, 1, "node 2 has flushed nothing");

    sim.fill("unflushed", 5);
    NODES.into_iter().for_each(|node| sim.restart(node));
    sim.settle();
    assert_eq!(sim.keys(N2, RANGE).len(), 105);
    assert!(sim.orders.is_empty(), "each node recovers from its own log");
}

#[test]
fn rule_2_the_last_dropped_entry_stands_in_for_the_consistency_check() {
    let mut sim = Sim::new(Config { log_max_age: seconds(2), ..Config::default() });
    sim.fill("k", 10);
    sim.run_until("every log was empty", |sim| {
        [N1, N2, N3].iter().all(|node| sim.log(*node, RANGE).entries.is_empty())
    });
    let (state, record) = (sim.state(N3, RANGE).unwrap(), sim.log(N3, RANGE).record);
    assert_eq!((record.compacted_index, record.compacted_term), (state.applied_index, state.applied_term));

    let header = RaftMessage {
        range: RANGE.0,
        from_replica: 1,
        to_replica: 3,
        term: record.term,
        ..RaftMessage::default()
    };
    let probe = RaftMessage { kind: MessageKind::Append.into(), index: record.compacted_index, ..header };
    assert!(
        append_reply(&mut sim, RaftMessage { log_term: record.compacted_term - 1, ..probe.clone() }).reject
    );
    assert!(!append_reply(&mut sim, RaftMessage { log_term: record.compacted_term, ..probe }).reject);

    sim.put("sync", "the cut");
    sim.settle();
    [N1, N2, N3].into_iter().for_each(|node| sim.restart(node));
    sim.put("after", "restart");
    sim.settle();
    assert!(sim.orders.is_empty(), "appends go on from the compacted point");
}

#[test]
fn rule_3_an_append_that_starts_in_the_compacted_prefix_is_not_rejected() {
    let mut sim = Sim::new(short_logs());
    sim.fill("k", 100);
    sim.settle();
    sim.run_until("the follower compacted", |sim| sim.log(N3, RANGE).record.compacted_index > 50);
    let is_early = |sent: &&Packet| {
        (sent.from, sent.to) == (N1, N3) && sent.message.index > 10 && !sent.message.entries.is_empty()
    };
    let old_append = sim.network.sent.iter().find(is_early).unwrap().message.clone();

    let reply = append_reply(&mut sim, old_append);
    assert!(!reply.reject);
    assert_eq!(reply.index, sim.log(N3, RANGE).last_index(), "it says where to go on from");
    sim.put("next", "value");
    sim.settle();
    assert!(sim.orders.is_empty());
}

/// What node 3 answers to an append from node 1.
fn append_reply(sim: &mut Sim, message: RaftMessage) -> RaftMessage {
    let before = sim.network.sent.len();
    sim.inject(Packet { from: N1, to: N3, message });
    let find = |sim: &Sim| {
        sim.network.sent[before..]
            .iter()
            .find(|sent| sent.from == N3 && sent.message.kind() == MessageKind::AppendReply)
            .cloned()
    };
    sim.run_until("the follower answered", |sim| find(sim).is_some());
    find(sim).unwrap().message
}

/// Freeing the files is the engine's job, and is tested there.
#[test]
fn rule_4_the_cut_is_only_a_record_and_a_restart_replays_only_the_tail() {
    let mut sim = Sim::new(short_logs());
    sim.node_mut(N3).holds.disk_jobs = true;
    sim.fill("k", 200);
    sim.settle();
    let syncs = sim.node(N3).disk.syncs.get();
    sim.node_mut(N3).holds.disk_jobs = false;
    sim.run_until("the follower compacted", |sim| sim.log(N3, RANGE).entries.len() <= 20);
    assert_eq!(sim.node(N3).disk.syncs.get(), syncs, "the cut does not wait for the log's files");

    sim.node(N3).disk.flush_data().unwrap();
    sim.fill("tail", 7);
    sim.settle();
    sim.crash(N3);
    sim.node(N3).disk.mutations.set(0);
    sim.start(N3);
    sim.settle();
    assert_eq!(sim.node(N3).disk.mutations.get(), 7);
    assert_eq!(sim.keys(N3, RANGE).len(), 207);
}

#[test]
fn rule_5_a_follower_out_of_reach_gets_a_snapshot_within_two_round_trips_and_then_appends() {
    let mut sim = Sim::new(short_logs());
    sim.isolate(N1);
    for number in 0..60 {
        sim.begin_put(N1, RANGE, &format!("lost{number}"), "never committed");
    }
    sim.run_until("another node led", |sim| sim.current_leader(RANGE).is_some_and(|leader| leader != N1));
    sim.fill("k", 100);
    sim.outrun(N1, RANGE, "more");
    // A new leader has to find out from scratch where node 1 stands.
    let other = if sim.leader(RANGE) == N2 { N3 } else { N2 };
    sim.make_leader(RANGE, other);

    let healed_at = sim.network.sent.len();
    sim.heal();
    sim.settle();
    let rejections = sim.network.sent[healed_at..]
        .iter()
        .filter(|sent| sent.message.kind() == MessageKind::AppendReply && sent.message.reject);
    assert!((1..=2).contains(&rejections.count()));
    assert_eq!((sim.orders.len(), sim.stats(N1).snapshots_installed), (1, 1));

    let (installed, resumed_at) = (sim.state(N1, RANGE).unwrap().applied_index, sim.network.sent.len());
    sim.put("next", "value");
    let first_append =
        sim.network.sent[resumed_at..].iter().find(|sent| sent.to == N1 && !sent.message.entries.is_empty());
    assert_eq!(first_append.unwrap().message.index, installed);
    sim.settle();
    assert_eq!(sim.stored(N1, "lost0"), None);
}

#[test]
fn a_follower_within_reach_catches_up_from_entries_on_disk() {
    let mut sim = Sim::new(Config::default());
    sim.crash(N3);
    sim.run_for(seconds(3));
    sim.fill("k", 100);
    sim.settle();
    assert_eq!(sim.stats(N1).cached_bytes, 0, "nothing is kept in memory for a follower that is away");
    sim.start(N3);
    sim.settle();
    assert!(sim.orders.is_empty());
}
