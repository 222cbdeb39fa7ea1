//! Finds members at new addresses.
//!
//! A node that has moved tells the others when it calls them. Two that have both moved cannot call
//! each other, and only `--join` says where they might be.

use std::time::Duration;

use flotilla_placement::{is_address, is_node_id};
use flotilla_proto::NodeId;
use flotilla_proto::storage::{Membership, NodeRecord};

use crate::cluster::Cluster;
use crate::host::Host;
use crate::joining::identify_join_addresses;

const LOOK_EVERY: Duration = Duration::from_secs(1);

pub(crate) async fn keep_looking(host: &Host, cluster: &Cluster) -> ! {
    let is_missing = |node: &NodeRecord| {
        node.membership() != Membership::Decommissioned && !cluster.is_up(NodeId(node.id))
    };
    loop {
        tokio::time::sleep(LOOK_EVERY).await;
        if !cluster.record().nodes.iter().any(is_missing) {
            continue;
        }
        for found in identify_join_addresses(host).await.into_iter().filter_map(|(_, answer)| answer.ok()) {
            let id = NodeId(found.node_id);
            if found.cluster_id == cluster.id
                && is_node_id(id.0)
                // It may have joined while this node was away.
                && cluster.node(id).as_ref().is_none_or(is_missing)
                && is_address(&found.address)
                && cluster.address_of(id).as_ref() != Some(&found.address)
            {
                tracing::info!(node = id.0, address = found.address, "found at a new address");
                cluster.note_address(id, found.address);
            }
        }
    }
}
