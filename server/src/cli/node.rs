//! `flotilla node`.

use anyhow::Result;
use clap::Subcommand;
use flotilla_client::NodeId;
use serde_json::json;

use super::options::Common;
use super::progress::Indicator;

#[derive(Subcommand)]
pub enum Command {
    /// Hand a node's leaderships to others; it is given none until it is resumed or restarted
    Drain { node: u64 },
    /// Move every replica off a node, for good
    Decommission { node: u64 },
    /// Undo a drain, or a decommissioning that has not finished
    Resume { node: u64 },
}

impl Command {
    pub async fn run(self, common: &Common) -> Result<()> {
        let (admin, indicator) = (common.admin()?, Indicator::new("asking the cluster"));
        let show = |step| indicator.update(step);
        let (node, state, text) = match self {
            Self::Drain { node } => {
                (node, "draining", admin.drain(NodeId(node), show).await.map(|()| "leads no range")?)
            }
            Self::Decommission { node } => {
                admin.decommission(NodeId(node), show).await?;
                (node, "decommissioned", "holds nothing, and can be stopped and wiped")
            }
            Self::Resume { node } => (
                node,
                "resumed",
                admin.resume(NodeId(node)).await.map(|()| "is no longer draining or leaving")?,
            ),
        };
        drop(indicator);
        common.print(&json!({"node": node, "state": state}), &format!("Node {node} {text}."))
    }
}
