//! Notes what shows only by looking: this node's traffic and disk, and the states of all nodes.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use flotilla_placement::NodeState;
use flotilla_proto::NodeId;
use flotilla_proto::peer::note::Content;
use flotilla_proto::peer::{Event, Traffic};
use flotilla_proto::units::exact_duration;

use super::events::{routine, trouble};
use super::{Kind, PERIOD_MILLIS, unix_millis};
use crate::cluster::SILENCE;
use crate::node::Node;

const LOOK_EVERY: Duration = Duration::from_millis(500);

pub(crate) async fn keep_journal(node: Arc<Node>) {
    let version = concat!("it runs version ", env!("CARGO_PKG_VERSION"));
    node.list(Kind::Node, routine(format!("node {} has started", node.id), version));
    tokio::join!(note_traffic(&node), note_changes(&node));
}

async fn note_traffic(node: &Node) {
    let (kinds, mut last) = ([&node.metrics.reads, &node.metrics.writes], Instant::now());
    let mut tallies = kinds.map(|requests| requests.tally());
    loop {
        let now = unix_millis();
        // A timer that is a little early by the wall clock must not end the same period twice.
        let end = (now + PERIOD_MILLIS / 4).next_multiple_of(PERIOD_MILLIS);
        tokio::time::sleep(Duration::from_millis(end - now)).await;
        let elapsed = std::mem::replace(&mut last, Instant::now()).elapsed();
        let [reads, writes] = [0, 1].map(|kind| Some(kinds[kind].end_period(&mut tallies[kind], elapsed)));
        node.journal.write(end, Content::Traffic(Traffic { reads, writes }));
        node.journal.end_period();
    }
}

async fn note_changes(node: &Node) {
    let (mut states, mut disk) = (HashMap::new(), Disk::Sound);
    loop {
        tokio::time::sleep(LOOK_EVERY).await;
        for record in &node.cluster.record().nodes {
            let (id, state) = (NodeId(record.id), node.cluster.node_state(record));
            // A node that has not been reached yet may well have been up all along.
            if (state != NodeState::Down || states.contains_key(&id))
                && let Some(before) = states.insert(id, state).filter(|before| *before != state)
            {
                node.list(Kind::Node, node.describe_change(id, before, state));
            }
        }
        let now = node.disk();
        if now != disk {
            node.journal.publish(Kind::Disk, now.describe(node.id));
            disk = now;
        }
    }
}

#[derive(PartialEq)]
enum Disk {
    Sound,
    NearlyFull,
    Full,
    Damaged(String),
    Hung,
}

impl Disk {
    fn describe(&self, node: NodeId) -> Event {
        let what = |state| format!("the disk of node {node} {state}");
        match self {
            Self::Sound => routine(what("is well again"), "it answers, and has room"),
            Self::NearlyFull => trouble(what("is nearly full"), "under a twentieth of it is free"),
            Self::Full => trouble(what("is full"), "the node is spending its reserve"),
            Self::Damaged(damage) => trouble(what("is damaged"), damage),
            Self::Hung => trouble(what("hangs"), "a write has not returned"),
        }
    }
}

impl Node {
    /// Without logging it, as the code that deals with the change has done that.
    fn list(&self, kind: Kind, event: Event) {
        self.journal
            .write(unix_millis(), Content::Event(Event { kind: kind.into(), ..super::cut_short(event) }));
    }

    fn disk(&self) -> Disk {
        match self.cluster.ailments_of(self.id, Clone::clone) {
            _ if self.pulse.has_stopped() => Disk::Hung,
            own if !own.damage.is_empty() => Disk::Damaged(own.damage),
            own if own.is_full => Disk::Full,
            _ if self.is_nearly_full() => Disk::NearlyFull,
            _ => Disk::Sound,
        }
    }

    fn describe_change(&self, id: NodeId, before: NodeState, state: NodeState) -> Event {
        let what = format!("node {id} is {}", state.name());
        let silent_for = |limit| {
            let is_over = self.cluster.silence_of(id).is_none_or(|silence| silence >= limit);
            is_over.then(|| format!("it has been silent for {}", exact_duration(limit)))
        };
        match state {
            NodeState::Down => {
                trouble(what, silent_for(SILENCE).unwrap_or("its connection has closed".into()))
            }
            NodeState::Dead => {
                let silence = silent_for(self.cluster.settings().dead_after);
                trouble(what, silence.unwrap_or("a new node has its address".into()))
            }
            NodeState::Up if matches!(before, NodeState::Down | NodeState::Dead) => {
                routine(what, "it is in contact again")
            }
            NodeState::Up => routine(what, "it takes leaderships again"),
            NodeState::Draining
                if self.cluster.ailments_of(id, |own| own.is_full || !own.damage.is_empty()) =>
            {
                trouble(what, "its disk is full or damaged")
            }
            NodeState::Draining => routine(what, "it was asked to drain, or to stop"),
            NodeState::Decommissioning => routine(what, "an operator asked for it"),
            NodeState::Decommissioned => routine(what, "it holds nothing any more"),
        }
    }
}
