//! Issues timestamps, on the leader of the system range.
//!
//! # Invariants
//! 1. A timestamp is issued under a read permit that was asked for after its request arrived. So no
//!    later leader had issued any by then.
//! 2. It lies below a ceiling that the system range has committed.
//! 3. A leader starts above the stored ceiling, and so has to raise it before it issues anything. A node
//!    that finds its own ceiling still stored therefore knows that nobody else has issued a timestamp.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use flotilla_proto::RangeId;
use flotilla_proto::timestamp::LOGICAL_BITS;
use flotilla_raftstore::Permit;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tonic::Status;

use super::sequence::{Now, Sequence};
use crate::node::Node;
use crate::{driver, system};

#[derive(Default)]
pub(super) struct Oracle {
    tenure: Mutex<Option<Tenure>>,
    raising: tokio::sync::Mutex<()>,
    running_low: Notify,
}

struct Tenure {
    /// The sequence was checked against the stored ceiling under this.
    permit: Permit,
    sequence: Sequence,
}

impl Oracle {
    fn take(&self, count: u32) -> Option<u64> {
        let mut tenure = self.tenure.lock();
        let sequence = &mut tenure.as_mut().filter(|tenure| tenure.permit.still_holds())?.sequence;
        let now = now();
        let last = sequence.take(count, now)?;
        if sequence.wanted_ceiling(now).is_some() {
            self.running_low.notify_one();
        }
        Some(last)
    }

    /// Takes in the stored ceiling, and returns a higher one if that is due.
    fn resume(&self, stored: u64, permit: Permit) -> Option<u64> {
        let (mut tenure, now) = (self.tenure.lock(), now());
        let own = tenure.take().map(|tenure| tenure.sequence).filter(|sequence| sequence.ceiling == stored);
        let sequence = own.unwrap_or_else(|| Sequence::above(stored, now));
        tenure.insert(Tenure { permit, sequence }).sequence.wanted_ceiling(now)
    }
}

/// The usual case on the leader, which needs no wait.
pub(super) fn issue_under_lease(node: &Node, count: u32) -> Option<u64> {
    node.store.gate(RangeId::SYSTEM)?.lease_permit(driver::now())?;
    node.timestamps.oracle.take(count)
}

/// Returns the last of `count` timestamps.
pub(super) async fn issue(node: &Node, count: u32) -> Result<u64, Status> {
    node.read_permit(RangeId::SYSTEM).await?;
    loop {
        match node.timestamps.oracle.take(count) {
            Some(last) => return Ok(last),
            None => Box::pin(raise_ceiling(node)).await?,
        }
    }
}

/// Raises the ceiling before it is reached, so that a steady stream of requests never waits for a write.
pub(super) async fn keep_ahead(node: Arc<Node>) {
    loop {
        node.timestamps.oracle.running_low.notified().await;
        if let Err(status) = raise_ceiling(&node).await {
            tracing::debug!("cannot reserve timestamps: {}", status.message());
        }
    }
}

/// May be dropped at any point: a ceiling that lands unseen only makes the sequence start again above it.
async fn raise_ceiling(node: &Node) -> Result<(), Status> {
    let oracle = &node.timestamps.oracle;
    let _one_at_a_time = oracle.raising.lock().await;
    let (stored, permit) = system::timestamp_ceiling(node).await?;
    if let Some(ceiling) = oracle.resume(stored, permit.clone()) {
        system::set_timestamp_ceiling(node, ceiling, &permit).await?;
        oracle.tenure.lock().iter_mut().for_each(|tenure| tenure.sequence.ceiling = ceiling);
    }
    Ok(())
}

/// Makes every later timestamp higher than one of another cluster's, whatever the clocks say.
pub(crate) async fn skip_past(node: &Node, timestamp: u64) -> Result<(), Status> {
    if issue(node, 1).await? > timestamp {
        return Ok(());
    }
    let oracle = &node.timestamps.oracle;
    let _one_at_a_time = oracle.raising.lock().await;
    let (stored, permit) = system::timestamp_ceiling(node).await?;
    system::set_timestamp_ceiling(node, stored.max((timestamp >> LOGICAL_BITS) + 1), &permit).await?;
    *oracle.tenure.lock() = None;
    Ok(())
}

fn now() -> Now {
    let wall = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64;
    Now { wall_millis: wall.saturating_add_signed(clock_shift_for_tests()), steady: driver::now() }
}

/// In a debug build, the milliseconds written in the file that `FLOTILLA_CLOCK_SHIFT_IN` names.
fn clock_shift_for_tests() -> i64 {
    static FILE: std::sync::LazyLock<Option<std::ffi::OsString>> = std::sync::LazyLock::new(|| {
        std::env::var_os("FLOTILLA_CLOCK_SHIFT_IN").filter(|_| cfg!(debug_assertions))
    });
    FILE.as_ref().and_then(|file| std::fs::read_to_string(file).ok()?.trim().parse().ok()).unwrap_or(0)
}
