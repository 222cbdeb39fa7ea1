//! What a node knows of the whole cluster: its ranges, its nodes and its settings. No I/O happens here.

mod directory;
mod goal;
mod keyspaces;
mod planner;
mod recovery;
mod roster;
mod settings;

pub use directory::{Directory, RangeEntry, Report};
pub use goal::{Candidates, Goal, Next, Unreachable};
pub use keyspaces::{KeyspaceError, create_keyspace, keyspace_id, keyspaces};
pub use planner::{Action, Move, NodeState, NodeView, RangeView, View, Why, plan};
pub use recovery::{Loss, Recovery, Survivor, Unsettled, plan_recovery};
pub use roster::{
    MAX_NODES, MAX_TEXT_BYTES, Registration, check_node, declare_lost, founding_record, is_address,
    is_node_id, is_text, register, set_membership,
};
pub use settings::{SETTINGS, Setting, SettingError, Settings};
