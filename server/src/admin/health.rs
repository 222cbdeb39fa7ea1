//! How the cluster is doing, in figures and in words.

use std::collections::BTreeMap;

use flotilla_placement::{NodeState, NodeView};
use flotilla_proto::NodeId;
use flotilla_proto::admin::{ClusterStatus, NodeStatus};
use flotilla_proto::peer::Ailments;
use flotilla_proto::storage::NodeRecord;
use flotilla_proto::units::exact_duration;

use crate::backup::HALF_RESTORED;
use crate::disks::HOW_TO_REBUILD;
use crate::node::Node;
use crate::placement::describe;

const RANGES_NAMED: usize = 8;

/// "range 7", "ranges 7, 8 and 9", or "ranges 7, 8 and 40 more".
pub(super) fn name_ranges(ids: impl Iterator<Item = u64>, count: usize) -> String {
    let mut names: Vec<_> = ids.take(RANGES_NAMED).map(|id| id.to_string()).collect();
    if count > names.len() {
        names.push(format!("{} more", count - names.len()));
    }
    match names.split_last() {
        None => "no ranges".into(),
        Some((only, [])) => format!("range {only}"),
        Some((last, others)) => format!("ranges {} and {last}", others.join(", ")),
    }
}

pub(crate) fn status(node: &Node) -> ClusterStatus {
    let (cluster, record, settings) = (&node.cluster, node.cluster.record(), node.cluster.settings());
    let node_status = |record: &NodeRecord| NodeStatus {
        id: record.id,
        address: record.address.clone(),
        raw_address: record.raw_address.clone(),
        zone: record.zone.clone(),
        state: cluster.node_state(record).name().into(),
        disk: cluster.ailments_of(NodeId(record.id), disk_state).into(),
        version: cluster.version_of(NodeId(record.id)).unwrap_or_default().release,
        ..NodeStatus::default()
    };
    let mut nodes: BTreeMap<_, _> =
        record.nodes.iter().map(|record| (NodeId(record.id), node_status(record))).collect();
    let (views, moves) = (node.node_views(), node.moves_everywhere());
    let (entries, mut unled, mut short) = (cluster.copy_of_ranges(), Vec::new(), Vec::new());
    for range in &entries {
        let (descriptor, leader) = (&range.descriptor, cluster.live_leader(range));
        for member in &descriptor.members {
            nodes.entry(member.node).and_modify(|node| {
                (node.replicas, node.bytes) = (node.replicas + 1, node.bytes.saturating_add(range.bytes));
                node.leaders += u64::from(leader == Some(*member));
            });
        }
        let voters_up = descriptor.voters().filter(|voter| cluster.is_up(voter.node)).count();
        unled.extend((!cluster.is_available(range)).then_some(descriptor.id.0));
        short.extend((voters_up < settings.replicas as usize).then_some(descriptor.id.0));
    }
    // Keys that no known range covers belong to at least one range, none of whose replicas is in reach.
    let (ranges, unknown) = (entries.len(), cluster.directory().gaps());

    let is_restoring = cluster.is_restoring();
    let mut remarks = Vec::from_iter(is_restoring.then(|| format!("Clients are refused: {HALF_RESTORED}.")));
    if unknown > 0 {
        remarks.push("Some keys are unavailable: no replica of their ranges is in reach.".to_owned());
    }
    if !unled.is_empty() {
        remarks.push(format!(
            "No leader serves {}. Each needs a majority of its voters up.",
            name_ranges(unled.iter().copied(), unled.len())
        ));
    }
    if !short.is_empty() {
        let is_hopeless =
            (views.iter().filter(|view| view.state.keeps_replicas()).count() as u64) < settings.replicas;
        let advice = if is_hopeless { " There are too few nodes to mend that: add one." } else { "" };
        remarks.push(format!(
            "Fewer than {} voters are up in {}.{advice}",
            settings.replicas,
            name_ranges(short.iter().copied(), short.len())
        ));
    }
    let mut ailments: Vec<_> = views
        .iter()
        .flat_map(|view| cluster.ailments_of(view.id, |own| remarks_on_disk(view.id, own)))
        .collect();
    ailments.extend(node.pulse.has_stopped().then(|| {
        format!("Node {} has a disk that does not answer, and the others take it for down.", node.id)
    }));
    let is_sound = ailments.is_empty() && !is_restoring;
    remarks.extend(ailments);
    // A full or damaged disk is why its node is draining.
    let has_good_disk = |view: &&NodeView| cluster.ailments_of(view.id, disk_state) == "ok";
    remarks.extend(views.iter().filter(has_good_disk).filter_map(|view| {
        remark_on(view, nodes.get(&view.id)?.replicas, &exact_duration(settings.dead_after))
    }));
    remarks.extend(
        views
            .iter()
            .filter(|view| view.state != NodeState::Decommissioned)
            .filter_map(|view| cluster.remark_on_version(view.id)),
    );
    let is_missed = |view: &NodeView| {
        !cluster.is_up(view.id) && nodes.get(&view.id).is_some_and(|node| node.replicas > 0)
    };
    ClusterStatus {
        cluster_id: cluster.id,
        healthy: is_sound && unknown + unled.len() + short.len() == 0 && !views.iter().any(is_missed),
        nodes: nodes.into_values().collect(),
        ranges: (ranges + unknown) as u64,
        under_replicated: short.len() as u64,
        unavailable: (unled.len() + unknown) as u64,
        moves: moves.iter().map(describe).collect(),
        remarks,
    }
}

