//! When operations start. Either way, those that are under way at the end are waited for.

pub mod closed_loop;
pub mod open_loop;
mod schedule;

use tokio::time::Instant;

pub use self::schedule::Schedule;
use crate::performer::Performer;
use crate::tally::Tally;
use crate::target::Target;
use crate::workload::Operation;

/// What the operations of one run share.
pub struct Stage<T> {
    pub performer: Performer<T>,
    pub tally: Tally,
    pub end: Instant,
}

impl<T: Target> Stage<T> {
    /// Returns when the operation ended, and whether it succeeded.
    async fn time(&self, operation: Operation, from: Instant) -> (Instant, bool) {
        let kind = operation.kind();
        let outcome = self.performer.perform(operation).await;
        let ended = Instant::now();
        self.tally.record(Some(kind), &outcome, from, ended);
        (ended, outcome.is_ok())
    }
}
