//! What a caller may tune.

use std::time::Duration;

use flotilla_tls::Tls;
use tokio::time::Instant;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The limit on one operation, with all its parts and retries. The default is 10 seconds.
    pub timeout: Duration,
    /// The certificate to connect with. The default is none, and plain text.
    pub tls: Option<Tls>,
}

impl Default for Options {
    fn default() -> Self {
        Self { timeout: Duration::from_secs(10), tls: None }
    }
}

impl Options {
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    #[must_use]
    pub fn tls(mut self, tls: impl Into<Option<Tls>>) -> Self {
        self.tls = tls.into();
        self
    }
}

/// The instant `timeout` from now. `Duration::MAX` is a fair way to ask for none, and must not overflow.
pub(crate) fn deadline_after(timeout: Duration) -> Instant {
    const NEVER: Duration = Duration::from_secs(10 * 365 * 24 * 3600);
    Instant::now() + timeout.min(NEVER)
}
