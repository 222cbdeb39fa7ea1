//! `flotilla recover`: founds new ranges on what survives of those that have lost their majority.
//!
//! The survivors are surveyed, a plan is made, and nothing changes unless the caller names that plan.
//! Each step can be cut short, and a new plan then takes up what is left.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Instant;

use flotilla_placement::{Loss, Recovery, Survivor, plan_recovery};
use flotilla_proto::admin::{LostKeys, RecoverRequest, RecoveryPlan};
use flotilla_proto::peer::system_request::Change;
use flotilla_proto::peer::{ReplicaName, SalvageOrder, SurveyedReplica};
use flotilla_proto::storage::{ClusterRecord, Membership};
use flotilla_proto::{Descriptor, Member, NodeId, RangeId, ReplicaId, Role, Table};
use flotilla_raftstore::{Input, Refusal, Salvage};
use futures::future::try_join_all;
use tonic::Status;

use super::views::user_bounds;
use crate::kv::Failure;
use crate::node::Node;
use crate::peers::{Lane, PATIENCE};
use crate::{joining, system};

/// The lost nodes may have counted on from what the survivors know, so new ids and versions leap ahead.
const LEAP: u64 = 1_000_000;

pub(super) async fn recover(node: &Arc<Node>, request: &RecoverRequest) -> Result<RecoveryPlan, Status> {
    let lost: BTreeSet<_> = request.lost_nodes.iter().copied().map(NodeId).collect();
    let nodes = surviving_nodes(node, &lost)?;
    let (survivors, recovery) = settled_plan(node, &nodes).await?;
    let plan = describe(&recovery, &lost);
    match request.carry_out {
        None => Ok(plan),
        Some(id) if id != plan.id => Err(Status::failed_precondition(
            "the cluster has changed since the plan was shown; repeat the command",
        )),
        Some(_) => carry_out(node, &lost, &nodes, &survivors, &recovery).await.map(|()| plan),
    }
}

fn surviving_nodes(node: &Node, lost: &BTreeSet<NodeId>) -> Result<Vec<NodeId>, Status> {
    for id in lost {
        node.cluster
            .node(*id)
            .ok_or_else(|| Status::not_found(format!("there is no node {id}; see `flotilla status`")))?;
        if node.cluster.is_up(*id) {
            return Err(Status::failed_precondition(format!("node {id} is up, so it is not lost")));
        }
    }
    let record = node.cluster.record();
    let members = record.nodes.iter().filter(|other| other.membership() != Membership::Decommissioned);
    let others: Vec<_> = members.map(|other| NodeId(other.id)).filter(|id| !lost.contains(id)).collect();
    let down: Vec<_> = others.iter().filter(|id| !node.cluster.is_up(**id)).map(NodeId::to_string).collect();
    if down.is_empty() {
        return Ok(others);
    }
    Err(Status::failed_precondition(format!(
        "these nodes are down, and may hold the only copy of some writes: {}. Start those that you can, and \
         name the others as lost",
        down.join(", ")
    )))
}

async fn settled_plan(node: &Node, nodes: &[NodeId]) -> Result<(Vec<Survivor>, Recovery), Status> {
    let survey = |id: NodeId| async move {
        let replicas = if id == node.id {
            node.survey().await?
        } else {
            let mut peer = node.peers.client(id, Lane::Control)?;
            node.peers.while_up(id, peer.survey(node.peers.caller(id))).await?.into_inner().replicas
        };
        let is_suspect = node.cluster.ailments_of(id, |ailments| !ailments.damage.is_empty());
        Ok::<_, Status>(
            replicas
                .iter()
                .map(|one| Survivor::from_wire(id, is_suspect, one))
                .collect::<Result<Vec<_>, _>>()?,
        )
    };
    let (deadline, fixed_bounds) = (Instant::now() + PATIENCE, joining::fixed_bounds());
    loop {
        let survivors = try_join_all(nodes.iter().copied().map(survey)).await?.concat();
        match plan_recovery(&survivors, &fixed_bounds) {
            Ok(recovery) => return Ok((survivors, recovery)),
            Err(unsettled) if Instant::now() >= deadline => {
                return Err(Status::failed_precondition(format!("{unsettled}; repeat the command later")));
            }
            Err(_) => tokio::time::sleep(PATIENCE / 50).await,
        }
    }
}

fn describe(recovery: &Recovery, lost: &BTreeSet<NodeId>) -> RecoveryPlan {
    let keys = |loss: &Loss| {
        let (table, start, end) = user_bounds(&loss.span);
        let (source_node, source_range) = loss.source.map_or((0, 0), |(node, range)| (node.0, range.0));
        LostKeys { table: table.into(), start, end, source_node, source_range }
    };
    let (losses, mut hasher) = (recovery.losses.iter().map(keys).collect::<Vec<_>>(), DefaultHasher::new());
    (&losses, lost).hash(&mut hasher);
    RecoveryPlan { id: hasher.finish(), losses }
}

