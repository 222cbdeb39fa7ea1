//! The list of nodes in the cluster record.

use flotilla_proto::storage::{ClusterRecord, Membership, NodeRecord};

pub const MAX_NODES: usize = 10_000;
pub const MAX_TEXT_BYTES: usize = 255;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Registration {
    #[error(
        "a node's addresses must be host:port, and they and its zone at most {MAX_TEXT_BYTES} printable bytes"
    )]
    Malformed,
    #[error("the cluster has had {MAX_NODES} nodes, the most that it can record")]
    Full,
    #[error("node {0} has been decommissioned; empty its folder to join it as a new node")]
    Decommissioned(u64),
}

pub fn founding_record(cluster: u64, founder: NodeRecord) -> Result<ClusterRecord, Registration> {
    let mut record =
        ClusterRecord { cluster, revision: 1, next_node: 1, forming: true, ..ClusterRecord::default() };
    register(&mut record, founder)?;
    Ok(record)
}

/// Lists a node, or updates its entry. A node is known by its token and not by its address, so one
/// that has lost its folder comes back as a stranger and never votes as its former self.
pub fn register(record: &mut ClusterRecord, node: NodeRecord) -> Result<(), Registration> {
    check_node(&node)?;
    if let Some(known) = record.nodes.iter_mut().find(|known| known.token == node.token) {
        let moved = known.moved || known.address != node.address;
        *known = NodeRecord { id: known.id, membership: known.membership, lost: known.lost, moved, ..node };
    } else if record.nodes.len() < MAX_NODES {
        record.nodes.push(NodeRecord {
            id: record.next_node,
            membership: Membership::Active.into(),
            lost: false,
            moved: false,
            ..node
        });
        record.next_node += 1;
    } else {
        return Err(Registration::Full);
    }
    Ok(())
}

pub fn set_membership(
    record: &mut ClusterRecord,
    node: u64,
    membership: Membership,
) -> Result<(), Registration> {
    for known in record.nodes.iter_mut().filter(|known| known.id == node) {
        if known.membership() == Membership::Decommissioned && membership == Membership::Active {
            return Err(Registration::Decommissioned(node));
        }
        known.set_membership(if known.membership() == Membership::Decommissioned {
            known.membership()
        } else {
            membership
        });
    }
    Ok(())
}

pub fn declare_lost(record: &mut ClusterRecord, node: u64) {
    for known in record.nodes.iter_mut().filter(|known| known.id == node) {
        known.set_membership(Membership::Decommissioned);
        known.lost = true;
    }
}

pub fn check_node(node: &NodeRecord) -> Result<(), Registration> {
    let is_usable = is_text(&node.zone) && is_address(&node.address) && is_address(&node.raw_address);
    if is_usable { Ok(()) } else { Err(Registration::Malformed) }
}

/// Whether a cluster could have given it out.
pub fn is_node_id(id: u64) -> bool {
    (1..=MAX_NODES as u64).contains(&id)
}

pub fn is_address(address: &str) -> bool {
    is_text(address) && address.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok())
}

pub fn is_text(text: &str) -> bool {
    text.len() <= MAX_TEXT_BYTES && !text.contains(char::is_control)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node(token: u64, address: &str) -> NodeRecord {
        NodeRecord { token, address: address.into(), raw_address: "raw:1".into(), ..NodeRecord::default() }
    }

    #[test]
    fn a_node_is_known_by_its_token() {
        let mut record = founding_record(5, node(100, "a:1")).unwrap();
        for joiner in [node(200, "b:1"), node(200, "moved:1"), node(200, "moved:1"), node(300, "a:1")] {
            register(&mut record, joiner).unwrap();
        }
        let listed = record.nodes.iter().map(|node| (node.id, node.address.as_str(), node.moved));
        assert_eq!(Vec::from_iter(listed), [(1, "a:1", false), (2, "moved:1", true), (3, "a:1", false)]);
    }

    #[test]
    fn an_unusable_address_is_refused() {
        for address in ["", "host", "host:99999", "evil\x1b[2J:1"] {
            assert_eq!(founding_record(5, node(1, address)), Err(Registration::Malformed), "{address:?}");
        }
    }
}
