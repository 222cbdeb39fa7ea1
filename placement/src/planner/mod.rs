//! Decides the next moves from a view of the cluster. It is a pure function, and keeps no state.
//!
//! Repair comes first, and while any is due nothing is moved for the sake of balance. Leaders are
//! evened out alongside, as that moves no data.

mod balance;
mod leaders;
mod ledger;
mod merges;
mod repair;
mod view;

use std::fmt;

use flotilla_proto::{NodeId, RangeId};

use self::ledger::Ledger;
pub use self::view::{NodeState, NodeView, RangeView, View};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Move {
    pub range: RangeId,
    pub action: Action,
    pub why: Why,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Add(NodeId),
    Remove(NodeId),
    Replace {
        from: NodeId,
        to: NodeId,
    },
    Lead {
        from: NodeId,
        to: NodeId,
    },
    /// Brings the right neighbour onto the range's nodes, and takes it in.
    Merge {
        right: RangeId,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Why {
    TooFewVoters,
    TooManyVoters,
    Dead(NodeId),
    Leaving(NodeId),
    Abandoned,
    Zones,
    UnevenReplicas,
    UnevenLeaders,
    SmallAndQuiet,
    Asked,
}

impl Why {
    /// A short name, for a metric's label.
    pub fn label(self) -> &'static str {
        match self {
            Self::TooFewVoters | Self::Dead(_) => "repair",
            Self::Leaving(_) => "decommission",
            Self::TooManyVoters | Self::Abandoned => "surplus",
            Self::Zones => "zones",
            Self::UnevenReplicas => "balance",
            Self::UnevenLeaders => "leaders",
            Self::SmallAndQuiet => "merge",
            Self::Asked => "operator",
        }
    }

    fn is_repair(self) -> bool {
        matches!(self, Self::TooFewVoters | Self::Dead(_))
    }
}

impl fmt::Display for Why {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooFewVoters => f.write_str("it has too few voters"),
            Self::TooManyVoters => f.write_str("it has too many voters"),
            Self::Dead(node) => write!(f, "node {node} is dead"),
            Self::Leaving(node) => write!(f, "node {node} is being decommissioned"),
            Self::Abandoned => f.write_str("an earlier move was left unfinished"),
            Self::Zones => f.write_str("its voters share a zone"),
            Self::UnevenReplicas => f.write_str("the nodes hold uneven shares"),
            Self::UnevenLeaders => f.write_str("the nodes lead uneven shares"),
            Self::SmallAndQuiet => f.write_str("both ranges are small and quiet"),
            Self::Asked => f.write_str("an operator asked for it"),
        }
    }
}

/// The moves to start now, given those under way. Each range is in at most one.
pub fn plan(view: &View, under_way: &[Move]) -> Vec<Move> {
    let mut ledger = Ledger::new(view, under_way);
    let repair_is_due = repair::plan(&mut ledger);
    if view.settings.balance {
        if !repair_is_due {
            balance::plan(&mut ledger);
        }
        leaders::plan(&mut ledger);
    }
    if view.settings.merge && !repair_is_due {
        merges::plan(&mut ledger);
    }
    ledger.into_moves()
}
