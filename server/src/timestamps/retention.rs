//! Raises the safe point by the `txn.retention` setting, for users who run no collector of their own.

use std::sync::Arc;
use std::time::{Duration, Instant};

use flotilla_proto::timestamp::LOGICAL_BITS;
use tonic::Status;

use crate::node::Node;
use crate::system;

const RECHECK: Duration = Duration::from_secs(1);
/// A round asks every range for its locks, so rounds come only this often in one retention period.
const ROUNDS_PER_PERIOD: u32 = 4;
const LONGEST_REST: Duration = Duration::from_secs(3600);

pub(super) async fn keep_raising_safe_point(node: Arc<Node>) {
    let mut last_round: Option<Instant> = None;
    loop {
        tokio::time::sleep(RECHECK).await;
        let Some(retention) = node.cluster.settings().txn_retention else { continue };
        let rest = (retention / ROUNDS_PER_PERIOD).min(LONGEST_REST);
        if system::is_led_by(&node) && last_round.is_none_or(|ended| ended.elapsed() >= rest) {
            if let Err(status) = raise(&node, retention).await {
                tracing::warn!("cannot raise the safe point for txn.retention: {}", status.message());
            }
            last_round = Some(Instant::now());
        }
    }
}

async fn raise(node: &Arc<Node>, retention: Duration) -> Result<(), Status> {
    let now = node.timestamp().await? >> LOGICAL_BITS;
    let wanted = now.saturating_sub(retention.as_millis().try_into().unwrap_or(u64::MAX)) << LOGICAL_BITS;
    node.raise_safe_point(wanted).await.map(drop)
}
