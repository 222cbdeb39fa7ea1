//! No message from a peer may panic a node.

use flotilla_proto::peer::{LogEntry, MessageKind, RaftMessage};
use flotilla_proto::storage::member_change::Step;
use flotilla_raftstore::{Config, Envelope, Input};
use flotilla_sim::*;

#[test]
fn malformed_messages_are_refused_by_name() {
    let header = RaftMessage { range: 2, from_replica: 1, to_replica: 2, term: 5, ..RaftMessage::default() };
    let append = RaftMessage { kind: MessageKind::Append.into(), index: 7, log_term: 4, ..header };
    assert!(Envelope::from_wire(append.clone(), N1, N2).is_ok());
    let entry = |term, command: &'static [u8]| vec![LogEntry { term, command: command.into() }];
    let cases = [
        (RaftMessage { kind: 99, ..append.clone() }, "no known kind"),
        (RaftMessage { range: 0, ..append.clone() }, "impossible range"),
        (RaftMessage { from_replica: 2, ..append.clone() }, "impossible range or replica"),
        (RaftMessage { term: 0, ..append.clone() }, "impossible term"),
        (RaftMessage { index: u64::MAX, ..append.clone() }, "impossible term or index"),
        (RaftMessage { log_term: 0, ..append.clone() }, "follow nothing"),
        (RaftMessage { entries: entry(6, b""), ..append.clone() }, "out of order"),
        (RaftMessage { entries: entry(5, b"\xff\xff"), ..append.clone() }, "does not decode"),
        (RaftMessage { entries: entry(5, b"\x08\x01"), ..append }, "no known kind"),
    ];
    for (message, cause) in cases {
        let error = Envelope::from_wire(message, N1, N2).unwrap_err();
        assert!(error.to_string().contains(cause), "{error} should mention {cause:?}");
    }
}

/// A peer that lies can break agreement, so the nodes are kept apart and only their survival is checked.
#[test]
fn well_formed_nonsense_panics_no_replica() {
    for seed in 0..150 {
        let mut sim = Sim::new(Config { seed, ..short_logs() });
        sim.fill("k", 25);
        sim.hold_snapshots = true;
        sim.change(RANGE, Step::AddLearnerOnNode(N4.0));
        sim.run_for(seconds(seed % 3));
        sim.stop_checking();
        NODES.into_iter().for_each(|node| sim.isolate(node));
        let victim = [N1, N2, N4][seed as usize / 3 % 3];
        NODES.into_iter().filter(|node| *node != victim).for_each(|node| sim.crash(node));
        let (real, mut delivered) = (sim.network.sent.clone(), 0);
        for _ in 0..1500 {
            let mut message = real[sim.rng.usize(..real.len())].message.clone();
            let log = sim.log(victim, RANGE);
            (message.to_replica, message.from_replica) = (victim.0, sim.rng.u64(1..6));
            message.term = (log.record.term + sim.rng.u64(..20) / 19).max(1);
            if sim.rng.bool() {
                message.kind = [1, 2, 3, 4, 5, 6, 7, 8, 9, 11, 12][sim.rng.usize(..11)];
            }
            message.reject ^= sim.rng.u32(..4) == 0;
            for field in [&mut message.index, &mut message.commit, &mut message.reject_hint] {
                *field = [*field, *field, 0, sim.rng.u64(..log.last_index() + 3), log.last_index()]
                    [sim.rng.usize(..5)];
            }
            for field in [&mut message.log_term, &mut message.commit_term] {
                *field = [*field, sim.rng.u64(..=message.term)][sim.rng.usize(..2)];
            }
            message
                .entries
                .iter_mut()
                .for_each(|entry| entry.term = [entry.term, message.term][sim.rng.usize(..2)]);
            if let Ok(envelope) = Envelope::from_wire(message, N5, victim) {
                sim.submit(victim, Input::Message(envelope));
                delivered += 1;
            }
            (0..[0, 0, 1, 1, 5, 1200][sim.rng.usize(..500).saturating_sub(494).max(sim.rng.usize(..5))])
                .for_each(|_| sim.step());
        }
        sim.restart(victim);
        sim.run_for(seconds(1));
        assert!(delivered > 500 && sim.is_up(victim));
    }
}

#[test]
fn messages_for_unknown_ranges_make_a_bounded_number_of_replicas() {
    let mut sim = Sim::new(Config::default());
    sim.stop_checking();
    let (kind, sent_before) = (MessageKind::Heartbeat.into(), sim.network.sent.len());
    for range in 1000..6000 {
        let message =
            RaftMessage { range, from_replica: 1, to_replica: 2, term: 5, kind, ..RaftMessage::default() };
        sim.submit(N4, Input::Message(Envelope::from_wire(message, N5, N4).unwrap()));
    }
    sim.crash(N5);
    sim.run_for(Config::TICK);
    let replies = sim.network.sent[sent_before..].iter().filter(|sent| sent.message.range >= 1000);
    assert_eq!(replies.count(), 4096);
}