fn disk_state(ailments: &Ailments) -> &'static str {
    match ailments {
        Ailments { damage, .. } if !damage.is_empty() => "damaged",
        Ailments { is_full: true, .. } => "full",
        _ => "ok",
    }
}

fn remarks_on_disk(id: NodeId, Ailments { is_full, damage, disputed, .. }: &Ailments) -> Vec<String> {
    let damaged = || format!("Node {id} has found that {damage}. To mend it, stop it, {HOW_TO_REBUILD}.");
    let full = || {
        format!(
            "Node {id} has a full disk. A range takes no more data once a majority of its voters is short of room."
        )
    };
    let differing = || {
        let ranges = name_ranges(disputed.iter().copied(), disputed.len());
        format!("The replicas of {ranges} differ. Run `flotilla check`.")
    };
    let remarks =
        [(!damage.is_empty()).then(damaged), is_full.then(full), (!disputed.is_empty()).then(differing)];
    remarks.into_iter().flatten().collect()
}

fn remark_on(node: &NodeView, replicas: u64, dead_after: &str) -> Option<String> {
    let id = node.id;
    Some(match node.state {
        NodeState::Down => format!(
            "Node {id} is down. After {dead_after} of silence its replicas are rebuilt on other nodes, if any can take them."
        ),
        NodeState::Dead if replicas > 0 => {
            format!("Node {id} is dead, and still listed for {replicas} replicas.")
        }
        NodeState::Dead => format!(
            "Node {id} is dead and holds nothing. If it will not return, run `flotilla node decommission {id}`."
        ),
        NodeState::Decommissioning => {
            format!("Node {id} is being decommissioned, with {replicas} replicas to go.")
        }
        NodeState::Draining => {
            format!("Node {id} is draining, and takes no leadership until it restarts or is resumed.")
        }
        NodeState::Up if !node.has_room => {
            format!("Node {id} has a nearly full disk, and is given no more replicas.")
        }
        NodeState::Up | NodeState::Decommissioned => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_named_as_in_a_sentence() {
        assert_eq!(
            [1, 3].map(|count| name_ranges(1..=count, count as usize)),
            ["range 1", "ranges 1, 2 and 3"]
        );
        assert_eq!(name_ranges(1..=50, 50), "ranges 1, 2, 3, 4, 5, 6, 7, 8 and 42 more");
    }
}
