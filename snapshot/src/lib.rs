//! Moves a range's data to another node as files.
//!
//! The [`Sender`] queues an [`Order`], cuts the range out of a checkpoint and streams the files. The
//! [`Receiver`] stages them and puts each [`Stage`] to the node's store, which installs them through
//! an [`Intent`].

mod cut;
mod folders;
mod install;
mod limiter;
mod manifest;
mod metrics;
mod offer;
mod queue;
mod receive;
mod send;
mod stage;

pub use folders::Folders;
pub use install::{Intent, Outcome, Staging};
pub use manifest::{Manifest, SnapshotId};
pub use offer::{Offer, Order, Reason, Stage, Verdict};
pub use receive::{Judge, Receiver};
pub use send::{Link, SendError, Sender};

/// The most file data in one message.
const CHUNK_BYTES: usize = 1 << 20;
/// A transfer fails when the other side has been silent for this long. Nothing else times it out.
const STALL: std::time::Duration = std::time::Duration::from_secs(30);

/// Runs disk work away from the async threads.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(value) => value,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and will drop the caller too.
        Err(_) => std::future::pending().await,
    }
}
