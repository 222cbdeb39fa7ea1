//! A leader must never answer a read once another could have taken a write.

use flotilla_proto::peer::{MessageKind, RaftMessage};
use flotilla_raftstore::{Config, Refusal};
use flotilla_sim::*;

fn leased() -> Sim {
    let mut sim = Sim::new(Config::default());
    sim.put("key", "old");
    sim.run_for(seconds(1) / 2);
    let read = sim.begin_read(N1, RANGE);
    assert!(sim.wait(read).unwrap().is_ok());
    assert!(sim.lease_permit(N1, RANGE).is_some());
    sim
}

#[test]
fn a_lease_in_use_is_renewed_and_an_idle_one_lapses() {
    let mut sim = leased();
    for _ in 0..3000 {
        sim.step();
        assert!(sim.lease_permit(N1, RANGE).is_some());
    }
    sim.run_for(seconds(2));
    assert!(sim.lease_permit(N1, RANGE).is_none());
}

#[test]
fn a_paused_leader_does_not_answer_from_the_past() {
    let mut sim = leased();
    let old_replies: Vec<_> = sim
        .network
        .sent
        .iter()
        .filter(|sent| sent.message.kind() == MessageKind::HeartbeatReply)
        .cloned()
        .collect();
    sim.node_mut(N1).holds.everything = true;
    sim.isolate(N1);
    sim.run_until("another node led", |sim| sim.current_leader(RANGE).is_some_and(|leader| leader != N1));
    sim.put("key", "new");

    assert!(sim.lease_permit(N1, RANGE).is_none());
    let read = sim.begin_read(N1, RANGE);
    sim.node_mut(N1).holds.everything = false;
    sim.step();
    old_replies.into_iter().filter(|reply| reply.to == N1).for_each(|reply| sim.inject(reply));
    assert!(matches!(sim.wait(read), Some(Err(Refusal::NotLeader(_)))));
}

#[test]
fn a_restarted_follower_helps_elect_nobody_while_the_lease_that_it_backed_lasts() {
    let mut sim = leased();
    sim.cut_link(N1, N2);
    sim.run_for(seconds(3));
    let canvass = sim
        .network
        .sent
        .iter()
        .rfind(|sent| sent.to == N3 && sent.message.kind() == MessageKind::PreVote)
        .cloned()
        .unwrap();
    let read = sim.begin_read(N1, RANGE);
    sim.wait(read);
    sim.isolate(N1);
    sim.restart(N3);

    let restarted_at = sim.network.sent.len();
    assert!(sim.lease_permit(N1, RANGE).is_some());
    while sim.lease_permit(N1, RANGE).is_some() {
        sim.inject(canvass.clone());
        sim.step();
    }
    assert!(
        sim.network.sent[restarted_at..].iter().all(|sent| sent.from != N3),
        "node 3 answered inside the lease"
    );
    sim.run_until("another node led", |sim| sim.current_leader(RANGE).is_some_and(|leader| leader != N1));
}

#[test]
fn a_transfer_ends_the_lease_until_its_late_order_can_do_no_harm() {
    let mut sim = leased();
    let term = sim.standing(N1, RANGE).unwrap().term;
    sim.network.drops = Some(Box::new(|packet| packet.message.kind() == MessageKind::TimeoutNow));
    let transfer = sim.begin_transfer(N1, RANGE, N2);
    assert_eq!(sim.wait(transfer), Some(Ok(())));
    while sim.standing(N1, RANGE).unwrap().term == term {
        assert!(sim.lease_permit(N1, RANGE).is_none());
        sim.begin_read(N1, RANGE);
        sim.step();
    }
    sim.put("key", "new");
    let late_order = sim
        .network
        .sent
        .iter()
        .rfind(|sent| sent.message.kind() == MessageKind::TimeoutNow)
        .cloned()
        .unwrap();
    sim.inject(late_order);
    sim.run_for(seconds(1));
    let read = sim.begin_read(N1, RANGE);
    assert!(sim.wait(read).unwrap().is_ok() && sim.lease_permit(N1, RANGE).is_some());
}

#[test]
fn the_lease_stops_before_a_follower_can_learn_of_a_split() {
    let mut sim = leased();
    let permit = sim.lease_permit(N1, RANGE).unwrap();
    // The followers commit the split between them, while the leader cannot apply it.
    sim.node_mut(N1).holds.log_writes = true;
    let (right, split) = sim.begin_split(N1, RANGE, "a");
    sim.step();
    while sim.state(N2, right).is_none() {
        assert!(sim.lease_permit(N1, RANGE).is_none());
        sim.begin_read(N1, RANGE);
        sim.step();
    }
    let read = sim.begin_read(N1, RANGE);
    sim.put("key", "new");
    assert!(sim.lease_permit(N1, RANGE).is_none() && read.peek().is_none());

    sim.node_mut(N1).holds.log_writes = false;
    assert_eq!(sim.wait(split), Some(Ok(())));
    assert!(!permit.still_holds());
    assert!(!sim.wait(read).unwrap().unwrap().descriptor().span.contains(&key("key")));
}

#[test]
fn a_new_leader_reads_only_once_its_data_shows_its_predecessors_writes() {
    let mut sim = leased();
    sim.node_mut(N2).holds.data_writes = true;
    sim.put("key", "new");
    sim.make_leader(RANGE, N2);
    let read = sim.begin_read(N2, RANGE);
    sim.run_for(seconds(1));
    assert!(read.peek().is_none() && sim.lease_permit(N2, RANGE).is_none());
    sim.node_mut(N2).holds.data_writes = false;
    assert!(sim.wait(read).unwrap().is_ok());
    assert_eq!(sim.stored(N2, "key").as_deref(), Some("new"));
}

#[test]
fn a_stray_reply_from_a_later_term_does_not_lift_the_embargo() {
    let mut sim = leased();
    sim.isolate(N3);
    let (term, index) = (sim.standing(N1, RANGE).unwrap().term, sim.log(N1, RANGE).last_index());
    let header = RaftMessage {
        range: RANGE.0,
        from_replica: 2,
        to_replica: 3,
        term: term + 1,
        ..RaftMessage::default()
    };
    let rejection = RaftMessage { kind: MessageKind::PreVoteReply.into(), reject: true, ..header.clone() };
    let canvass = RaftMessage { kind: MessageKind::Vote.into(), index, log_term: term, ..header };
    [rejection, canvass].into_iter().for_each(|message| sim.inject(Packet { from: N2, to: N3, message }));
    sim.run_for(seconds(1) / 10);
    assert!(sim.lease_permit(N1, RANGE).is_some());
    let record = sim.log(N3, RANGE).record;
    assert_eq!((record.term, record.vote), (term + 1, 0));
}
