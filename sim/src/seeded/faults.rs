//! Breaks things. Each fault is a task that does its damage, waits, and mends it.

use std::time::Duration;

use flotilla_proto::peer::MessageKind;
use flotilla_proto::{NodeId, RangeId, Role};
use raft::eraftpb::{Entry, EntryType};

use super::{Context, Load, boot};
use crate::cluster::{Clock, Holds};
use crate::{Event, NODES};

#[derive(Clone, Copy, Debug)]
pub(super) enum Fault {
    Crash,
    /// The power fails a few disk writes from now.
    Fuse,
    Blackout,
    Isolate,
    /// One direction of one link, or of all the links of a node.
    OneWay,
    Partition,
    Clog,
    /// Loses the messages of one range, or of one kind.
    Filter,
    Pause,
    /// Stops one of a node's threads.
    Hang,
    Drift,
    Flush,
    /// Waits for a step of a protocol, and strikes the node that takes it.
    Ambush,
    /// Leaves a leader's lease resting on a follower that has just restarted.
    UndermineLease,
}

impl Fault {
    pub const ALL: &[Self] = &[
        Self::Crash,
        Self::Fuse,
        Self::Blackout,
        Self::Isolate,
        Self::OneWay,
        Self::Partition,
        Self::Clog,
        Self::Filter,
        Self::Pause,
        Self::Hang,
        Self::Drift,
        Self::Flush,
        Self::Ambush,
        Self::Ambush,
        Self::UndermineLease,
    ];
}

pub(super) const AMBUSHED: &[Event] = &[
    Event::Vote,
    Event::Election,
    Event::HandOver,
    Event::Compaction,
    Event::Sleep,
    Event::Split,
    Event::Freeze,
    Event::Rollback,
    Event::Merge,
    Event::JointConsensus,
    Event::Removal,
    Event::Install,
    Event::Install,
    Event::Promise,
];

pub(super) async fn keep_breaking(cx: Context) {
    loop {
        cx.sleep_ms(1..=cx.mix.fault_gap_ms).await;
        let Some(fault) = cx.pick(cx.mix.faults.iter().copied()) else { return };
        let leader = any_range(&cx).and_then(|range| cx.sim().current_leader(range));
        let victim = leader.filter(|_| cx.chance(0.5)).unwrap_or_else(|| cx.any_node());
        cx.spawn(move |cx| async move {
            match fault {
                Fault::Ambush => ambush(&cx).await,
                _ => strike(&cx, fault, victim).await,
            }
        });
    }
}

/// Starts a node again whenever it is down, at once or much later.
pub(super) async fn keep_restarting(cx: Context, node: NodeId) {
    loop {
        cx.watch(Duration::MAX, || (!cx.sim().is_up(node)).then_some(())).await;
        cx.sleep_ms(1..=cx.pick([1, 100, 1000, 6000]).unwrap_or(1)).await;
        if cx.sim().is_up(node) {
            continue;
        }
        let (fuse, booted_at) = (cx.chance(0.2).then(|| cx.draw(0..=5) as u32), cx.draw(0..=100_000));
        damage_staged_files(&cx, node);
        let mut sim = cx.sim();
        let now = sim.now;
        sim.node(node).disk.fuse.set(fuse);
        sim.node_mut(node).clock.restart_at(Duration::from_millis(booted_at), now);
        drop(sim);
        boot(&cx, node);
    }
}

/// That empties a replica. The range must have the voters to make up for it, so a run has it only once.
fn damage_staged_files(cx: &Context, node: NodeId) {
    let sim = cx.sim();
    let staged = &sim.node(node).disk.staged;
    let Some(order) = sim.orders.iter().rfind(|order| staged.borrow().contains_key(&order.id)) else {
        return;
    };
    let range = order.range();
    let applied = NODES.into_iter().filter_map(|node| Some(sim.state(node, range)?.applied_index)).max();
    let is_change = |entry: &Entry| entry.entry_type != EntryType::EntryNormal && Some(entry.index) > applied;
    let is_changing = NODES.into_iter().any(|node| sim.log(node, range).entries.values().any(is_change));
    let voters = sim.descriptor(range).members.iter().filter(|member| member.role == Role::Voter).count();
    if voters >= 3 && !is_changing && cx.chance(0.3) && !cx.has_damaged_files.replace(true) {
        staged.borrow_mut().remove(&order.id);
    }
}

/// Returns the node on which the event next happens.
async fn lie_in_wait(cx: &Context, event: Event) -> Option<NodeId> {
    let seen = || {
        let sim = cx.sim();
        let counts = &sim.observer.borrow().counts;
        (counts[event], counts.last_node(event))
    };
    let before = seen();
    cx.watch(Duration::MAX, || Some(seen()).filter(|seen| *seen != before)?.1).await
}

/// Isolates one leader as it picks a commit timestamp, which leaves the outcome of that write unknown.
pub(super) async fn cut_off_a_promise(cx: Context) {
    cx.sleep_ms(0..=20_000).await;
    if let Some(leader) = lie_in_wait(&cx, Event::Promise).await {
        strike(&cx, Fault::Isolate, leader).await;
    }
}

