//! The receiving end of a transfer.

mod room;
mod stage;

use std::sync::Arc;
use std::time::{Duration, Instant};

use flotilla_engine::crash_point;
use flotilla_proto::peer::snapshot_answer::Kind;
use flotilla_proto::peer::snapshot_part::Part;
use flotilla_proto::peer::{SnapshotAnswer, SnapshotChunk, SnapshotPart};
use flotilla_proto::storage::SnapshotFile;
use flotilla_proto::{NodeId, RangeId};
use futures::{Stream, StreamExt};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Status};

use self::room::{Promise, Room};
use self::stage::{Inspector, Stager};
use crate::limiter::Limiter;
use crate::queue::Queue;
use crate::{
    Folders, Offer, Reason, SILENCE, STALL, SnapshotId, Stage, Staging, Verdict, blocking, keeping_alive,
};

const MAX_QUEUED: usize = 1024;
const POLL: Duration = Duration::from_millis(50);

type Answers = mpsc::Sender<Result<SnapshotAnswer, Status>>;

trait Parts: Stream<Item = Result<SnapshotPart, Status>> + Send + Unpin {}
impl<S: Stream<Item = Result<SnapshotPart, Status>> + Send + Unpin> Parts for S {}

/// The node's store, as a receiver sees it.
pub trait Judge: Send + Sync + 'static {
    /// `None` if the node is stopping. Once it has answered `Installed`, the staged files are the store's.
    fn consider(&self, offer: Offer, stage: Stage) -> impl Future<Output = Option<Verdict>> + Send;

    fn withdraw(&self, range: RangeId, snapshot: SnapshotId);
}

pub struct Receiver<J> {
    folders: Folders,
    judge: J,
    limiter: Limiter,
    queue: Queue,
    room: Room,
}

impl<J: Judge> Receiver<J> {
    pub fn new(folders: Folders, judge: J) -> Self {
        Self { folders, judge, limiter: Limiter::new(0), queue: Queue::default(), room: Room::default() }
    }

    pub fn set_rate(&self, bytes_per_second: u64) {
        self.limiter.set_rate(bytes_per_second);
    }

    /// Waits until the bytes of a backup or a restore may be taken in.
    pub async fn pace(&self, bytes: usize) {
        self.limiter.admit_spare(bytes).await;
    }

    /// Deletes staged files that no sender has come back for. To be called about once a second.
    pub fn tidy(&self) {
        self.folders.prune(|_| false);
    }

    /// Deletes the staged files of a transfer that its sender has given up.
    pub async fn forget(&self, range: RangeId, id: SnapshotId) {
        // The transfer's own stream may not have been seen to end yet.
        let deadline = Instant::now() + SILENCE;
        while self.folders.incoming((range, id)).exists() && Instant::now() < deadline {
            let folders = self.folders.clone();
            blocking(move || folders.prune(|key| key == (range, id))).await;
            tokio::time::sleep(POLL).await;
        }
    }

    pub async fn probe(&self, offer: Offer) -> Result<SnapshotAnswer, Status> {
        let expected_bytes = offer.expected_bytes;
        let verdict = self.judge.consider(offer, Stage::Probe).await;
        if verdict == Some(Verdict::Accepted) {
            self.room.promise(&self.folders, expected_bytes)?;
        }
        answer(verdict)
    }

    /// Runs in a task of its own, so that a sender that hangs up cannot interrupt an install.
    pub fn receive(
        self: Arc<Self>,
        from: NodeId,
        offer: Offer,
        parts: impl Stream<Item = Result<SnapshotPart, Status>> + Send + Unpin + 'static,
    ) -> ReceiverStream<Result<SnapshotAnswer, Status>> {
        let (answers, outgoing) = mpsc::channel(4);
        tokio::spawn(async move {
            let show_life = || {
                drop(answers.try_send(Ok(SnapshotAnswer { kind: Kind::Working.into(), staged: Vec::new() })))
            };
            let last = keeping_alive(self.take_in_turn(from, offer, parts, &answers), show_life).await;
            let _ = timeout(SILENCE, answers.send(last)).await;
        });
        ReceiverStream::new(outgoing)
    }

    async fn take_in_turn(
        &self,
        from: NodeId,
        offer: Offer,
        parts: impl Parts,
        answers: &Answers,
    ) -> Result<SnapshotAnswer, Status> {
        if self.queue.len() >= MAX_QUEUED {
            return Err(Status::aborted("too many snapshots are waiting for the receiver"));
        }
        let key @ (range, id) = (offer.range(), offer.manifest.id);
        let turn = self.queue.wait_for_turn(offer.reason, Instant::now(), from);
        let _turn = tokio::select! {
            turn = keeping_alive(turn, || self.folders.renew(key)) => turn,
            () = answers.closed() => return Err(Status::cancelled("the sender has left")),
        };
        if !self.folders.claim(key) {
            // The store knows better if that is because the snapshot is installed.
            let verdict = self
                .judge
                .consider(offer, Stage::Probe)
                .await
                .filter(|verdict| *verdict == Verdict::NotNeeded);
            return verdict
                .map_or(Err(Status::unavailable("an earlier attempt has not ended yet")), |verdict| {
                    answer(Some(verdict))
                });
        }
        let outcome = self.take(offer, parts, answers).await;
        self.judge.withdraw(range, id);
        let folders = self.folders.clone();
        match &outcome {
            Ok(Some(Verdict::Installed)) => {
                blocking(move || folders.prune(|(other, _)| other == range)).await
            }
            // A node that is stopping may have recorded an intent that needs the files.
            Ok(None) => {}
            Err(status) if status.code() == Code::Unavailable => blocking(move || folders.release(key)).await,
            _ => blocking(move || folders.discard(range, id)).await,
        }
        answer(outcome?)
    }

