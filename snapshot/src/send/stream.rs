//! One attempt to stream a snapshot's files, going on from what the receiver has already.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::sync::Arc;

use flotilla_engine::{IoContext, crash_point};
use flotilla_proto::peer::snapshot_answer::Kind;
use flotilla_proto::peer::snapshot_part::Part;
use flotilla_proto::peer::{SnapshotAnswer, SnapshotChunk, SnapshotPart};
use flotilla_proto::storage::SnapshotFile;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use super::cut::{Cut, CutFile};
use super::listing::{Entry, Phase};
use super::{Link, SendError, Sender};
use crate::{Order, Reason, SILENCE, STALL, blocking, folders, keeping_alive};

type Parts = mpsc::Sender<SnapshotPart>;

impl Sender {
    pub(super) async fn stream(
        &self,
        order: &Order,
        cut: &Cut,
        mut link: Link,
        entry: &Entry,
        progressed_at: &mut Instant,
    ) -> Result<(), SendError> {
        let (parts, outgoing) = mpsc::channel(2);
        send(&parts, Part::Offer(order.offer(cut.state.clone(), cut.expected_bytes()).to_wire(link.caller)))
            .await;
        let opened = timeout(SILENCE, link.client.send_snapshot(ReceiverStream::new(outgoing))).await;
        let mut answers = opened.map_err(|_| SendError::silence())??.into_inner();
        let offered_at = Instant::now();
        let answer = keeping_alive(next_answer(&mut answers), || entry.enter(Phase::Queued)).await;
        // Only a receiver's queue makes for a longer wait than silence does, and that is no stall.
        *progressed_at += offered_at.elapsed().saturating_sub(SILENCE);
        let answer = answer?;
        if answer.kind() != Kind::Accepted {
            return Ok(());
        }
        self.folders.metrics.resumptions.inc_by(u64::from(!answer.staged.is_empty()));
        let files = async {
            let show_life = || drop(parts.try_send(SnapshotPart { part: None }));
            keeping_alive(self.stream_files(cut, order.reason, &answer.staged, &parts, entry), show_life)
                .await?;
            std::future::pending().await
        };
        tokio::select! {
            failed = files => failed,
            last = next_answer(&mut answers) => last.map(drop),
        }
    }

    async fn stream_files(
        &self,
        cut: &Cut,
        reason: Reason,
        staged: &[SnapshotFile],
        parts: &Parts,
        entry: &Entry,
    ) -> Result<(), SendError> {
        entry.enter(Phase::Sending);
        let (mut position, mut bytes_before) = (0, 0);
        while let Some(file) = cut.file(position).await? {
            let mut reader = FileReader::open(file.clone(), position, staged.get(position).copied()).await?;
            let sent = if file.linked {
                &self.folders.metrics.linked_bytes
            } else {
                &self.folders.metrics.patch_bytes
            };
            loop {
                let chunk = reader.read(self.limiter.chunk_bytes()).await?;
                let (length, is_last) = (chunk.data.len(), chunk.whole.is_some());
                self.limiter.admit(length, reason).await;
                send(parts, Part::Chunk(chunk)).await;
                sent.inc_by(length as u64);
                entry.advance(length as u64, bytes_before + reader.offset, cut.expected_bytes());
                if is_last {
                    break;
                }
            }
            crash_point("send-file-sent");
            (position, bytes_before) = (position + 1, bytes_before + file.size);
        }
        send(parts, Part::End(true)).await;
        entry.enter(Phase::Installing);
        Ok(())
    }
}

/// Never returns if the receiver has hung up, since its answer then says why.
async fn send(parts: &Parts, part: Part) {
    if parts.send(SnapshotPart { part: Some(part) }).await.is_err() {
        std::future::pending().await
    }
}

/// The next answer that says more than that the receiver is alive.
async fn next_answer(answers: &mut Streaming<SnapshotAnswer>) -> Result<SnapshotAnswer, SendError> {
    loop {
        match timeout(SILENCE, answers.message()).await.map_err(|_| SendError::silence())?? {
            Some(answer) if answer.kind() == Kind::Working => {}
            Some(answer) if answer.kind() != Kind::Unspecified => return Ok(answer),
            _ => return Err(Status::unavailable("the receiver ended the transfer without an answer").into()),
        }
    }
}

struct FileReader {
    file: Arc<(File, CutFile)>,
    position: usize,
    offset: u64,
    crc32: u32,
}

impl FileReader {
    /// Starts after the staged bytes, if they are the same as this file's.
    async fn open(cut: CutFile, position: usize, staged: Option<SnapshotFile>) -> Result<Self, SendError> {
        on_disk(move || {
            let staged = staged.map_or((0, 0), |staged| (staged.size, staged.crc32));
            let is_prefix = staged.0 > 0 && folders::measure(&cut.path, staged.0)? == staged;
            let (offset, crc32) = if is_prefix { staged } else { (0, 0) };
            Ok(Self {
                file: Arc::new((File::open(&cut.path).cannot("open", &cut.path)?, cut)),
                position,
                offset,
                crc32,
            })
        })
        .await
    }

    async fn read(&mut self, most: usize) -> Result<SnapshotChunk, SendError> {
        let (file, offset, crc32) = (self.file.clone(), self.offset, self.crc32);
        let CutFile { size, linked, .. } = self.file.1;
        let (data, crc32) = on_disk(move || {
            let data =
                read_at(&file.0, offset, (size - offset).min(most as u64)).cannot("read", &file.1.path)?;
            let mut checksum = crc32fast::Hasher::new_with_initial(crc32);
            checksum.update(&data);
            Ok((data, checksum.finalize()))
        })
        .await?;
        (self.offset, self.crc32) = (offset + data.len() as u64, crc32);
        let whole = (self.offset == size).then_some(SnapshotFile { size, crc32, linked });
        Ok(SnapshotChunk { file: self.position as u32, offset, data: data.into(), whole })
    }
}

/// Unlike `read_exact_at`, this needs no buffer that was zeroed first.
fn read_at(mut file: &File, offset: u64, length: u64) -> io::Result<Vec<u8>> {
    let mut data = Vec::with_capacity(length as usize);
    file.seek(SeekFrom::Start(offset))?;
    let is_whole = file.take(length).read_to_end(&mut data)? as u64 == length;
    is_whole.then_some(data).ok_or(io::ErrorKind::UnexpectedEof.into())
}

async fn on_disk<T: Send + 'static>(
    work: impl FnOnce() -> flotilla_engine::Result<T> + Send + 'static,
) -> Result<T, SendError> {
    Ok(timeout(STALL, blocking(work)).await.map_err(|_| SendError::hung_disk())??)
}
