//! Carries messages in their wire form, late, out of order, twice or not at all.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;
use flotilla_proto::NodeId;
use flotilla_proto::peer::RaftMessage;
use flotilla_raftstore::Time;

use super::Conditions;

#[derive(Clone, Debug, PartialEq)]
pub struct Packet {
    pub from: NodeId,
    pub to: NodeId,
    pub message: RaftMessage,
}

pub type Filter = Box<dyn Fn(&Packet) -> bool>;

#[derive(Default)]
pub struct Network {
    /// Every packet of a scenario, whether it arrived or not.
    pub sent: Vec<Packet>,
    /// One way: from the first node to the second.
    pub cut: BTreeSet<(NodeId, NodeId)>,
    pub drops: Option<Filter>,
    /// Links that keep their packets until a time, and then deliver them all.
    pub(crate) clogged: BTreeMap<(NodeId, NodeId), Time>,
    pub(crate) keeps_sent: bool,
    in_flight: BTreeMap<(Time, u64), Box<Packet>>,
    launched: u64,
}

impl Network {
    pub(crate) fn connects(&self, a: NodeId, b: NodeId) -> bool {
        !self.cut.contains(&(a, b)) && !self.cut.contains(&(b, a))
    }

    pub(super) fn send(&mut self, packet: Packet, now: Time, conditions: &Conditions, rng: &mut Rng) {
        self.sent.extend(self.keeps_sent.then(|| packet.clone()));
        let link = (packet.from, packet.to);
        let is_blocked = self.cut.contains(&link) || self.drops.as_ref().is_some_and(|drops| drops(&packet));
        if is_blocked || rng.f64() < conditions.loss_chance {
            return;
        }
        let departure = self.clogged.get(&link).map_or(now, |until| now.max(*until));
        if rng.f64() < conditions.repeat_chance {
            self.launch(packet.clone(), departure + Duration::from_millis(rng.u64(..5000)));
        }
        self.launch(packet, departure + conditions.latency.draw(rng));
    }

    fn launch(&mut self, packet: Packet, arrival: Time) {
        self.launched += 1;
        self.in_flight.insert((arrival, self.launched), packet.into());
    }

    pub(super) fn next_due(&self) -> Option<Time> {
        self.in_flight.first_key_value().map(|((arrival, _), _)| *arrival)
    }

    pub(super) fn next_arrival(&mut self, now: Time) -> Option<Packet> {
        self.in_flight.first_entry().filter(|entry| entry.key().0 <= now).map(|entry| *entry.remove())
    }
}