async fn ambush(cx: &Context) {
    let Some(event) = cx.pick(cx.mix.ambushed.iter().copied()) else { return };
    let Some(node) = lie_in_wait(cx, event).await else { return };
    if event == Event::Install && cx.chance(0.3) {
        damage_staged_files(cx, node);
    }
    let victim = if cx.chance(0.7) { node } else { cx.any_node() };
    cx.sleep_ms(0..=cx.pick([0, 10, 100]).unwrap_or(0)).await;
    use Fault::*;
    if let Some(fault) =
        cx.pick([Crash, Crash, Fuse, Fuse, Blackout, Isolate, OneWay, Filter, Pause, Hang, Hang])
    {
        strike(cx, fault, victim).await;
    }
}

async fn strike(cx: &Context, fault: Fault, victim: NodeId) {
    tracing::trace!(victim = victim.0, ?fault);
    let other = cx.any_node();
    match fault {
        Fault::Crash => crash(cx, victim),
        Fault::Fuse => cx.sim().node(victim).disk.fuse.set(Some(cx.draw(0..=8) as u32)),
        Fault::Blackout => cx.mix.nodes.iter().for_each(|node| crash(cx, *node)),
        Fault::Isolate => cut(cx, |from, to| from == victim || to == victim).await,
        Fault::OneWay => match cx.draw(0..=2) {
            0 => cut(cx, |from, _| from == victim).await,
            1 => cut(cx, |_, to| to == victim).await,
            _ => cut(cx, |from, to| (from, to) == (victim, other)).await,
        },
        Fault::Partition => {
            let sides = cx.draw(0..=u64::MAX);
            cut(cx, |from, to| (sides >> from.0) & 1 != (sides >> to.0) & 1).await;
        }
        Fault::Clog => {
            let until = cx.now() + duration(cx);
            let links = links(|from, to| from == victim || (from, to) == (other, victim));
            cx.sim().network.clogged.extend(links.into_iter().map(|link| (link, until)));
        }
        Fault::Filter => filter(cx, victim).await,
        Fault::Pause => hold(cx, victim, |holds| &mut holds.everything).await,
        Fault::Hang => match cx.draw(0..=3) {
            0 => hold(cx, victim, |holds| &mut holds.log_writes).await,
            1 => hold(cx, victim, |holds| &mut holds.data_writes).await,
            2 => hold(cx, victim, |holds| &mut holds.disk_jobs).await,
            _ => hold(cx, victim, |holds| &mut holds.rounds).await,
        },
        Fault::Drift => {
            let (now, (slowest, fastest)) = (cx.now(), Clock::RATES.into_inner());
            for node in NODES {
                let rate = if node == victim { slowest } else { cx.pick([100, fastest]).unwrap_or(100) };
                cx.sim().node_mut(node).clock.set_rate(rate, now);
            }
        }
        Fault::Flush => cx.sim().node(victim).disk.flush_unasked(),
        Fault::UndermineLease => undermine_lease(cx, victim, other).await,
        Fault::Ambush => unreachable!("an ambush picks its own victim"),
    }
}

fn crash(cx: &Context, node: NodeId) {
    let mut sim = cx.sim();
    if cx.chance(0.3) {
        sim.node(node).disk.flush_unasked();
    }
    sim.crash(node);
}

fn duration(cx: &Context) -> Duration {
    Duration::from_millis(cx.draw(1..=cx.pick([300, 2000, 7000]).unwrap_or(1)))
}

fn any_range(cx: &Context) -> Option<RangeId> {
    cx.pick(cx.sim().ranges())
}

fn links(is_meant: impl Fn(NodeId, NodeId) -> bool) -> Vec<(NodeId, NodeId)> {
    let all = NODES.into_iter().flat_map(|from| NODES.map(|to| (from, to)));
    all.filter(|(from, to)| from != to && is_meant(*from, *to)).collect()
}

async fn cut(cx: &Context, is_meant: impl Fn(NodeId, NodeId) -> bool) {
    let links = links(is_meant);
    cx.sim().network.cut.extend(&links);
    cx.sleep(duration(cx)).await;
    cx.sim().network.cut.retain(|link| !links.contains(link));
}

async fn hold(cx: &Context, node: NodeId, switch: fn(&mut Holds) -> &mut bool) {
    *switch(&mut cx.sim().node_mut(node).holds) = true;
    cx.sleep(duration(cx)).await;
    *switch(&mut cx.sim().node_mut(node).holds) = false;
}

async fn filter(cx: &Context, victim: NodeId) {
    use MessageKind::*;
    let range = any_range(cx).filter(|_| cx.chance(0.6));
    let kind = cx.pick([Append, AppendReply, Heartbeat, HeartbeatReply, VoteReply, Removed, Sleep, Wake]);
    tracing::trace!(?range, ?kind, "filter");
    cx.sim().network.drops = Some(Box::new(move |packet| match range {
        Some(range) => packet.message.range == range.0 && packet.to == victim,
        None => Some(packet.message.kind()) == kind,
    }));
    cx.sleep(duration(cx)).await;
    cx.sim().network.drops = None;
}

/// Without writes the rival's log stays up to date, so that only the embargo keeps it from winning.
async fn undermine_lease(cx: &Context, leader: NodeId, rival: NodeId) {
    cx.load.set(Load::Reads);
    cx.sleep_ms(100..=200).await;
    cx.sim().cut_link(leader, rival);
    cx.sleep_ms(800..=1500).await;
    for node in cx.mix.nodes.iter().filter(|node| ![leader, rival].contains(node)) {
        crash(cx, *node);
        boot(cx, *node);
    }
    cx.load.set(Load::Everything);
    cut(cx, |from, to| from == leader || to == leader).await;
}
