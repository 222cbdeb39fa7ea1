//! `flotilla snapshot`.

use anyhow::Result;
use clap::Subcommand;
use flotilla_proto::admin::SnapshotInfo;
use flotilla_proto::units::rounded_size;
use serde_json::json;

use super::escape;
use super::options::Common;
use super::output::columns;

#[derive(Subcommand)]
pub enum Command {
    /// Show the transfers that are queued, running or have just failed
    List,
}

impl Command {
    pub async fn run(self, common: &Common) -> Result<()> {
        let snapshots = common.admin()?.snapshots().await?;
        let text = if snapshots.is_empty() {
            "No snapshots are queued or running.".into()
        } else {
            columns(
                ["RANGE", "FROM", "TO", "REASON", "STATE", "PROGRESS", "RATE", "NOTE"],
                snapshots.iter().map(row),
            )
        };
        common.print(&snapshots.iter().map(to_json).collect::<Vec<_>>(), &text)
    }
}

fn row(info: &SnapshotInfo) -> [String; 8] {
    let (sent, total) = (info.sent_bytes, info.total_bytes);
    let progress = (total > 0).then(|| {
        format!(
            "{} of {} ({:.0}%)",
            rounded_size(sent),
            rounded_size(total),
            100.0 * sent as f64 / total as f64
        )
    });
    let rate = (info.bytes_per_second > 0).then(|| format!("{}/s", rounded_size(info.bytes_per_second)));
    [
        info.range.to_string(),
        info.from_node.to_string(),
        info.to_node.to_string(),
        escape::bytes(&info.reason),
        escape::bytes(&info.state),
        progress.unwrap_or("-".into()),
        rate.unwrap_or("-".into()),
        escape::bytes(&info.error),
    ]
}

fn to_json(info: &SnapshotInfo) -> serde_json::Value {
    json!({
        "range": info.range,
        "from": info.from_node,
        "to": info.to_node,
        "reason": info.reason,
        "state": info.state,
        "sent_bytes": info.sent_bytes,
        "total_bytes": info.total_bytes,
        "bytes_per_sec": info.bytes_per_second,
        "error": (!info.error.is_empty()).then_some(&info.error),
    })
}
