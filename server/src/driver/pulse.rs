//! Whether the node's disk answers. A node whose disk hangs falls silent, so that others take over.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

/// After this long without a write, the log is synced to see that it can be.
pub(super) const BEAT: Duration = Duration::from_secs(1);
/// Long enough that a disk that is merely overloaded causes no elections.
const HUNG_AFTER: Duration = Duration::from_secs(5);

/// When the write that is under way began, in milliseconds, or zero between writes.
#[derive(Default)]
pub(crate) struct Pulse(AtomicU64);

impl Pulse {
    pub(super) fn around<T>(&self, write: impl FnOnce() -> T) -> T {
        self.0.store(super::now().as_millis() as u64, Ordering::Relaxed);
        hang_for_tests();
        let outcome = write();
        self.0.store(0, Ordering::Relaxed);
        outcome
    }

    pub fn has_stopped(&self) -> bool {
        let began = self.0.load(Ordering::Relaxed);
        began != 0 && super::now() >= Duration::from_millis(began) + HUNG_AFTER
    }
}

/// In a debug build, the log hangs while the file that `FLOTILLA_HANG_WHILE` names exists.
fn hang_for_tests() {
    #[cfg(debug_assertions)]
    {
        static SWITCH: std::sync::LazyLock<Option<std::ffi::OsString>> =
            std::sync::LazyLock::new(|| std::env::var_os("FLOTILLA_HANG_WHILE"));
        while SWITCH.as_ref().is_some_and(|file| std::path::Path::new(file).exists()) {
            std::thread::sleep(Duration::from_millis(50));
        }
    }
}
