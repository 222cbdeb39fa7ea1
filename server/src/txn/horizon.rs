//! Refuses timestamps that cannot have been issued yet.
//!
//! A read in the future would push later commits there, out of everybody's sight. To ask the timestamp
//! service for each request would cost too much, so a node trusts a little beyond the last that it has seen.

use std::sync::atomic::{AtomicU64, Ordering};

use flotilla_proto::timestamp::LOGICAL_BITS;
use flotilla_raftstore::Refusal;
use tonic::Status;

use crate::cluster::ELECTION_HOLD;
use crate::kv::Failure;
use crate::node::Node;

/// Half a second.
const TRUSTED_AHEAD: u64 = 500 << LOGICAL_BITS;

/// The newest timestamp that this node has fetched.
#[derive(Default)]
pub(super) struct Horizon(AtomicU64);

impl Node {
    pub(super) async fn fetch_timestamp(&self) -> Result<u64, Failure> {
        let now = from_system_range(self.timestamp()).await?;
        self.transactions.horizon.0.fetch_max(now, Ordering::Relaxed);
        Ok(now)
    }

    pub(super) async fn check_issued(&self, timestamp: u64) -> Result<(), Failure> {
        let is_within = |newest: u64| timestamp <= newest.saturating_add(TRUSTED_AHEAD);
        if is_within(self.transactions.horizon.0.load(Ordering::Relaxed)) {
            return Ok(());
        }
        match Box::pin(self.fetch_timestamp()).await? {
            now if is_within(now) => Ok(()),
            now => Err(Failure::Invalid(format!(
                "timestamp {timestamp} lies in the future, as the newest is {now}; take timestamps from the cluster"
            ))),
        }
    }
}

/// Gives up in time for the client to hear of it, and to try again.
pub(super) async fn from_system_range<T>(
    call: impl Future<Output = Result<T, Status>>,
) -> Result<T, Failure> {
    let cause = match tokio::time::timeout(ELECTION_HOLD, call).await {
        Ok(Ok(answer)) => return Ok(answer),
        Ok(Err(status)) => status.message().to_owned(),
        Err(_) => "it does not answer".to_owned(),
    };
    Err(Refusal::NotYet(format!("transactions need the system range: {cause}")).into())
}
