//! What is known of the other nodes: whether they are up, and what they last said of themselves.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use flotilla_placement::{Move, NodeState};
use flotilla_proto::NodeId;
use flotilla_proto::peer::{Ailments, Version};
use flotilla_proto::storage::{Membership, NodeRecord};

use super::{Cluster, SILENCE};

const MAX_CONTACTS: usize = 20_000;

#[derive(Default)]
pub(super) struct Contact {
    heard_at: Option<Instant>,
    /// When it was first found unreachable. Silence from before then cannot be vouched for.
    first_missed_at: Option<Instant>,
    is_connected: bool,
    /// Where the node last said it was. A node that has moved cannot always update the record
    /// first, because the system range may need its vote.
    address: Option<String>,
    condition: Condition,
    pub version: Option<Version>,
}

#[derive(Clone, Default, PartialEq)]
pub(crate) struct Condition {
    /// How many it has queued or is sending.
    pub snapshots: usize,
    pub is_draining: bool,
    pub is_nearly_full: bool,
    pub moves: Vec<Move>,
    pub ailments: Ailments,
}

impl Contact {
    fn is_up(&self) -> bool {
        self.is_connected && self.heard_at.is_some_and(|at| at.elapsed() < SILENCE)
    }
}

impl Cluster {
    /// The other nodes that this one knows of.
    pub fn others(&self) -> BTreeSet<NodeId> {
        let (record, contacts) = (self.record(), self.contacts.read());
        let listed = record.nodes.iter().map(|node| NodeId(node.id));
        listed.chain(contacts.keys().copied()).filter(|node| *node != self.me).collect()
    }

    pub fn address_of(&self, node: NodeId) -> Option<String> {
        let announced = self.contacts.read().get(&node).and_then(|contact| contact.address.clone());
        announced.or_else(|| Some(self.node(node)?.address))
    }

    pub(super) fn update_contact(&self, node: NodeId, update: impl FnOnce(&mut Contact)) {
        let mut contacts = self.contacts.write();
        if contacts.len() < MAX_CONTACTS || contacts.contains_key(&node) {
            update(contacts.entry(node).or_default());
        }
    }

    pub fn note_address(&self, node: NodeId, address: String) {
        self.update_contact(node, |contact| contact.address = Some(address));
        self.record.send_modify(|_| {});
    }

    pub fn is_up(&self, node: NodeId) -> bool {
        node == self.me || self.contacts.read().get(&node).is_some_and(Contact::is_up)
    }

    pub fn silence_of(&self, node: NodeId) -> Option<Duration> {
        Some(self.contacts.read().get(&node)?.heard_at?.elapsed())
    }

    pub fn hear(&self, node: NodeId, condition: Condition) {
        let mut contacts = self.contacts.write();
        let contact = contacts.entry(node).or_default();
        let is_news = !contact.is_up() || contact.condition.is_draining != condition.is_draining;
        (contact.heard_at, contact.is_connected, contact.condition) = (Some(Instant::now()), true, condition);
        drop(contacts);
        if is_news {
            self.changes.send_replace(());
        }
    }

    pub fn lose_contact(&self, node: NodeId) {
        let mut contacts = self.contacts.write();
        let contact = contacts.entry(node).or_default();
        (contact.is_connected, contact.condition) = (false, Condition::default());
        contact.first_missed_at.get_or_insert_with(Instant::now);
    }

    pub fn of_other<T>(&self, node: NodeId, read: impl FnOnce(&Condition) -> T) -> T {
        read(self.contacts.read().get(&node).map_or(&Condition::default(), |contact| &contact.condition))
    }

    pub(super) fn is_any_other(&self, holds: impl Fn(&Condition) -> bool) -> bool {
        self.contacts.read().values().any(|contact| holds(&contact.condition))
    }

    pub fn moves_of_others(&self) -> Vec<Move> {
        let contacts = self.contacts.read();
        contacts.values().flat_map(|contact| contact.condition.moves.iter().copied()).collect()
    }

    pub fn is_draining(&self, node: NodeId) -> bool {
        if node == self.me {
            self.is_asked_to_drain() || self.ailments_of(node, |own| own.is_full || !own.damage.is_empty())
        } else {
            self.of_other(node, |other| other.is_draining)
        }
    }

    pub fn is_asked_to_drain(&self) -> bool {
        self.draining.load(Ordering::Relaxed)
    }

    pub fn set_draining(&self, is_draining: bool) {
        if self.draining.swap(is_draining, Ordering::Relaxed) != is_draining {
            self.local.announce();
        }
    }

    /// Whether a later node has joined at this one's address and is up, as after a wiped disk.
    /// A member that has only moved there says nothing of this one's folder.
    pub fn is_replaced(&self, node: &NodeRecord) -> bool {
        let has_joined_here =
            |other: &NodeRecord| other.id > node.id && other.address == node.address && !other.moved;
        self.record().nodes.iter().any(|other| has_joined_here(other) && self.is_up(NodeId(other.id)))
    }

    pub fn node_state(&self, node: &NodeRecord) -> NodeState {
        let id = NodeId(node.id);
        let silent_since =
            || self.contacts.read().get(&id).and_then(|contact| contact.heard_at.or(contact.first_missed_at));
        let is_dead = || silent_since().is_some_and(|since| since.elapsed() >= self.settings().dead_after);
        match node.membership() {
            Membership::Decommissioned => NodeState::Decommissioned,
            _ if !self.is_up(id) && (is_dead() || self.is_replaced(node)) => NodeState::Dead,
            Membership::Decommissioning => NodeState::Decommissioning,
            Membership::Active if !self.is_up(id) => NodeState::Down,
            Membership::Active if self.is_draining(id) => NodeState::Draining,
            Membership::Active => NodeState::Up,
        }
    }
}
