//! A client that starts each operation when the one before has ended.

use std::sync::Arc;

use tokio::time::Instant;

use crate::tally::Tally;
use crate::target::Target;
use crate::workload::Workload;

/// The operation that is under way at `end` is waited for. It is no part of the throughput, but its
/// latency or its error counts, or a stall at the end of a run would go unseen.
pub async fn drive(target: impl Target, mut workload: Box<dyn Workload>, end: Instant, tally: Arc<Tally>) {
    loop {
        let operation = workload.next_operation();
        let started = Instant::now();
        let outcome = operation.perform(&target).await;
        let finished = Instant::now();
        match outcome {
            Ok(()) => tally.succeeded(u64::from(finished <= end), finished - started),
            Err(error) => {
                tally.failed(&error);
                // An operation that fails without waiting must not keep the thread.
                tokio::task::yield_now().await;
            }
        }
        if finished >= end {
            return;
        }
    }
}
