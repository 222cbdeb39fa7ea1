//! Whether the node's disk answers. A node whose disk hangs falls silent, so that others take over.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use flotilla_engine::{hang_point, hang_switch};

/// After this long without a write, the log is synced to see that it can be.
pub(super) const BEAT: Duration = Duration::from_secs(1);
/// Long enough that a disk that is merely overloaded causes no elections.
const LOG_HUNG_AFTER: Duration = Duration::from_secs(5);
/// Longer, as RocksDB holds writes back on purpose while its compactions catch up.
const DATA_HUNG_AFTER: Duration = Duration::from_secs(60);

/// When the writes that are under way began, in milliseconds, or zero between writes.
#[derive(Default)]
pub(crate) struct Pulse {
    log: AtomicU64,
    data: AtomicU64,
}

impl Pulse {
    pub(super) fn around_log<T>(&self, write: impl FnOnce() -> T) -> T {
        timed(&self.log, "log", write)
    }

    pub(super) fn around_data<T>(&self, write: impl FnOnce() -> T) -> T {
        timed(&self.data, "data", write)
    }

    pub fn has_stopped(&self) -> bool {
        // A test that stages a hang need not wait it out in full.
        let data_limit = if hang_switch().is_some() { LOG_HUNG_AFTER } else { DATA_HUNG_AFTER };
        [(&self.log, LOG_HUNG_AFTER), (&self.data, data_limit)].into_iter().any(|(began, limit)| {
            let began = began.load(Ordering::Relaxed);
            began != 0 && super::now() >= Duration::from_millis(began) + limit
        })
    }
}

fn timed<T>(began: &AtomicU64, step: &str, write: impl FnOnce() -> T) -> T {
    began.store(super::now().as_millis() as u64, Ordering::Relaxed);
    hang_point(step);
    let outcome = write();
    began.store(0, Ordering::Relaxed);
    outcome
}
