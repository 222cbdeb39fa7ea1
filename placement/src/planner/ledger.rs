//! What each node will hold once the moves under way, and those just planned, are done.

use flotilla_proto::{NodeId, RangeId};

use rustc_hash::{FxHashMap as HashMap, FxHashSet as HashSet};

use super::{Action, Move, NodeState, RangeView, View, Why};

/// Copies to one node at a time. Repair has as many again, so it never waits for rebalancing.
const COPIES_PER_NODE: u32 = 4;
/// Below this mean size, ranges count alike. The sizes of nearly empty ones are mostly noise.
const LEAST_UNIT_BYTES: f64 = (1 << 20) as f64;

/// A node's position in the view.
pub(super) type Slot = usize;

pub(super) struct Ledger<'a> {
    pub view: &'a View,
    pub accounts: Vec<Account>,
    pub zones: usize,
    /// The mean size of a range, in which an account's `weight` is counted.
    unit_bytes: f64,
    slots: HashMap<NodeId, Slot>,
    taken: HashSet<RangeId>,
    pub copies_under_way: usize,
    pub merges: usize,
    pub removals: usize,
    planned: Vec<Move>,
}

#[derive(Clone, Debug)]
pub(super) struct Account {
    pub id: NodeId,
    pub zone: usize,
    pub state: NodeState,
    /// Whether it may be given replicas.
    pub accepts: bool,
    pub replicas: f64,
    pub weight: f64,
    pub leaders: i64,
    /// Copies on their way to it: for other reasons, and for repair.
    incoming: [u32; 2],
    pub outgoing: u32,
    pub handovers: u32,
}

impl Account {
    /// Replica count and bytes in one figure, to which an average replica adds two.
    pub fn load(&self) -> f64 {
        self.replicas + self.weight
    }

    pub fn has_free_lane(&self, why: Why) -> bool {
        self.incoming[usize::from(why.is_repair())] < COPIES_PER_NODE
    }
}

impl<'a> Ledger<'a> {
    pub fn new(view: &'a View, under_way: &[Move]) -> Self {
        let mut zones = HashMap::default();
        let account = |node: &'a super::NodeView| {
            let (next_zone, state) = (zones.len(), node.state);
            let (zone, accepts) =
                (*zones.entry(&node.zone).or_insert(next_zone), state == NodeState::Up && node.has_room);
            Account {
                id: node.id,
                zone,
                state,
                accepts,
                replicas: 0.0,
                weight: 0.0,
                leaders: 0,
                incoming: [0; 2],
                outgoing: 0,
                handovers: 0,
            }
        };
        let accounts = view.nodes.iter().map(account).collect();
        let total_bytes: f64 = view.ranges.iter().map(|range| range.bytes as f64).sum();
        let mut ledger = Self {
            view,
            accounts,
            zones: zones.len(),
            unit_bytes: (total_bytes / view.ranges.len() as f64).max(LEAST_UNIT_BYTES),
            slots: view.nodes.iter().enumerate().map(|(slot, node)| (node.id, slot)).collect(),
            taken: HashSet::default(),
            copies_under_way: 0,
            merges: 0,
            removals: 0,
            planned: Vec::new(),
        };
        let under_way: HashMap<_, _> = under_way.iter().map(|going| (going.range, going)).collect();
        for range in &view.ranges {
            range.voters.iter().for_each(|voter| ledger.credit(*voter, range, 1.0));
            range.leader.into_iter().for_each(|leader| ledger.change(leader, |account| account.leaders += 1));
            under_way.get(&range.id).into_iter().for_each(|going| ledger.enter(range, going));
        }
        ledger.copies_under_way = under_way
            .values()
            .filter(|going| matches!(going.action, Action::Add(_) | Action::Replace { .. }))
            .count();
        ledger
    }

    pub fn account(&self, node: NodeId) -> Option<&Account> {
        self.slot(node).map(|slot| &self.accounts[slot])
    }

    pub fn slot(&self, node: NodeId) -> Option<Slot> {
        self.slots.get(&node).copied()
    }

    /// A node that the view does not list has only just joined.
    pub fn state(&self, node: NodeId) -> NodeState {
        self.account(node).map_or(NodeState::Down, |account| account.state)
    }

    pub fn weight(&self, range: &RangeView) -> f64 {
        range.bytes as f64 / self.unit_bytes
    }

    pub fn is_free(&self, range: &RangeView) -> bool {
        range.leader.is_some() && !self.taken.contains(&range.id)
    }

    /// Whether a range is sound and calm enough to be moved by choice.
    pub fn is_at_ease(&self, range: &RangeView) -> bool {
        let is_whole = || range.voters.iter().all(|voter| self.state(*voter) == NodeState::Up);
        range.is_settled && range.learner.is_none() && self.is_free(range) && is_whole()
    }

    /// How many of the range's voters, other than `apart_from`, are in a zone.
    pub fn voters_in_zone(&self, range: &RangeView, zone: usize, apart_from: Option<NodeId>) -> usize {
        let staying = range
            .voters
            .iter()
            .filter(|voter| Some(**voter) != apart_from)
            .filter_map(|voter| self.account(*voter));
        staying.filter(|account| account.zone == zone && account.state.keeps_replicas()).count()
    }

    pub fn plan(&mut self, range: &RangeView, action: Action, why: Why) {
        let planned = Move { range: range.id, action, why };
        self.enter(range, &planned);
        self.planned.push(planned);
    }

    pub fn planned(&self) -> usize {
        self.planned.len()
    }

    pub fn into_moves(self) -> Vec<Move> {
        self.planned
    }

    /// Books whatever part of a move the range does not show yet.
    fn enter(&mut self, range: &RangeView, going: &Move) {
        self.taken.insert(range.id);
        let (from, to) = match going.action {
            Action::Add(to) => (None, Some(to)),
            Action::Replace { from, to } => (Some(from), Some(to)),
            Action::Remove(from) => {
                self.removals += 1;
                (Some(from), None)
            }
            Action::Lead { from, to } => {
                self.change(from, |account| account.handovers += 1);
                range
                    .leader
                    .into_iter()
                    .for_each(|leader| self.change(leader, |account| account.leaders -= 1));
                return self.change(to, |account| account.leaders += 1);
            }
            Action::Merge { right } => {
                self.taken.insert(right);
                return self.merges += 1;
            }
        };
        if let Some(from) = from.filter(|from| range.voters.contains(from)) {
            self.credit(from, range, -1.0);
            self.change(from, |account| account.outgoing += 1);
        }
        if let Some(to) = to {
            self.credit(to, range, if range.voters.contains(&to) { 0.0 } else { 1.0 });
            self.change(to, |account| account.incoming[usize::from(going.why.is_repair())] += 1);
        }
    }

    fn credit(&mut self, node: NodeId, range: &RangeView, replicas: f64) {
        let weight = replicas * self.weight(range);
        self.change(node, |account| {
            (account.replicas, account.weight) = (account.replicas + replicas, account.weight + weight)
        });
    }

    fn change(&mut self, node: NodeId, change: impl FnOnce(&mut Account)) {
        self.slot(node).into_iter().zip([change]).for_each(|(slot, change)| change(&mut self.accounts[slot]));
    }
}
