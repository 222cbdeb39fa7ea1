//! What a caller may tune.

use std::time::Duration;

use tokio::time::Instant;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The limit on one operation, with all its parts and retries. The default is 10 seconds.
    pub timeout: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self { timeout: Duration::from_secs(10) }
    }
}

impl Options {
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }
}

/// The instant `timeout` from now. `Duration::MAX` is a fair way to ask for none, and must not overflow.
pub(crate) fn deadline_after(timeout: Duration) -> Instant {
    const NEVER: Duration = Duration::from_secs(10 * 365 * 24 * 3600);
    Instant::now() + timeout.min(NEVER)
}
