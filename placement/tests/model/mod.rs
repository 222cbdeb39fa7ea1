//! A cluster in which every planned move is done by the next round.

use flotilla_placement::{Action, Move, NodeState, NodeView, RangeView, View, plan};
use flotilla_proto::{NodeId, RangeId};

pub const MIB: u64 = 1 << 20;

pub struct Model {
    pub view: View,
    pub copies: u64,
    pub copied_bytes: u64,
}

impl Model {
    /// Nodes go round the zones, and ranges round the nodes, with sizes of 64 to 256 MiB.
    pub fn new(nodes: u64, zones: u64, ranges: u64, seed: u64) -> Self {
        let mut model = Self { view: View::default(), copies: 0, copied_bytes: 0 };
        model.add_nodes(nodes, zones);
        let mut rng = fastrand::Rng::with_seed(seed);
        for id in 0..ranges {
            let mut voters = smallvec::smallvec![NodeId(1 + id % nodes)];
            while voters.len() < 3 {
                let node = NodeId(rng.u64(1..=nodes));
                let clashes =
                    |voter: &NodeId| *voter == node || (zones >= 3 && voter.0 % zones == node.0 % zones);
                if !<[NodeId]>::iter(&voters).any(clashes) {
                    voters.push(node);
                }
            }
            let (leader, bytes) = (Some(NodeId(1 + id % nodes)), rng.u64(64 * MIB..256 * MIB));
            let range = RangeView {
                id: RangeId(id),
                bytes,
                voters,
                learner: None,
                leader,
                is_settled: true,
                is_quiet: false,
                may_join_previous: false,
            };
            model.view.ranges.push(range);
        }
        model
    }

    pub fn add_nodes(&mut self, count: u64, zones: u64) {
        let ids = (self.view.nodes.len() as u64 + 1..).take(count as usize);
        self.view.nodes.extend(ids.map(|id| NodeView {
            id: NodeId(id),
            zone: (id % zones).to_string(),
            state: NodeState::Up,
            has_room: true,
        }));
    }

    /// Ranges that a node led elect another voter.
    pub fn set_states(&mut self, state: NodeState, is_chosen: impl Fn(&NodeView) -> bool) {
        self.view.nodes.iter_mut().filter(|node| is_chosen(node)).for_each(|node| node.state = state);
        let is_up = |node: &NodeId| self.view.nodes[node.0 as usize - 1].state == NodeState::Up;
        for range in
            self.view.ranges.iter_mut().filter(|range| !range.leader.is_some_and(|leader| is_up(&leader)))
        {
            range.leader = range.voters.iter().copied().find(is_up);
        }
    }

    pub fn apply(&mut self, moves: &[Move]) {
        for done in moves {
            let range = &mut self.view.ranges[done.range.0 as usize];
            let (from, to) = match done.action {
                Action::Add(to) => (None, Some(to)),
                Action::Remove(from) => (Some(from), None),
                Action::Replace { from, to } => (Some(from), Some(to)),
                Action::Lead { to, .. } => {
                    range.leader = Some(to);
                    continue;
                }
                Action::Merge { .. } => panic!("the model does not merge"),
            };
            assert!(to.is_none_or(|to| !range.voters.contains(&to)), "{done:?} doubles a voter");
            range.voters.retain(|voter| Some(*voter) != from);
            range.leader =
                range.leader.filter(|leader| Some(*leader) != from).or(range.voters.first().copied());
            range.voters.extend(to);
            range.learner = range.learner.filter(|learner| ![from, to].contains(&Some(*learner)));
            self.copies += u64::from(to.is_some());
            self.copied_bytes += to.map_or(0, |_| range.bytes);
        }
    }

    /// Plans and moves until nothing is left to do. Returns the number of rounds.
    pub fn settle(&mut self) -> usize {
        (self.copies, self.copied_bytes) = (0, 0);
        let is_done = |_: &usize| {
            let moves = plan(&self.view, &[]);
            self.apply(&moves);
            moves.is_empty()
        };
        (0..10_000).find(is_done).expect("the planner settles")
    }

    /// Replicas, bytes and leaders of each node.
    pub fn shares(&self) -> Vec<[u64; 3]> {
        let mut shares = vec![[0; 3]; self.view.nodes.len()];
        for range in &self.view.ranges {
            for voter in &range.voters {
                let share = &mut shares[voter.0 as usize - 1];
                *share = [
                    share[0] + 1,
                    share[1] + range.bytes,
                    share[2] + u64::from(range.leader == Some(*voter)),
                ];
            }
        }
        shares
    }

    /// How far the worst of the nodes that are up is from their mean, as a share of it.
    pub fn unevenness(&self) -> [f64; 3] {
        let shares =
            self.shares().into_iter().zip(&self.view.nodes).filter(|(_, node)| node.state == NodeState::Up);
        let shares: Vec<_> = shares.map(|(share, _)| share.map(|figure| figure as f64)).collect();
        [0, 1, 2].map(|figure| {
            let mean = shares.iter().map(|share| share[figure]).sum::<f64>() / shares.len() as f64;
            shares.iter().map(|share| (share[figure] - mean).abs() / mean).fold(0.0, f64::max)
        })
    }

    /// The bytes that must be copied for every node that is up to reach the mean.
    pub fn least_bytes_to_copy(&self) -> u64 {
        let shares = self.shares();
        let up = || {
            shares
                .iter()
                .zip(&self.view.nodes)
                .filter(|(_, node)| node.state == NodeState::Up)
                .map(|(share, _)| share[1])
        };
        let mean = shares.iter().map(|share| share[1]).sum::<u64>() / up().count() as u64;
        up().map(|bytes| mean.saturating_sub(bytes)).sum()
    }

    /// The fewest zones that any range's voters are in.
    pub fn least_spread(&self) -> usize {
        let zones_of = |range: &RangeView| {
            let zones = range.voters.iter().map(|voter| &self.view.nodes[voter.0 as usize - 1].zone);
            zones.collect::<std::collections::BTreeSet<_>>().len()
        };
        self.view.ranges.iter().map(zones_of).min().unwrap()
    }
}
