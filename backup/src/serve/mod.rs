//! A node's side of a backup: it holds an image of one range on a thread of its own, and answers asks for it.

mod conversation;
mod differ;
#[cfg(test)]
mod tests;

use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use flotilla_engine::{Error, IoContext, PatchSink, PatchWriter, Result};
use flotilla_proto::backup::copy_ask::Kind as Ask;
use flotilla_proto::backup::copy_piece::Kind as Piece;
use flotilla_proto::backup::{CopyAsk, CopyPiece, Ended, FileEnd, Opened};
use flotilla_proto::{Malformed, NodeId, RangeId, Span, Table};
use flotilla_snapshot::{Image, Sender};
use futures::TryStreamExt;
use futures::stream::BoxStream;
use ring::digest::{Context, SHA256};
use tokio::sync::{Semaphore, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

pub use self::conversation::{Asker, Conversation, Pieces};
pub(crate) use self::differ::Differ;
use crate::records::as_of;

const MAX_COPIES: usize = 8;

pub struct CopyOrder {
    pub node: NodeId,
    pub range: RangeId,
    pub span: Span,
    /// The image must show this much of the range's log.
    pub applied_index: u64,
    pub timestamp: u64,
}

struct Server {
    sender: Arc<Sender>,
    order: CopyOrder,
    made: mpsc::Sender<Result<Piece, Status>>,
}

/// `asks` are those that follow the opening.
pub fn serve(
    sender: Arc<Sender>,
    order: CopyOrder,
    asker: Asker,
    asks: BoxStream<'static, CopyAsk>,
) -> Result<Pieces, Status> {
    static PLACES: Semaphore = Semaphore::const_new(MAX_COPIES);
    let busy = |_| Status::unavailable(format!("node {} is busy with other backups", order.node));
    let place = PLACES.try_acquire().map_err(busy)?;
    let ((made, to_send), (taken, to_answer)) = (mpsc::channel(1), mpsc::channel(1));
    let server = Server { sender: sender.clone(), order, made };
    let run = move || {
        let _place = place;
        if let Err(status) = server.run(to_answer) {
            let _ = server.made.blocking_send(Err(status));
        }
    };
    let spawned = std::thread::Builder::new().name("backup-copy".into()).spawn(run);
    spawned.map_err(|cause| Status::unavailable(format!("cannot start a thread: {cause}")))?;
    let pieces = ReceiverStream::new(to_send).map_ok(|kind| CopyPiece { kind: Some(kind) });
    let pace = move |bytes| {
        let sender = sender.clone();
        async move { sender.pace(bytes).await }
    };
    Ok(Conversation { asker, asks, taken, pieces: Box::pin(pieces) }.start(pace))
}

impl Server {
    fn run(&self, mut asks: mpsc::Receiver<CopyAsk>) -> Result<(), Status> {
        let CopyOrder { node, range, span, applied_index, .. } = &self.order;
        let failed = |error: Error| match format!("node {node} cannot copy range {range}: {error}") {
            message if error.is_damage() => Status::data_loss(message + "; run `flotilla check`"),
            message => Status::unavailable(message),
        };
        let changed =
            || Status::unavailable(format!("range {range} has changed while node {node} copied it"));
        let opened = || self.send(Piece::Opened(Opened { node: node.0, end: span.end.clone() }));
        let image =
            self.sender.image(*range, span, *applied_index, opened).map_err(failed)?.ok_or_else(changed)?;
        while let Some(CopyAsk { start, end, kind }) = asks.blocking_recv() {
            let asked = Span { start, end };
            let answered = match kind.filter(|_| span.covers(&asked) && !asked.is_empty()) {
                Some(Ask::Whole(_)) => self.send_whole(&image, &asked).map(|()| Bytes::new()),
                Some(Ask::Fingerprints(known)) => self.send_changes(&image, &asked, Differ::new(&known)?),
                _ => return Err(Malformed("an ask is of no known kind, or outside its range").into()),
            };
            let seal = answered.map_err(failed)?;
            if !image.is_intact().map_err(failed)? {
                return Err(changed());
            }
            self.send(Piece::Ended(Ended { seal })).map_err(failed)?;
        }
        Ok(())
    }

    /// Raw data needs no sifting, so its files can travel as they are.
    fn send_whole(&self, image: &Image, span: &Span) -> Result<()> {
        if let Some(mut files) = image.files_of(span).filter(|_| Table::of(&span.start) == Some(Table::Raw)) {
            return files.try_for_each(|(path, linked)| self.send_file(image, path, linked));
        }
        let mut sink = SendingSink { server: self, image };
        let mut writer = PatchWriter::new(&mut sink);
        self.read(image, span, |key, value| writer.add(key, Some(value)))?;
        writer.finish_file()
    }

    /// Returns the seal.
    fn send_changes(&self, image: &Image, span: &Span, mut differ: Differ) -> Result<Bytes> {
        let piece_bytes = self.sender.chunk_bytes();
        self.read(image, span, |key, value| {
            differ.see(key, value, piece_bytes).map_or(Ok(()), |changes| self.send(Piece::Changes(changes)))
        })?;
        let (changes, seal) = differ.finish();
        self.send(Piece::Changes(changes)).map(|()| seal)
    }

    fn read(
        &self,
        image: &Image,
        span: &Span,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        image.read(span, |key, value| {
            let kept =
                as_of(key, value, self.order.timestamp).map_err(|cause| Error::damaged("record", cause))?;
            kept.map_or(Ok(()), |(key, value)| visit(&key, &value))
        })
    }

    fn send_file(&self, image: &Image, path: &Path, linked: bool) -> Result<()> {
        let (mut file, mut hash) = (fs::File::open(path).cannot("open", path)?, Context::new(&SHA256));
        loop {
            image.check_pins()?;
            let limit = self.sender.chunk_bytes();
            let mut chunk = Vec::with_capacity(limit);
            if file.by_ref().take(limit as u64).read_to_end(&mut chunk).cannot("read", path)? == 0 {
                let sha256 = Bytes::copy_from_slice(hash.finish().as_ref());
                return self.send(Piece::FileEnd(FileEnd { sha256, linked }));
            }
            hash.update(&chunk);
            self.send(Piece::Chunk(chunk.into()))?;
        }
    }

    fn send(&self, piece: Piece) -> Result<()> {
        self.made.blocking_send(Ok(piece)).map_err(|_| Error::Data("the backup has stalled or ended".into()))
    }
}

/// Each file is sent and deleted before the next is begun.
struct SendingSink<'a> {
    server: &'a Server,
    image: &'a Image<'a>,
}

impl PatchSink for SendingSink<'_> {
    fn next_path(&mut self) -> PathBuf {
        self.image.spare_path()
    }

    fn file_bytes(&self) -> u64 {
        self.image.spare_file_bytes()
    }

    fn finished(&mut self, path: PathBuf) -> Result<()> {
        self.server.send_file(self.image, &path, false)?;
        fs::remove_file(&path).cannot("delete", &path)
    }
}
