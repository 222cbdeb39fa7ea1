//! Idle ranges fall silent, and wake when they are needed.

use flotilla_proto::peer::MessageKind;
use flotilla_raftstore::{Config, Input};
use flotilla_sim::*;

fn fall_asleep(sim: &mut Sim) {
    sim.run_until("every replica slept", |sim| {
        NODES.iter().all(|node| !sim.is_up(*node) || sim.stats(*node).awake == 0)
    });
    sim.run_for(seconds(1));
}

fn asleep(config: Config) -> Sim {
    let mut sim = Sim::new(config);
    sim.put("key", "old");
    fall_asleep(&mut sim);
    sim
}

fn has_new_leader(sim: &Sim) -> bool {
    sim.current_leader(RANGE).is_some_and(|leader| leader != N1)
}

#[test]
fn an_idle_range_sends_nothing_and_serves_at_once_when_asked() {
    let mut sim = asleep(Config::default());
    let (sent, standing) = (sim.network.sent.len(), sim.standing(N1, RANGE));
    sim.run_for(seconds(20));
    assert_eq!(sim.network.sent.len(), sent);
    assert_eq!(sim.stored(N3, "key").as_deref(), Some("old"), "followers have applied everything");

    let asked_at = sim.now;
    let read = sim.begin_read(N1, RANGE);
    assert!(sim.wait(read).unwrap().is_ok());
    fall_asleep(&mut sim);
    assert!(sim.now - asked_at < seconds(3));
    let asked_at = sim.now;
    sim.put("key", "new");
    assert!(sim.now - asked_at < seconds(1) / 20);
    sim.run_for(seconds(5));
    assert_eq!(sim.standing(N1, RANGE), standing);
}

#[test]
fn when_a_node_fails_the_ranges_that_it_led_elect_without_a_client() {
    for seed in 0..20 {
        let mut sim = asleep(Config { seed, ..Config::default() });
        sim.crash(N1);
        let failed_at = sim.now;
        sim.run_until("another node led", has_new_leader);
        assert!(sim.now - failed_at < seconds(1));
        fall_asleep(&mut sim);
    }
}

#[test]
fn a_busy_range_elects_within_two_seconds() {
    for seed in 0..40 {
        let mut sim = Sim::new(Config { seed, ..Config::default() });
        sim.begin_put(N1, RANGE, "key", "on its way");
        (0..seed % 4).for_each(|_| sim.step());
        sim.crash(N1);
        let failed_at = sim.now;
        sim.run_until("another node led", has_new_leader);
        assert!(sim.now - failed_at < seconds(2), "seed {seed}");
    }
}

#[test]
fn a_range_sleeps_without_a_follower_that_is_down_and_wakes_for_its_return() {
    let mut sim = asleep(Config::default());
    sim.crash(N3);
    sim.put("key", "new");
    fall_asleep(&mut sim);
    let standing = sim.standing(N1, RANGE);
    sim.start(N3);
    sim.settle();
    fall_asleep(&mut sim);
    assert_eq!((sim.standing(N1, RANGE), sim.stats(N3).elections), (standing, 0));
}

#[test]
fn one_wake_up_of_a_stale_follower_gets_the_up_to_date_one_elected() {
    let mut sim = asleep(Config::default());
    // Liveness tells the followers nothing, as when only the Raft streams are broken.
    sim.network.drops = Some(Box::new(|packet| packet.to == N3));
    sim.put("key", "new");
    sim.submit(N1, Input::Liveness { node: N3, is_up: false });
    fall_asleep(&mut sim);
    sim.network.drops = Some(Box::new(|packet| packet.from == N1 || packet.to == N1));
    sim.run_for(seconds(5));
    assert!(!has_new_leader(&sim));

    let asked_at = sim.now;
    sim.begin_read(N3, RANGE);
    sim.run_until("node 2 led", |sim| sim.current_leader(RANGE) == Some(N2));
    assert!(sim.now - asked_at < seconds(5));
}

#[test]
fn a_false_alarm_or_a_lost_order_to_sleep_deposes_nobody() {
    let mut sim = asleep(Config::default());
    let standing = sim.standing(N1, RANGE);
    for node in [N2, N3] {
        sim.submit(node, Input::Liveness { node: N1, is_up: false });
    }
    sim.run_for(seconds(5));
    sim.network.drops =
        Some(Box::new(|packet| packet.to == N3 && packet.message.kind() == MessageKind::Sleep));
    sim.put("key", "new");
    sim.run_for(seconds(20));
    assert_eq!(sim.standing(N1, RANGE), standing);
}

#[test]
fn a_sleeping_leader_that_loses_its_majority_steps_down() {
    let mut sim = asleep(Config::default());
    [N2, N3].into_iter().for_each(|node| sim.crash(node));
    sim.run_until("it stepped down", |sim| !sim.standing(N1, RANGE).unwrap().leading);
}

#[test]
fn a_sleeping_replica_that_was_removed_unawares_is_deleted() {
    let mut sim = asleep(Config::default());
    sim.network.drops = Some(Box::new(|packet| packet.to == N3 || packet.from == N3));
    sim.remove_voter(RANGE, N3);
    sim.run_until("it was deleted", |sim| sim.stats(N3).replicas_deleted == 1);
}