async fn carry_out(
    node: &Arc<Node>,
    lost: &BTreeSet<NodeId>,
    nodes: &[NodeId],
    survivors: &[Survivor],
    recovery: &Recovery,
) -> Result<(), Status> {
    tracing::warn!(?lost, spans = recovery.losses.len(), "recovering from the loss of nodes");
    let past = |counter: fn(&Descriptor) -> u64| {
        let directory = node.cluster.directory();
        let known = survivors
            .iter()
            .filter_map(|one| one.descriptor.as_ref())
            .chain(directory.iter().map(|range| &*range.descriptor));
        (known.map(counter).max().unwrap_or(0) / LEAP + 2) * LEAP
    };
    let (version, replica) =
        (past(|range| range.bounds_version), ReplicaId(past(|range| range.next_replica.0)));
    let count = recovery.losses.len() as u64;
    let is_system_lost = recovery.losses.first().is_some_and(is_system);
    let (record, first_id) = if is_system_lost {
        (record_without(node, lost), past(|range| range.id.0))
    } else {
        for id in lost {
            system::call(node, Some(Change::DeclareLost(id.0))).await?;
        }
        let first_id = system::call(node, Some(Change::AllocateRangeIds(count as u32))).await?.first_range_id;
        ((*node.cluster.record()).clone(), first_id)
    };
    let last_writes =
        if is_system_lost { system::founding_data(&record, RangeId(first_id + count)) } else { Vec::new() };
    let blank = SalvageOrder { cluster: Some(record), last_writes, ..SalvageOrder::default() };
    let descriptor = |loss: &Loss, id: u64, founder| Descriptor {
        bounds_version: version,
        members: vec![Member { replica, node: founder, role: Role::Voter }],
        next_replica: ReplicaId(replica.0 + 1),
        start_pinned: loss.start_pinned,
        ..Descriptor::founding(
            if is_system(loss) { RangeId::SYSTEM } else { RangeId(id) },
            loss.span.clone(),
            founder,
        )
    };
    let placed = recovery.losses.iter().zip(first_id..).zip(nodes.iter().cycle());
    let founded = placed
        .map(|((loss, id), spare)| descriptor(loss, id, loss.source.map_or(*spare, |(holder, _)| holder)));
    for wave in waves_of_orders(recovery, founded, nodes, &blank) {
        try_join_all(wave.into_iter().map(|(id, order)| send_order(node, id, order))).await?;
    }
    let is_served = || {
        let directory = node.cluster.directory();
        (directory.gaps() == 0 && directory.iter().all(|range| node.cluster.live_leader(range).is_some()))
            .then_some(())
    };
    let unserved = || Status::failed_precondition("some keys are still unavailable; repeat the command");
    node.cluster.wait_for(PATIENCE, is_served).await.ok_or_else(unserved)
}

fn is_system(loss: &Loss) -> bool {
    loss.span == Table::System.whole()
}

/// First every node shuts the lost ones out. The copies that are not used go last, so that they are still
/// there if a founder fails.
fn waves_of_orders(
    recovery: &Recovery,
    founded: impl Iterator<Item = Descriptor>,
    nodes: &[NodeId],
    blank: &SalvageOrder,
) -> Vec<BTreeMap<NodeId, SalvageOrder>> {
    let mut unused: BTreeMap<_, _> =
        recovery.ending.iter().map(|(holder, range, replica)| ((*holder, *range), *replica)).collect();
    let name = |range: RangeId, replica: ReplicaId| ReplicaName { range: range.0, replica: replica.0 };
    let mut waves = BTreeMap::<usize, BTreeMap<_, _>>::new();
    for (loss, range) in recovery.losses.iter().zip(founded) {
        let (founder, old) = (range.members[0].node, loss.source.map_or(range.id, |(_, old)| old));
        let order = waves.entry(loss.wave).or_default().entry(founder).or_insert_with(|| blank.clone());
        order.ending.extend(unused.remove(&(founder, old)).map(|replica| name(old, replica)));
        order.founded.push(range.to_wire());
    }
    for ((holder, range), replica) in unused {
        waves
            .entry(usize::MAX)
            .or_default()
            .entry(holder)
            .or_insert_with(|| blank.clone())
            .ending
            .push(name(range, replica));
    }
    std::iter::once(nodes.iter().map(|id| (*id, blank.clone())).collect())
        .chain(waves.into_values())
        .collect()
}

/// The system range cannot be asked, so the newest record that has been passed around takes the place of its own.
fn record_without(node: &Node, lost: &BTreeSet<NodeId>) -> ClusterRecord {
    let mut record = (*node.cluster.record()).clone();
    lost.iter().for_each(|id| flotilla_placement::declare_lost(&mut record, id.0));
    ClusterRecord { revision: record.revision + LEAP, ..record }
}

async fn send_order(node: &Node, id: NodeId, order: SalvageOrder) -> Result<(), Status> {
    let outcome = node.peers.while_up(id, async {
        if id == node.id {
            return node.salvage(order).await;
        }
        let order = SalvageOrder { caller: Some(node.peers.caller(id)), ..order };
        node.peers.client(id, Lane::Control)?.salvage(order).await.map(drop)
    });
    outcome.await.map_err(|status| {
        Status::failed_precondition(format!(
            "node {id} has not done its part: {}; repeat the command",
            status.message()
        ))
    })
}

impl Node {
    pub async fn survey(&self) -> Result<Vec<SurveyedReplica>, Status> {
        Ok(self.store.ask(Input::Survey).await.ok_or(Failure::Stopping)?)
    }

    /// The lost nodes are shut out for good before anything is founded without them.
    pub async fn salvage(&self, wire: SalvageOrder) -> Result<(), Status> {
        let order = Box::new(Salvage::from_wire(&wire, self.id)?);
        wire.cluster.into_iter().for_each(|record| self.cluster.adopt(record));
        tokio::task::block_in_place(|| self.engine.remember_cluster(&self.cluster.record()))
            .map_err(Failure::from)?;
        if wire.ending.is_empty() && wire.founded.is_empty() {
            return Ok(());
        }
        let deadline = Instant::now() + PATIENCE;
        loop {
            match self
                .store
                .ask(|reply| Input::Salvage { order: order.clone(), reply })
                .await
                .ok_or(Failure::Stopping)?
            {
                Err(Refusal::NotYet(_)) if Instant::now() < deadline => {
                    tokio::time::sleep(PATIENCE / 100).await
                }
                outcome => return Ok(outcome.map_err(Failure::from)?),
            }
        }
    }
}
