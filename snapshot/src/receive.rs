//! The receiving end of a transfer.

use std::sync::Arc;
use std::time::Duration;

use flotilla_proto::RangeId;
use flotilla_proto::peer::snapshot_answer::Kind;
use flotilla_proto::peer::snapshot_part::Part;
use flotilla_proto::peer::{SnapshotAnswer, SnapshotPart};
use futures::{Stream, StreamExt};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use crate::limiter::Limiter;
use crate::stage::Stager;
use crate::{Folders, Offer, STALL, SnapshotId, Stage, Verdict, blocking, folders};

const MAX_RUNNING: usize = 4;
const KEEP_ALIVE: Duration = Duration::from_secs(1);

type Answers = mpsc::Sender<Result<SnapshotAnswer, Status>>;

/// The node's store, as a receiver sees it.
pub trait Judge: Send + Sync + 'static {
    /// `None` if the node is stopping.
    fn consider(&self, offer: Offer, stage: Stage) -> impl Future<Output = Option<Verdict>> + Send;

    fn withdraw(&self, range: RangeId, snapshot: SnapshotId);
}

pub struct Receiver<J> {
    folders: Folders,
    judge: J,
    limiter: Limiter,
    slots: Semaphore,
}

impl<J: Judge> Receiver<J> {
    pub fn new(folders: Folders, judge: J, rate: u64) -> Self {
        Self { folders, judge, limiter: Limiter::new(rate), slots: Semaphore::new(MAX_RUNNING) }
    }

    pub fn set_rate(&self, bytes_per_second: u64) {
        self.limiter.set_rate(bytes_per_second);
    }

    pub async fn probe(&self, offer: Offer) -> Result<SnapshotAnswer, Status> {
        answer(self.judge.consider(offer, Stage::Probe).await)
    }

    /// Runs in a task of its own, so that a sender that hangs up cannot interrupt an install.
    pub fn receive(
        self: Arc<Self>,
        offer: Offer,
        parts: impl Stream<Item = Result<SnapshotPart, Status>> + Send + Unpin + 'static,
    ) -> ReceiverStream<Result<SnapshotAnswer, Status>> {
        let (answers, outgoing) = mpsc::channel(4);
        tokio::spawn(async move {
            let keep_alive = async {
                loop {
                    tokio::time::sleep(KEEP_ALIVE).await;
                    let _ = answers.try_send(Ok(SnapshotAnswer { kind: Kind::Working.into() }));
                }
            };
            let last = tokio::select! {
                last = self.take(offer, parts, &answers) => last,
                never = keep_alive => never,
            };
            let _ = timeout(STALL, answers.send(last)).await;
        });
        ReceiverStream::new(outgoing)
    }

    async fn take(
        &self,
        offer: Offer,
        parts: impl Stream<Item = Result<SnapshotPart, Status>> + Unpin,
        answers: &Answers,
    ) -> Result<SnapshotAnswer, Status> {
        let _slot = tokio::select! {
            slot = self.slots.acquire() => slot,
            () = answers.closed() => return Err(Status::cancelled("the sender has left")),
        };
        let (range, id, dir) = (offer.range(), offer.manifest.id, self.folders.incoming(offer.manifest.id));
        let (files, owned) = (offer.manifest.files.clone(), dir.clone());
        // Fails for a repeat of a transfer that is still running, before anything of it is disturbed.
        let stager = blocking(move || Stager::create(owned, files)).await?;

        let mut verdict = Ok(self.judge.consider(offer.clone(), Stage::Reserve).await);
        if verdict.as_ref().is_ok_and(|verdict| *verdict == Some(Verdict::Accepted)) {
            let _ = timeout(STALL, answers.send(answer(Some(Verdict::Accepted)))).await;
            verdict = match self.stage(stager, parts).await {
                Ok(()) => Ok(self.judge.consider(offer, Stage::Install).await),
                Err(status) => Err(status),
            };
            self.judge.withdraw(range, id);
        }
        // A node that is stopping may have recorded an intent that needs the files.
        if !matches!(verdict, Ok(None)) {
            blocking(move || folders::remove(&dir)).await;
        }
        answer(verdict?)
    }

    async fn stage(
        &self,
        mut stager: Stager,
        mut parts: impl Stream<Item = Result<SnapshotPart, Status>> + Unpin,
    ) -> Result<(), Status> {
        while !stager.is_complete() {
            let part = timeout(STALL, parts.next())
                .await
                .map_err(|_| Status::deadline_exceeded("the sender has stalled"))?;
            let Some(SnapshotPart { part: Some(Part::Chunk(chunk)) }) = part.transpose()? else {
                return Err(Status::aborted("the snapshot ended before its last file"));
            };
            self.limiter.admit(chunk.data.len()).await;
            stager = blocking(move || stager.write(&chunk).map(|()| stager)).await?;
        }
        blocking(move || stager.finish()).await
    }
}

fn answer(verdict: Option<Verdict>) -> Result<SnapshotAnswer, Status> {
    let kind = match verdict.ok_or_else(|| Status::unavailable("the receiver is stopping"))? {
        Verdict::Accepted => Kind::Accepted,
        Verdict::NotNeeded => Kind::NotNeeded,
        Verdict::Installed => Kind::Installed,
        Verdict::Refused(reason) => {
            return Err(Status::failed_precondition(format!("the snapshot was refused: {reason}")));
        }
    };
    Ok(SnapshotAnswer { kind: kind.into() })
}
