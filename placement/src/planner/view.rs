//! What the planner is told of the cluster.

use flotilla_proto::{NodeId, RangeId};
use smallvec::SmallVec;

use crate::{Directory, RangeEntry, Settings};

#[derive(Clone, Debug, Default)]
pub struct View {
    pub settings: Settings,
    pub nodes: Vec<NodeView>,
    /// In key order.
    pub ranges: Vec<RangeView>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeView {
    pub id: NodeId,
    pub zone: String,
    pub state: NodeState,
    /// False for a nearly full disk, or just after a move to the node has failed.
    pub has_room: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeState {
    Up,
    /// Keeps its replicas, but is given nothing.
    Draining,
    /// Silent, and expected back.
    Down,
    Dead,
    Decommissioning,
    Decommissioned,
}

impl NodeState {
    pub fn name(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Draining => "draining",
            Self::Down => "down",
            Self::Dead => "dead",
            Self::Decommissioning => "decommissioning",
            Self::Decommissioned => "decommissioned",
        }
    }

    /// Whether its replicas may stay where they are.
    pub fn keeps_replicas(self) -> bool {
        matches!(self, Self::Up | Self::Draining | Self::Down)
    }
}

#[derive(Clone, Debug)]
pub struct RangeView {
    pub id: RangeId,
    pub bytes: u64,
    pub voters: SmallVec<[NodeId; 3]>,
    pub learner: Option<NodeId>,
    /// `None` while nothing can be asked of the range: it has no leader, or is swapping or merging.
    pub leader: Option<NodeId>,
    /// Unchanged for long enough that whoever changed it last would have been heard from.
    pub is_settled: bool,
    /// It has long been quiet and unchanged.
    pub is_quiet: bool,
    /// It starts where the range before it in the view ends, at a bound that is not pinned.
    pub may_join_previous: bool,
}

impl RangeView {
    /// A range is settled, or quiet, if its last change is within that count of the directory's changes.
    pub fn of_all(
        directory: &Directory,
        settled_by: u64,
        quiet_by: u64,
        is_up: impl Fn(NodeId) -> bool,
    ) -> Vec<Self> {
        let mut previous: Option<&RangeEntry> = None;
        let view = |entry| {
            let (RangeEntry { descriptor, bytes, is_busy, changed_at, .. }, before) =
                (entry, previous.replace(entry));
            let is_changing = descriptor.is_swapping() || descriptor.merge.is_some();
            Self {
                id: descriptor.id,
                bytes: *bytes,
                voters: descriptor.voters().map(|voter| voter.node).collect(),
                learner: descriptor.learners().next().map(|learner| learner.node),
                leader: entry.leader().map(|leader| leader.node).filter(|node| !is_changing && is_up(*node)),
                is_settled: *changed_at <= settled_by,
                is_quiet: *changed_at <= quiet_by && !is_busy,
                may_join_previous: !descriptor.start_pinned
                    && before.is_some_and(|before| before.descriptor.is_followed_by(descriptor)),
            }
        };
        directory.iter().map(view).collect()
    }
}
