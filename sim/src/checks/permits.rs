//! No read permit outlives its replica's data. A request that stalls for just that long is too rare to wait for.

use std::collections::BTreeMap;

use flotilla_proto::{NodeId, RangeId};
use flotilla_raftstore::Permit;

use crate::Sim;

/// The newest of each replica, with the life of the process that gave it.
#[derive(Default)]
pub(crate) struct Permits(BTreeMap<(NodeId, RangeId), (Option<u64>, Permit)>);

impl Permits {
    /// Checks those that were kept before, on every node.
    pub fn keep(&mut self, sim: &Sim, node: NodeId, permit: Permit) {
        self.0.retain(|(node, _), (life, permit)| sim.node(*node).life() == *life && permit.still_holds());
        for (node, range) in self.0.keys() {
            let has_data = sim.node(*node).disk.data.borrow().states.contains_key(range);
            assert!(has_data, "on node {node}, a permit for range {range} outlives its data");
        }
        self.0.insert((node, permit.descriptor().id), (sim.node(node).life(), permit));
    }
}
