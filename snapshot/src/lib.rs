//! Moves a range's data to another node as files.
//!
//! The [`Sender`] queues an [`Order`], cuts the range out of a checkpoint and streams the files. The
//! [`Receiver`] stages them and puts each [`Stage`] to the node's store, which installs them through
//! an [`Intent`].

mod folders;
mod install;
mod limiter;
mod manifest;
mod metrics;
mod offer;
mod queue;
mod receive;
mod send;

use std::time::Duration;

pub use folders::Folders;
pub use install::{Intent, Outcome, Staging};
pub use manifest::{Manifest, SnapshotId};
pub use metrics::Metrics;
pub use offer::{Ending, Offer, Order, Reason, Stage, Verdict};
pub use receive::{Judge, Receiver};
pub use send::{Image, Link, SendError, Sender, Source};

/// The most file data in one message.
const CHUNK_BYTES: usize = 1 << 20;
/// Each end shows this often that it is alive, whatever it is waiting for.
const KEEP_ALIVE: Duration = Duration::from_secs(1);
/// A connection that carries nothing for this long counts as broken.
const SILENCE: Duration = Duration::from_secs(10);
/// A transfer fails after this long without progress, and nothing else times it out. Waiting for a
/// turn or for the rate limit does not count. Staged files are kept as long for a resumption.
const STALL: Duration = Duration::from_secs(60);

/// Runs disk work away from the async threads.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(value) => value,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and will drop the caller too.
        Err(_) => std::future::pending().await,
    }
}

/// Runs `work`, and calls `show_life` regularly until it ends.
async fn keeping_alive<T>(work: impl Future<Output = T>, show_life: impl Fn()) -> T {
    let mut work = std::pin::pin!(work);
    loop {
        match tokio::time::timeout(KEEP_ALIVE, &mut work).await {
            Ok(outcome) => return outcome,
            Err(_) => show_life(),
        }
    }
}
