//! The sending end of a transfer.

mod checkpoints;
mod cut;
mod image;
mod listing;
mod stream;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use flotilla_proto::RangeId;
use flotilla_proto::admin::SnapshotInfo;
use flotilla_proto::peer::peer_client::PeerClient;
use flotilla_proto::peer::snapshot_answer::Kind;
use flotilla_proto::peer::{Caller, DropSnapshotRequest};
use tokio::time::{self, timeout};
use tonic::transport::Channel;
use tonic::{Code, Status};

use self::checkpoints::{Checkpoints, Interest};
use self::cut::Cut;
pub use self::image::Image;
use self::listing::{Entry, Listing, Phase};
use crate::limiter::Limiter;
use crate::queue::Queue;
use crate::{Ending, Folders, Order, SILENCE, STALL};

/// After this long in the queue an order is handed back to be renewed, and keeps its place. That
/// bounds the log that its leader holds for a transfer that has not started.
const ORDER_LIFETIME: Duration = Duration::from_secs(30);
const RECONNECT: Duration = Duration::from_millis(100);

/// The node's replicas, as a sender sees them.
pub trait Source: Send + Sync + 'static {
    /// A reading of the clock that `whole_since` goes by.
    fn now(&self) -> Duration;

    /// Since when the node's data of a range has been whole, if it is now. An install or a removal
    /// deletes keys before it changes the range's state, so the state alone does not tell.
    fn whole_since(&self, range: RangeId) -> Option<Duration>;
}

/// A connection to the receiver that carries nothing but snapshots.
#[derive(Clone)]
pub struct Link {
    pub client: PeerClient<Channel>,
    pub caller: Caller,
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum SendError {
    /// Another replica might do better.
    #[error("{0}")]
    Source(String),
    #[error("{}", .0.message())]
    Receiver(#[from] Status),
}

impl From<flotilla_engine::Error> for SendError {
    fn from(error: flotilla_engine::Error) -> Self {
        Self::Source(error.to_string())
    }
}

impl SendError {
    fn silence() -> Self {
        Status::unavailable("the receiver is silent").into()
    }

    fn hung_disk() -> Self {
        Self::Source("the sender's disk does not answer".into())
    }

    /// A broken connection shows up under any of these codes, and no refusal uses them.
    fn is_broken_link(&self) -> bool {
        matches!(self, Self::Receiver(status) if matches!(status.code(), Code::Unavailable | Code::Unknown | Code::Cancelled | Code::Internal))
    }
}

pub struct Sender {
    folders: Folders,
    source: Box<dyn Source>,
    queue: Queue,
    limiter: Limiter,
    checkpoints: Checkpoints,
    listing: Listing,
    may_link: AtomicBool,
}

impl Sender {
    pub fn new(folders: Folders, source: impl Source) -> Self {
        Self {
            folders,
            source: Box::new(source),
            queue: Queue::default(),
            limiter: Limiter::new(0),
            checkpoints: Checkpoints::default(),
            listing: Listing::default(),
            may_link: AtomicBool::new(true),
        }
    }

    /// Reads the files of an order's range through, so that the node notes any damage to them.
    pub async fn verify_source(&self, order: &Order) {
        let (engine, span) = (self.folders.engine.clone(), order.state.descriptor.span.clone());
        let verify =
            move || engine.data.files(Some(&span))?.iter().try_for_each(|file| engine.data.verify(file));
        if self.folders.engine.data.damage().is_none() {
            let _ = timeout(STALL, tokio::task::spawn_blocking(verify)).await;
        }
    }

    /// A new rate applies to transfers under way too.
    pub fn configure(&self, bytes_per_second: u64, may_link: bool) {
        self.limiter.set_rate(bytes_per_second);
        self.may_link.store(may_link, Ordering::Relaxed);
    }

    /// Transfers that are queued or running.
    pub fn load(&self) -> usize {
        self.queue.len()
    }

    /// Those, and the latest failures.
    pub fn list(&self) -> Vec<SnapshotInfo> {
        self.listing.list()
    }

    /// Lets go of a checkpoint that no waiting range can use. To be called about once a second.
    pub fn tidy(&self) {
        self.checkpoints.release_unless_awaited(self.source.now());
    }

    /// Dropping the future cancels the transfer.
    pub async fn send(self: &Arc<Self>, order: &Order, link: Link) -> Result<Ending, SendError> {
        let (entry, interest) =
            (self.listing.add(order, link.caller, &self.folders.metrics), self.checkpoints.interest());
        let needed_since = Instant::now().checked_sub(order.waited).unwrap_or_else(Instant::now);
        let Ok(_turn) =
            timeout(ORDER_LIFETIME, self.queue.wait_for_turn(order.reason, needed_since, order.to.node))
                .await
        else {
            return Ok(Ending::Postponed);
        };
        let outcome = self.transfer(order, link, &entry, interest).await;
        if let Err(error) = &outcome {
            self.folders.metrics.failures.inc();
            entry.fail(error);
        }
        outcome.map(|()| Ending::Delivered)
    }

    async fn transfer(
        self: &Arc<Self>,
        order: &Order,
        mut link: Link,
        entry: &Entry,
        interest: Interest,
    ) -> Result<(), SendError> {
        entry.enter(Phase::Building);
        let expected_bytes = self.folders.engine.data.approximate_size(&order.state.descriptor.span);
        let probe = order.offer(order.state.clone(), expected_bytes).to_wire(link.caller);
        if timeout(SILENCE, link.client.probe_snapshot(probe))
            .await
            .map_err(|_| SendError::silence())??
            .get_ref()
            .kind()
            == Kind::NotNeeded
        {
            return Ok(());
        }
        let cut = Cut::start(self.clone(), order.clone(), interest).await?;
        let mut staged = StagedFiles { link: Some(link.clone()), order };
        let (mut furthest, mut progressed_at) = (0, time::Instant::now());
        loop {
            let error = match self.stream(order, &cut, link.clone(), entry, &mut progressed_at).await {
                Err(error) if error.is_broken_link() => error,
                Err(error) => return Err(error),
                Ok(()) => break,
            };
            if entry.sent_bytes() > furthest {
                (furthest, progressed_at) = (entry.sent_bytes(), time::Instant::now());
            } else if progressed_at.elapsed() >= STALL {
                return Err(Status::deadline_exceeded(format!(
                    "no progress for {} s: {error}",
                    STALL.as_secs()
                ))
                .into());
            }
            entry.enter(Phase::Resuming(error.to_string()));
            time::sleep(RECONNECT).await;
        }
        staged.link = None;
        Ok(())
    }
}

/// Tells the receiver to drop what it has staged, on every way out of a transfer but success.
struct StagedFiles<'a> {
    link: Option<Link>,
    order: &'a Order,
}

impl Drop for StagedFiles<'_> {
    fn drop(&mut self) {
        let Some((Link { mut client, caller }, runtime)) =
            self.link.take().zip(tokio::runtime::Handle::try_current().ok())
        else {
            return;
        };
        let request = DropSnapshotRequest {
            caller: Some(caller),
            range: self.order.range().0,
            snapshot: self.order.id.0,
        };
        runtime.spawn(async move { timeout(SILENCE, client.drop_snapshot(request)).await });
    }
}
