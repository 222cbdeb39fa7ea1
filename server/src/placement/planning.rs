//! Runs the planner on the system range's leader, and carries out its moves.
//!
//! Nothing here is stored. A move is safe to cut short at any step, and the next plan takes it from there.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use flotilla_placement::{Action, Move, NodeState, NodeView, RangeView, Settings, View, plan};
use flotilla_proto::peer::MembershipChange;
use flotilla_proto::peer::system_request::Change;
use flotilla_proto::storage::Membership;
use flotilla_proto::{NodeId, RangeId};
use tokio::task::JoinSet;
use tonic::{Code, Status};

use super::merging;
use crate::admin::{Goal, Reporter, pursue};
use crate::node::Node;
use crate::system;

/// A change to a range is older than the reports of the node that made it after this long.
const SETTLED_AFTER: Duration = Duration::from_secs(2);
const QUIET_AFTER: Duration = Duration::from_secs(10);
/// New sizes alone are no reason to plan more often than this.
const SIZES_INTERVAL: Duration = Duration::from_secs(10);
const LOOK_EVERY: Duration = Duration::from_millis(250);
const LOOK_WHILE_FORMING: Duration = Duration::from_millis(20);
/// How long a range, and the node that it was to go to, are passed over after a failed move.
const SHUNNED_FOR: Duration = Duration::from_secs(5);
/// Planning takes at most one part in this many of a core.
const PLANNING_SHARE: u32 = 10;

/// Everything that a plan depends on. While it stays the same, so does the plan.
#[derive(PartialEq)]
struct Premises {
    settings: Settings,
    nodes: Vec<NodeView>,
    under_way: Vec<Move>,
    /// The directory's count of changes: now, when ranges had to be settled by, and quiet by.
    changes: [u64; 3],
    size_changes: u64,
}

struct Placer {
    node: Arc<Node>,
    running: JoinSet<(Move, Result<(), Status>)>,
    failed: Vec<(Instant, Move)>,
    /// The directory's count of changes over the last while, oldest first.
    history: VecDeque<(Instant, u64)>,
    size_changes: (Instant, u64),
    last: Option<Premises>,
}

pub(crate) async fn keep_placing(node: Arc<Node>) {
    let size_changes = (Instant::now(), 0);
    let mut placer = Placer {
        node,
        running: JoinSet::new(),
        failed: Vec::new(),
        history: VecDeque::new(),
        size_changes,
        last: None,
    };
    loop {
        let started = Instant::now();
        placer.note_changes(started);
        if system::is_led_by(&placer.node) && placer.place() {
            tokio::time::sleep(started.elapsed() * PLANNING_SHARE).await;
            placer.close_finished_business().await;
        }
        let pause = if placer.node.cluster.record().forming { LOOK_WHILE_FORMING } else { LOOK_EVERY };
        let mut ended = tokio::select! {
            Some(ended) = placer.running.join_next() => Some(ended),
            () = tokio::time::sleep(pause) => None,
        };
        while let Some(Ok((done, outcome))) = ended {
            placer.note_end(done, outcome);
            ended = placer.running.try_join_next();
        }
    }
}

impl Placer {
    fn note_changes(&mut self, now: Instant) {
        let (changes, size_changes) = self.node.cluster.directory().changes();
        self.history.push_back((now, changes));
        while self.history.get(1).is_some_and(|(at, _)| now - *at >= QUIET_AFTER) {
            self.history.pop_front();
        }
        if now - self.size_changes.0 >= SIZES_INTERVAL {
            self.size_changes = (now, size_changes);
        }
        self.failed.retain(|(at, _)| now - *at < SHUNNED_FOR);
    }

    fn changes_before(&self, age: Duration) -> u64 {
        self.history.iter().rfind(|(at, _)| at.elapsed() >= age).map_or(0, |(_, changes)| *changes)
    }

