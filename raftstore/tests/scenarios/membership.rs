//! Rule 10 of snapshots, and the other limits on changing a range's members.

use std::collections::BTreeSet;

use flotilla_proto::Role;
use flotilla_proto::peer::{MessageKind, RaftMessage};
use flotilla_proto::storage::Swap;
use flotilla_proto::storage::member_change::Step;
use flotilla_raftstore::{Config, Refusal, WriteError};
use flotilla_sim::*;

fn refusal(sim: &mut Sim, step: Step) -> Refusal {
    let leader = sim.leader(RANGE);
    let answer = sim.begin_change(leader, RANGE, step);
    match sim.wait(answer) {
        Some(Err(WriteError::NotDone(refusal))) => refusal,
        other => panic!("{step:?} was not refused: {other:?}"),
    }
}

#[test]
fn rule_10_a_learner_is_sent_a_snapshot_at_once_and_votes_only_when_caught_up() {
    let mut sim = Sim::new(Config::default());
    sim.fill("k", 10);
    sim.hold_snapshots = true;
    sim.network.drops = Some(Box::new(|packet| packet.to == N4));
    sim.change(RANGE, Step::AddLearnerOnNode(N4.0));
    sim.run_until("a snapshot was ordered", |sim| sim.orders.len() == 1);
    assert!(sim.network.sent.iter().all(|sent| sent.from != N4), "the learner did not have to ask");

    sim.heal();
    sim.run_for(seconds(1));
    let promote = Step::Promote(sim.replica_on(N4, RANGE));
    assert!(matches!(refusal(&mut sim, promote), Refusal::NotYet(_)), "it is empty");

    sim.network.drops =
        Some(Box::new(|packet| packet.to == N4 && packet.message.kind() == MessageKind::Append));
    sim.fill("later", 10);
    sim.hold_snapshots = false;
    sim.run_for(seconds(1));
    assert_eq!(sim.keys(N4, RANGE).len(), 10);
    assert!(matches!(refusal(&mut sim, promote), Refusal::NotYet(_)), "it has data but is behind");

    sim.heal();
    sim.change(RANGE, promote);
    assert_eq!(sim.keys(N4, RANGE).len(), 20);
    sim.make_leader(RANGE, N4);
    assert_eq!(sim.orders.len(), 1);
}

#[test]
fn rule_10_a_learner_counts_towards_no_quorum() {
    let mut sim = Sim::new(Config::default());
    sim.hold_snapshots = true;
    sim.change(RANGE, Step::AddLearnerOnNode(N4.0));
    sim.crash(N3);
    sim.put("two of three voters", "are enough while the learner is empty");

    sim.hold_snapshots = false;
    sim.settle();
    sim.crash(N2);
    let write = sim.begin_put(N1, RANGE, "one voter and a learner", "are not");
    assert_eq!(sim.wait(write), Some(Err(WriteError::Unknown)));
}

/// Node 4 is replacing node 3, and the swap has begun on every node but cannot end.
fn range_in_mid_swap() -> Sim {
    let mut sim = Sim::new(Config::default());
    sim.change(RANGE, Step::AddLearnerOnNode(N4.0));
    sim.settle();
    sim.run_for(seconds(1));
    let begin_index = sim.log(N1, RANGE).last_index() + 1;
    sim.network.drops = Some(Box::new(move |packet| {
        packet.message.index + packet.message.entries.len() as u64 > begin_index
    }));
    sim.change(
        RANGE,
        Step::BeginSwap(Swap { promote: sim.replica_on(N4, RANGE), demote: sim.replica_on(N3, RANGE) }),
    );
    sim.run_until("all were in mid-swap", |sim| {
        [N2, N3, N4].iter().all(|node| sim.state(*node, RANGE).unwrap().descriptor.is_swapping())
    });
    sim
}

fn roles(sim: &Sim) -> [Role; 2] {
    [N3, N4].map(|node| sim.descriptor(RANGE).member_on(node).unwrap().role)
}

#[test]
fn rule_10_a_swap_needs_a_majority_of_the_old_voters_and_of_the_new() {
    for missing in [[N2, N3], [N2, N4]] {
        let mut sim = range_in_mid_swap();
        assert_eq!(roles(&sim), [Role::Outgoing, Role::Incoming]);
        missing.into_iter().for_each(|node| sim.crash(node));
        sim.heal();
        let write = sim.begin_put(N1, RANGE, "key", "value");
        assert_eq!(sim.wait(write), Some(Err(WriteError::Unknown)), "without {missing:?}");
    }
}

#[test]
fn rule_10_a_swap_survives_losing_both_its_sides_or_its_leader() {
    for missing in [&[N3, N4][..], &[N1]] {
        let mut sim = range_in_mid_swap();
        missing.iter().for_each(|node| sim.crash(*node));
        sim.heal();
        sim.put("key", "value");
        sim.run_until("the swap was finished", |sim| roles(sim) == [Role::Learner, Role::Voter]);
    }
}

