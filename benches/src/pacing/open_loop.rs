//! Operations that start on a schedule, whether or not the ones before have ended.
//!
//! Latency counts from when an operation was due, so a stall is charged to every operation that it
//! holds up. Each one that falls due is either started or counted as an error.

use std::sync::Arc;

use anyhow::Result;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::{Schedule, Stage};
use crate::target::Target;
use crate::workload::Supply;

pub async fn drive(
    stage: &Arc<Stage<impl Target>>,
    mut supply: Supply,
    mut schedule: Schedule,
    max_in_flight: usize,
) -> Result<()> {
    let no_room = format!(
        "an operation was due while {max_in_flight} were in flight; lower --rate, or raise --max-in-flight"
    );
    let (total, mut in_flight) = (schedule.count_before(stage.end), JoinSet::new());
    loop {
        while let Some(ended) = in_flight.try_join_next() {
            ended?;
        }
        let now = Instant::now();
        let mut due = schedule.take_before(now.min(stage.end));
        for number in due.by_ref().take(max_in_flight - in_flight.len()) {
            let (operation, from) = (supply.next(&stage.performer.inserts), schedule.instant_of(number));
            let stage = stage.clone();
            in_flight.spawn(async move { stage.time(operation, from).await });
        }
        if !due.is_empty() {
            stage.tally.not_started(due.end - due.start, &no_room, now);
        }
        if due.end == total {
            in_flight.join_all().await;
            return Ok(());
        }
        schedule.tick().await;
    }
}
