//! The sending end of a transfer.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use flotilla_engine::IoContext;
use flotilla_proto::peer::peer_client::PeerClient;
use flotilla_proto::peer::snapshot_answer::Kind;
use flotilla_proto::peer::snapshot_part::Part;
use flotilla_proto::peer::{Caller, SnapshotAnswer, SnapshotChunk, SnapshotPart};
use prometheus::Registry;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;
use tonic::transport::Channel;

use crate::cut::Cut;
use crate::limiter::Limiter;
use crate::metrics::SendMetrics;
use crate::queue::Queue;
use crate::{Folders, Order, STALL, blocking};

/// A connection to the receiver that carries nothing but snapshots.
pub struct Link {
    pub client: PeerClient<Channel>,
    pub caller: Caller,
}

#[derive(Debug, thiserror::Error)]
pub enum SendError {
    #[error(transparent)]
    Disk(#[from] flotilla_engine::Error),
    #[error("{}", .0.message())]
    Receiver(#[from] tonic::Status),
    #[error("the receiver was silent for {} s", STALL.as_secs())]
    Stalled(#[from] tokio::time::error::Elapsed),
    #[error("the receiver ended the transfer without an answer")]
    Unanswered,
}

pub struct Sender {
    folders: Folders,
    queue: Queue,
    limiter: Limiter,
    metrics: SendMetrics,
}

impl Sender {
    pub fn new(folders: Folders, rate: u64, registry: &Registry) -> prometheus::Result<Self> {
        Ok(Self {
            folders,
            queue: Queue::default(),
            limiter: Limiter::new(rate),
            metrics: SendMetrics::register(registry)?,
        })
    }

    pub fn set_rate(&self, bytes_per_second: u64) {
        self.limiter.set_rate(bytes_per_second);
    }

    /// Returns once the follower needs no snapshot any more. Dropping the future cancels the transfer.
    pub async fn send(&self, order: &Order, link: Link) -> Result<(), SendError> {
        let _turn = self.queue.wait_for_turn(order.reason, order.to.node).await;
        self.transfer(order, link).await.inspect_err(|_| self.metrics.failures.inc())
    }

    async fn transfer(&self, order: &Order, Link { mut client, caller }: Link) -> Result<(), SendError> {
        let probed = timeout(STALL, client.probe_snapshot(order.probe().to_wire(caller))).await??;
        if probed.get_ref().kind() == Kind::NotNeeded {
            return Ok(());
        }
        let (folders, owned) = (self.folders.clone(), order.clone());
        let cut = blocking(move || Cut::take(&folders, &owned)).await?;

        let (parts, outgoing) = mpsc::channel(2);
        let offer = Part::Offer(order.offer(cut.manifest.clone()).to_wire(caller));
        let _ = parts.send(SnapshotPart { part: Some(offer) }).await;
        let mut answers =
            timeout(STALL, client.send_snapshot(ReceiverStream::new(outgoing))).await??.into_inner();
        if next_answer(&mut answers).await? == Kind::Accepted {
            let stream = async {
                self.stream_files(&cut, &parts).await?;
                std::future::pending().await
            };
            tokio::select! {
                failed = stream => return failed,
                answer = next_answer(&mut answers) => answer?,
            };
        }
        Ok(())
    }

    async fn stream_files(&self, cut: &Cut, parts: &mpsc::Sender<SnapshotPart>) -> Result<(), SendError> {
        for (position, listed) in cut.manifest.files.iter().enumerate() {
            let path = Arc::new(cut.path(position));
            let file = Arc::new(File::open(&*path).cannot("open", &path)?);
            let mut offset = 0;
            while offset < listed.size {
                let length = (listed.size - offset).min(self.limiter.chunk_bytes() as u64) as usize;
                let (file, path) = (file.clone(), path.clone());
                let read = move || {
                    let mut data = vec![0; length];
                    file.read_exact_at(&mut data, offset).cannot("read", &path).map(|()| data)
                };
                let chunk =
                    SnapshotChunk { file: position as u32, offset, data: blocking(read).await?.into() };
                self.limiter.admit(length).await;
                if parts.send(SnapshotPart { part: Some(Part::Chunk(chunk)) }).await.is_err() {
                    // The receiver has hung up, and its answer says why.
                    return Ok(());
                }
                self.metrics.patch_bytes.inc_by(length as u64);
                offset += length as u64;
            }
        }
        Ok(())
    }
}

/// The next answer that says more than that the receiver is alive.
async fn next_answer(answers: &mut Streaming<SnapshotAnswer>) -> Result<Kind, SendError> {
    loop {
        match timeout(STALL, answers.message()).await??.map(|answer| answer.kind()) {
            Some(Kind::Working) => {}
            Some(Kind::Unspecified) | None => return Err(SendError::Unanswered),
            Some(kind) => return Ok(kind),
        }
    }
}