#[test]
fn a_change_that_would_stop_the_range_is_refused() {
    let mut sim = Sim::new(Config::default());
    assert!(
        matches!(refusal(&mut sim, Step::RemoveLearner(2)), Refusal::Invalid(_)),
        "a voter is demoted first"
    );
    sim.crash(N3);
    sim.run_for(seconds(3));
    assert!(
        matches!(refusal(&mut sim, Step::Demote(2)), Refusal::NotYet(_)),
        "only node 1 would be answering"
    );
    sim.remove_voter(RANGE, N3);
    sim.remove_voter(RANGE, N2);
    assert!(matches!(refusal(&mut sim, Step::Demote(1)), Refusal::Invalid(_)), "it is the last voter");
    sim.restart(N1);
    sim.put("alone", "and working");
}

#[test]
fn a_leader_that_loses_its_vote_hands_over_without_an_election_timeout() {
    let mut sim = Sim::new(Config::default());
    sim.change(RANGE, Step::Demote(1));
    let demoted_at = sim.now;
    sim.put("key", "value");
    assert_ne!(sim.leader(RANGE), N1);
    assert!(sim.now - demoted_at < seconds(1) / 2);
}

#[test]
fn a_voter_that_missed_the_commit_of_its_last_peers_demotion_learns_of_it_from_an_older_term() {
    let mut sim = Sim::new(Config::default());
    sim.remove_voter(RANGE, N3);
    sim.settle();
    // Node 2 gets the demotion, and then nothing that tells of its commit or that could raise node 1's term.
    let demotion = sim.log(N1, RANGE).last_index() + 1;
    sim.network.drops = Some(Box::new(move |packet| {
        let is_news = packet.message.commit >= demotion || packet.message.index >= demotion;
        (packet.from == N1 && is_news)
            || matches!(packet.message.kind(), MessageKind::TimeoutNow | MessageKind::Vote)
    }));
    sim.network.cut.insert((N2, N1));
    sim.begin_change(N1, RANGE, Step::Demote(1));
    sim.run_until("node 2 had the demotion", |sim| sim.log(N2, RANGE).last_index() == demotion);
    let is_acknowledgement = |sent: &&Packet| sent.from == N2 && sent.message.index == demotion;
    let acknowledgement = sim.network.sent.iter().find(is_acknowledgement).cloned().unwrap();

    let term = sim.log(N2, RANGE).record.term;
    sim.begin_put(N1, RANGE, "key", "makes node 1's log the longer");
    sim.run_for(seconds(1) / 10);
    sim.inject(acknowledgement);
    sim.run_until("node 1 had lost its vote", |sim| sim.descriptor(RANGE).voters().count() == 1);
    // The order to stand for election overtakes the commit, and node 2's call for votes is lost.
    let header =
        RaftMessage { range: RANGE.0, from_replica: 1, to_replica: 2, term, ..RaftMessage::default() };
    let message = RaftMessage { kind: MessageKind::TimeoutNow.into(), ..header };
    sim.inject(Packet { from: N1, to: N2, message });
    sim.run_for(seconds(1));
    assert_eq!([N1, N2].map(|node| sim.log(node, RANGE).record.term), [term, term + 1]);

    sim.heal();
    assert_eq!(sim.leader(RANGE), N2);
}

#[test]
fn a_sole_voter_claims_no_term_that_a_crash_could_make_it_forget() {
    let mut sim = Sim::new(Config::default());
    [N2, N3].into_iter().for_each(|node| sim.remove_voter(RANGE, node));
    sim.restart(N1);
    sim.node_mut(N1).holds.log_writes = true;
    sim.run_for(seconds(1));
    let standing = sim.standing(N1, RANGE).unwrap();
    assert!(standing.term > sim.log(N1, RANGE).record.term);
    assert_eq!((standing.leading, standing.leader), (false, None));
    sim.node_mut(N1).holds.log_writes = false;
    sim.put("key", "value");
}

#[test]
fn a_learner_that_hears_late_of_its_promotion_stands_at_a_time_that_the_seed_decides() {
    let stands_at = |_| {
        let mut sim = Sim::new(Config::default());
        sim.change(RANGE, Step::AddLearnerOnNode(N4.0));
        sim.settle();
        let (term, index) = (sim.log(N1, RANGE).record.term, sim.log(N1, RANGE).last_index() + 1);
        sim.network.drops = Some(Box::new(move |packet| packet.to == N4 && packet.message.commit >= index));
        sim.change(RANGE, Step::Promote(4));
        sim.isolate(N4);
        sim.run_for(seconds(13) / 10);
        // A call for votes tells what is committed, even one that is refused for its short log.
        let header = RaftMessage { range: RANGE.0, from_replica: 2, to_replica: 4, ..RaftMessage::default() };
        let kind = MessageKind::PreVote.into();
        let message = RaftMessage { kind, term: term + 1, commit: index, commit_term: term, ..header };
        sim.inject(Packet { from: N2, to: N4, message });
        let stands = |sent: &Packet| sent.from == N4 && sent.message.kind == kind;
        sim.run_until("node 4 stood for election", |sim| sim.network.sent.iter().any(stands));
        sim.now
    };
    assert_eq!((0..20).map(stands_at).collect::<BTreeSet<_>>().len(), 1);
}