    async fn take(
        &self,
        mut offer: Offer,
        parts: impl Parts,
        answers: &Answers,
    ) -> Result<Option<Verdict>, Status> {
        let verdict = self.judge.consider(offer.clone(), Stage::Reserve).await;
        if verdict != Some(Verdict::Accepted) {
            return Ok(verdict);
        }
        let (folders, key) = (self.folders.clone(), (offer.range(), offer.manifest.id));
        let stager = on_disk(move || {
            folders.prune(|(range, _)| range == key.0);
            Stager::open(folders.incoming(key))
        });
        let stager = stager.await?;
        let staged_bytes = stager.staged.iter().map(|file| file.size).sum();
        let room = self.room.promise(&self.folders, offer.expected_bytes.saturating_sub(staged_bytes))?;
        let accepted = SnapshotAnswer { kind: Kind::Accepted.into(), staged: stager.staged.clone() };
        let _ = timeout(SILENCE, answers.send(Ok(accepted))).await;

        let inspector = Inspector::new(offer.manifest.state.descriptor.span.clone());
        offer.manifest.files = self.stage(offer.reason, stager, inspector, room, parts, answers).await?;
        crash_point("receive-all-staged");
        // Waiting here, and not in the install, leaves the replica free to serve.
        let deadline = Instant::now() + STALL;
        while self.folders.engine.data.is_level_0_crowded() && Instant::now() < deadline {
            tokio::time::sleep(POLL).await;
        }
        Ok(self.judge.consider(offer, Stage::Install).await)
    }

    /// Files are inspected while later ones arrive.
    async fn stage(
        &self,
        reason: Reason,
        mut stager: Stager,
        mut inspector: Inspector,
        mut room: Promise<'_>,
        mut parts: impl Parts,
        answers: &Answers,
    ) -> Result<Vec<SnapshotFile>, Status> {
        let (arrivals, mut to_inspect) = mpsc::channel(8);
        let write = async move {
            while let Some(chunk) = next_chunk(&mut parts).await? {
                // After the rate is lowered, one chunk can wait for hours.
                tokio::select! {
                    biased;
                    () = self.limiter.admit(chunk.data.len(), reason) => {}
                    () = answers.closed() => return Err(broken_connection()),
                }
                self.folders.metrics.received_bytes.inc_by(chunk.data.len() as u64);
                if !room.spend(chunk.data.len() as u64) {
                    self.room.promise(&self.folders, chunk.data.len() as u64)?;
                }
                let arrival;
                (stager, arrival) =
                    on_disk(move || stager.write(&chunk).map(|arrival| (stager, arrival))).await?;
                if let Some(arrival) = arrival
                    && arrivals.send(arrival).await.is_err()
                {
                    break;
                }
            }
            on_disk(move || stager.finish()).await
        };
        let inspect = async move {
            while let Some(arrival) = to_inspect.recv().await {
                inspector = on_disk(move || inspector.inspect(arrival).map(|()| inspector)).await?;
            }
            Ok::<_, Status>(inspector.files)
        };
        // Neither is dropped while its disk work runs, so the files are at rest when this returns.
        let (written, files) = tokio::join!(write, inspect);
        let files = files?;
        written.map(|()| files)
    }
}

/// `None` after the last file. Every way in which a connection breaks comes out as `Unavailable`.
async fn next_chunk(parts: &mut impl Parts) -> Result<Option<SnapshotChunk>, Status> {
    loop {
        let Ok(Some(Ok(SnapshotPart { part }))) = timeout(SILENCE, parts.next()).await else {
            return Err(broken_connection());
        };
        match part {
            None => {}
            Some(Part::Chunk(chunk)) => return Ok(Some(chunk)),
            Some(Part::End(_)) => return Ok(None),
            Some(Part::Offer(_)) => return Err(Status::invalid_argument("a snapshot has a second offer")),
        }
    }
}

fn broken_connection() -> Status {
    Status::unavailable("the connection from the sender broke")
}

async fn on_disk<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Status> + Send + 'static,
) -> Result<T, Status> {
    timeout(STALL, blocking(work))
        .await
        .map_err(|_| Status::deadline_exceeded("the receiver's disk does not answer"))?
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
    Ok(SnapshotAnswer { kind: kind.into(), staged: Vec::new() })
}
