//! Waiting on conditions.

use std::fmt::Debug;
use std::time::Duration;

use anyhow::{Result, ensure};
use tokio::time::{sleep, timeout};

/// Only a failing test waits this long, so it is set for the slowest machine.
pub const PATIENCE: Duration = Duration::from_secs(60);
pub(crate) const POLL_EVERY: Duration = Duration::from_millis(25);

/// Repeats `attempt` until it succeeds. Giving up reports the last error.
pub async fn wait_for<T>(goal: &str, mut attempt: impl AsyncFnMut() -> Result<T>) -> T {
    let mut last_error = String::from("the first attempt never ended");
    let attempts = async {
        loop {
            match attempt().await {
                Ok(value) => return value,
                Err(error) => last_error = format!("{error:#}"),
            }
            sleep(POLL_EVERY).await;
        }
    };
    let outcome = timeout(PATIENCE, attempts).await;
    outcome.unwrap_or_else(|_| panic!("gave up waiting until {goal}: {last_error}"))
}

pub async fn wait_until(goal: &str, mut holds: impl AsyncFnMut() -> bool) {
    wait_for(goal, async || require(holds().await, |holds| *holds)).await;
}

/// Passes on a value that meets the condition, and shows one that does not.
pub fn require<T: Debug>(value: T, condition: impl FnOnce(&T) -> bool) -> Result<T> {
    ensure!(condition(&value), "last saw {value:?}");
    Ok(value)
}
