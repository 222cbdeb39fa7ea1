//! Looks into a cluster from outside, without disturbing it.

use std::sync::Arc;

use flotilla_proto::{Descriptor, NodeId, RangeId, RangeState};
use flotilla_raftstore::{Permit, Standing, Stats};

use super::{Keys, NODES, RangeLog, Sim};

impl Sim {
    pub fn is_up(&self, node: NodeId) -> bool {
        self.node(node).process.is_some()
    }

    pub fn standing(&self, node: NodeId, range: RangeId) -> Option<Standing> {
        Some(self.node(node).gate(range)?.standing())
    }

    /// Asking counts as a use of the lease.
    pub fn lease_permit(&self, node: NodeId, range: RangeId) -> Option<Permit> {
        self.node(node).gate(range)?.lease_permit(self.node(node).clock.read(self.now))
    }

    #[track_caller]
    pub fn stats(&self, node: NodeId) -> Stats {
        self.node(node).process.as_ref().expect("the node is up").store.stats()
    }

    /// The leader of the newest term that any running node knows.
    pub fn current_leader(&self, range: RangeId) -> Option<NodeId> {
        let standings = NODES.into_iter().filter_map(|node| Some((self.standing(node, range)?, node)));
        let (standing, node) = standings.max_by_key(|(standing, _)| (standing.term, standing.leading))?;
        standing.leading.then_some(node)
    }

    pub fn log(&self, node: NodeId, range: RangeId) -> RangeLog {
        self.node(node).disk.logs.borrow().get(&range).cloned().unwrap_or_default()
    }

    pub fn state(&self, node: NodeId, range: RangeId) -> Option<RangeState> {
        self.node(node).disk.data.borrow().states.get(&range).cloned()
    }

    #[track_caller]
    pub fn keys(&self, node: NodeId, range: RangeId) -> Keys {
        let state = self.state(node, range).expect("the node holds the range");
        self.node(node).disk.data.borrow().keys_in(&state.descriptor.span)
    }

    /// Those that have not been merged away, in the order of their ids.
    pub fn ranges(&self) -> Vec<RangeId> {
        self.observer.borrow().ranges.live().map(|range| range.id).collect()
    }

    /// The newest that any node has written.
    #[track_caller]
    pub fn descriptor(&self, range: RangeId) -> Arc<Descriptor> {
        self.observer.borrow().ranges.newest(range).expect("the range has been born").clone()
    }

    /// Whether every member that is up serves the range, and has applied all of its leader's log.
    pub(crate) fn is_settled(&self, range: RangeId) -> bool {
        let agreed_state = || {
            let leader = self.current_leader(range)?;
            let last_index = self.node(leader).disk.logs.borrow().get(&range)?.last_index();
            let newest = (last_index, self.standing(leader, range)?.term);
            self.state(leader, range).filter(|state| (state.applied_index, state.applied_term) == newest)
        };
        agreed_state().is_some_and(|state| {
            let mut up =
                state.descriptor.members.iter().map(|member| member.node).filter(|node| self.is_up(*node));
            up.all(|node| {
                self.state(node, range).as_ref() == Some(&state) && self.standing(node, range).is_some()
            })
        })
    }

    /// Every replica, for the message of a failure.
    pub(crate) fn describe(&self) -> String {
        let mut lines = Vec::new();
        for node in NODES {
            for (range, log) in self.node(node).disk.logs.borrow().iter() {
                let (leads, last) = (self.standing(node, *range).map(|seen| seen.leading), log.last_index());
                let (record, state) = (log.record, self.state(node, *range));
                lines.push(format!(
                    "range {range} node {node}: leads {leads:?}, last {last}, {record:?}, {state:?}"
                ));
            }
        }
        lines.sort();
        lines.join("\n")
    }
}
