//! Carries messages in their wire form, late, out of order, twice or not at all.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use flotilla_proto::NodeId;
use flotilla_proto::peer::RaftMessage;
use flotilla_raftstore::{Envelope, Time};

#[derive(Clone, Debug, PartialEq)]
pub struct Packet {
    pub from: NodeId,
    pub to: NodeId,
    pub message: RaftMessage,
}

pub type Filter = Box<dyn Fn(&Packet) -> bool>;

#[derive(Default)]
pub struct Network {
    in_flight: BTreeMap<(Time, usize), Packet>,
    /// Every packet ever sent, whether it arrived or not.
    pub sent: Vec<Packet>,
    /// One way: from the first node to the second.
    pub cut: BTreeSet<(NodeId, NodeId)>,
    pub drops: Option<Filter>,
    /// The chance, in percent, that a packet is lost; and that it is repeated much later.
    pub unreliability: u32,
}

impl Network {
    pub fn connects(&self, a: NodeId, b: NodeId) -> bool {
        !self.cut.contains(&(a, b)) && !self.cut.contains(&(b, a))
    }

    pub fn send(&mut self, envelope: Envelope, now: Time, rng: &mut fastrand::Rng) {
        let packet = Packet { from: envelope.from.node, to: envelope.to.node, message: envelope.into_wire() };
        self.sent.push(packet.clone());
        let is_blocked = self.cut.contains(&(packet.from, packet.to))
            || self.drops.as_ref().is_some_and(|drops| drops(&packet));
        if is_blocked || rng.u32(..100) < self.unreliability {
            return;
        }
        if rng.u32(..100) < self.unreliability {
            self.in_flight
                .insert((now + Duration::from_millis(rng.u64(10..3000)), self.sent.len()), packet.clone());
        }
        let latency = if self.unreliability == 0 { 1 } else { rng.u64(1..10) };
        self.in_flight.insert((now + Duration::from_millis(latency), self.sent.len()), packet);
    }

    pub fn next_arrival(&mut self, now: Time) -> Option<Packet> {
        self.in_flight.first_entry().filter(|entry| entry.key().0 <= now).map(|entry| entry.remove())
    }
}