    /// Returns whether there was anything new to plan for.
    fn place(&mut self) -> bool {
        let mut nodes = self.node.node_views();
        for (_, failed) in &self.failed {
            if let Action::Add(to) | Action::Replace { to, .. } = failed.action {
                nodes.iter_mut().filter(|node| node.id == to).for_each(|node| node.has_room = false);
            }
        }
        let premises = Premises {
            settings: self.node.cluster.settings(),
            nodes,
            under_way: self
                .node
                .moves_everywhere()
                .into_iter()
                .chain(self.failed.iter().map(|(_, failed)| *failed))
                .collect(),
            changes: [Duration::ZERO, SETTLED_AFTER, QUIET_AFTER].map(|age| self.changes_before(age)),
            size_changes: self.size_changes.1,
        };
        if self.last.as_ref() == Some(&premises) {
            return false;
        }
        let (view, epochs) = self.view(&premises);
        for next in tokio::task::block_in_place(|| plan(&view, &premises.under_way)) {
            let (node, listed, epoch) = (self.node.clone(), self.node.moves.list(next), epochs[&next.range]);
            self.running.spawn(async move {
                let _listed = listed;
                (next, carry_out(&node, next, epoch).await)
            });
        }
        self.last = Some(premises);
        true
    }

    fn view(&self, premises: &Premises) -> (View, HashMap<RangeId, (u64, u64)>) {
        let (cluster, [_, settled_by, quiet_by]) = (&self.node.cluster, premises.changes);
        let directory = cluster.directory();
        let is_reachable: HashMap<_, _> =
            premises.nodes.iter().map(|node| (node.id, cluster.is_up(node.id))).collect();
        let is_up = |node| is_reachable.get(&node) == Some(&true);
        let ranges = RangeView::of_all(&directory, settled_by, quiet_by, is_up);
        let epochs = directory.iter().map(|entry| (entry.descriptor.id, entry.descriptor.epoch())).collect();
        (View { settings: premises.settings.clone(), nodes: premises.nodes.clone(), ranges }, epochs)
    }

    fn note_end(&mut self, done: Move, outcome: Result<(), Status>) {
        self.last = None;
        self.node.journal.note_move(done, &outcome);
        match outcome {
            Ok(()) => self.node.metrics.moves.with_label_values(&[done.why.label()]).inc(),
            // It was planned from a view that was out of date.
            Err(status) if status.code() == Code::Aborted => {}
            Err(_) => self.failed.push((Instant::now(), done)),
        }
    }

    /// Records that the cluster has formed, or that a node that is leaving holds nothing any more.
    async fn close_finished_business(&mut self) {
        let (cluster, record) = (&self.node.cluster, self.node.cluster.record());
        let is_leaving = |node: &&flotilla_proto::storage::NodeRecord| {
            node.membership() == Membership::Decommissioning
                || (cluster.node_state(node) == NodeState::Dead && cluster.is_replaced(node))
        };
        let changes: Vec<_> = {
            let (directory, wanted) = (cluster.directory(), cluster.settings().replicas as usize);
            let is_empty =
                |node| directory.iter().all(|range| range.descriptor.member_on(NodeId(node)).is_none());
            let emptied = record.nodes.iter().filter(is_leaving).filter(|node| is_empty(node.id));
            let gone = emptied.map(|node| {
                Change::SetMembership(MembershipChange {
                    node: node.id,
                    membership: Membership::Decommissioned.into(),
                })
            });
            let has_formed =
                record.forming && directory.iter().all(|range| range.descriptor.voters().count() >= wanted);
            gone.chain(has_formed.then_some(Change::FinishForming(true)))
                .filter(|_| directory.gaps() == 0)
                .collect()
        };
        for change in changes {
            if system::call(&self.node, Some(change)).await.is_err() {
                self.last = None;
            }
        }
    }
}

async fn carry_out(node: &Node, next: Move, epoch: (u64, u64)) -> Result<(), Status> {
    match Goal::of(next.action) {
        Ok(goal) => pursue(node, next.range, goal, Some(epoch), &Reporter::default()).await,
        Err(right) => merging::merge(node, next.range, right, false).await.map(drop),
    }
}
