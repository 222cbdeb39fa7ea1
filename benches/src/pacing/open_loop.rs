//! Operations that start on a schedule, whether or not the ones before have ended.
//!
//! # Invariants
//! 1. Each operation that falls due is either started or counted as an error.
//! 2. Latency counts from when it was due, so a stall is charged to every operation that it holds up.
//! 3. There are no fewer workers than operations in flight, so none waits for another to end. Workers
//!    are kept, because a new task for each operation would cost a copy of several kilobytes.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::{Schedule, Stage};
use crate::target::Target;
use crate::workload::Supply;

struct Orders {
    /// When each operation that no worker has taken yet was due.
    waiting: Mutex<VecDeque<Instant>>,
    /// One for each that is waiting. A worker that gets a permit and finds no order is dismissed.
    permits: Semaphore,
    /// Includes those that are waiting.
    in_flight: AtomicUsize,
}

pub async fn drive(
    stage: &Arc<Stage<impl Target>>,
    supply: impl Fn() -> Supply,
    mut schedule: Schedule,
    max_in_flight: usize,
) {
    let no_room = format!(
        "an operation was due while {max_in_flight} were in flight; lower --rate, or raise --max-in-flight"
    );
    let orders =
        Arc::new(Orders { waiting: Mutex::default(), permits: Semaphore::new(0), in_flight: 0.into() });
    let (total, mut workers) = (schedule.count_before(stage.end), JoinSet::new());
    loop {
        let now = Instant::now();
        let mut due = schedule.take_before(now.min(stage.end));
        let starting = (max_in_flight - orders.in_flight.load(Relaxed)).min((due.end - due.start) as usize);
        let in_flight = orders.in_flight.fetch_add(starting, Relaxed) + starting;
        orders.waiting.lock().extend(due.by_ref().take(starting).map(|number| schedule.instant_of(number)));
        orders.permits.add_permits(starting);
        while workers.len() < in_flight {
            workers.spawn(work(stage.clone(), orders.clone(), supply()));
        }
        if !due.is_empty() {
            stage.tally.not_started(due.end - due.start, &no_room, now);
        }
        if due.end == total {
            break;
        }
        schedule.tick().await;
    }
    orders.permits.add_permits(workers.len());
    workers.join_all().await;
}

async fn work(stage: Arc<Stage<impl Target>>, orders: Arc<Orders>, mut supply: Supply) {
    while let Ok(permit) = orders.permits.acquire().await {
        permit.forget();
        let Some(due) = orders.waiting.lock().pop_front() else { return };
        stage.time(supply.next(&stage.performer.inserts), due).await;
        orders.in_flight.fetch_sub(1, Relaxed);
    }
}
