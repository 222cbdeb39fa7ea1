//! Ranges that are written for over a second with no read, and then read.
//!
//! A leader that holds no lease acknowledges writes before it applies them. The read that follows the
//! last acknowledgement at once must still see it.

use std::time::Duration;

use futures::future::join_all;
use tokio::time::sleep;

use super::lanes::{Lane, QUIET};
use super::register::Register;
use super::run::Run;
use super::workload::Kind;

/// Well above the life of a lease.
const UNREAD_FOR: Duration = Duration::from_millis(1200);
/// Long enough for a range to fall asleep.
const REST: Duration = Duration::from_secs(2);
const SHARE_OF_RATE: f64 = 0.2;
/// At high rates, keeps a history short.
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);
const MOST_PUTS: usize = 300;

/// Each lane has one client and one key at a time, so nothing else reads its ranges.
pub async fn work(run: &Run<'_>) {
    join_all(QUIET.map(|lane| use_keys(run, lane))).await;
}

async fn use_keys(run: &Run<'_>, lane: Lane) {
    loop {
        let register = Register::new(run, lane);
        let was_read = write_unread(run, &register).await
            && match fastrand::u8(..4) {
                0 => register.swap(Kind::QuietRead).await,
                _ => register.get(Kind::QuietRead).await,
            };
        register.retire().await;
        if !run.has_faults_ahead() && (was_read || run.report().done(Kind::QuietRead) > 0) {
            return;
        }
        if run.has_faults_ahead() && fastrand::u8(..4) == 0 {
            sleep(REST).await;
        }
    }
}

/// Returns true straight after an acknowledgement that came `UNREAD_FOR` after the first.
async fn write_unread(run: &Run<'_>, register: &Register<'_>) -> bool {
    let (mut pace, mut first_done) = (run.pace(QUIET.len(), SHARE_OF_RATE), None);
    for _ in 0..MOST_PUTS {
        tokio::join!(pace.tick(), sleep(SHORTEST_PAUSE));
        if register.put(Kind::QuietPut).await {
            let now = run.elapsed();
            if now - *first_done.get_or_insert(now) >= UNREAD_FOR {
                return true;
            }
        }
    }
    false
}
