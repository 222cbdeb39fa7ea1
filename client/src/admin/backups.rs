//! The calls that a backup and a restore are made of. `flotilla-backup` puts them together.

use std::time::Duration;

use flotilla_proto::backup::copy_ask::Kind as Ask;
use flotilla_proto::backup::copy_piece::Kind as Piece;
use flotilla_proto::backup::{
    AwaitCommitsRequest, BeginBackupRequest, CopyAsk, CopyPiece, Hold, Moment, Restore, RestoreBatch,
};
use flotilla_proto::{NodeId, Span};
use futures::channel::mpsc::{UnboundedSender, unbounded};
use tonic::{Code, Response, Streaming};

use super::failover::Stub;
use super::{Admin, CHANGE_LIMIT, NO_LIMIT};
use crate::Error;
use crate::transport::{describe, is_broken_connection};

/// Only a backstop, for a node whose disk hangs.
const SILENCE: Duration = Duration::from_secs(300);

/// An image of a range, which its node keeps until this is dropped.
pub struct RangeCopy {
    node: NodeId,
    span: Span,
    /// The caller reads each answer before it asks again, so this holds one at most.
    asks: UnboundedSender<CopyAsk>,
    pieces: Streaming<CopyPiece>,
}

impl Admin {
    /// Picks the backup's timestamp, and holds the safe point there for a while.
    pub async fn begin_backup(&self) -> Result<Moment, Error> {
        self.call(CHANGE_LIMIT, |mut via| async move { via.begin_backup(BeginBackupRequest {}).await }).await
    }

    /// Renews or releases the hold. Fails if the safe point has passed the timestamp.
    pub async fn hold_backup(&self, hold: Hold) -> Result<Moment, Error> {
        self.call(CHANGE_LIMIT, |mut via| async move { via.hold_backup(hold).await }).await
    }

    /// Returns when every commit at or below the timestamp is in the ranges' data.
    pub async fn await_commits(&self, timestamp: u64) -> Result<(), Error> {
        let request = AwaitCommitsRequest { timestamp };
        self.call(NO_LIMIT, |mut via| async move { via.await_commits(request).await }).await.map(drop)
    }

    /// Opens as much of a span of stored keys as lies in its first range.
    pub async fn copy_range(&self, span: &Span, timestamp: u64) -> Result<RangeCopy, Error> {
        let open = |mut via: Stub| async move {
            let (asks, stream) = unbounded();
            let _ = asks.unbounded_send(ask_for(span, Ask::OpenAtTimestamp(timestamp)));
            let mut pieces = via.copy_range(stream).await?.into_inner();
            Ok(Response::new((pieces.message().await?, asks, pieces)))
        };
        match self.call(CHANGE_LIMIT, open).await? {
            (Some(CopyPiece { kind: Some(Piece::Opened(opened)) }), asks, pieces)
                if span.start < opened.end && opened.end <= span.end =>
            {
                let span = Span { start: span.start.clone(), end: opened.end };
                Ok(RangeCopy { node: NodeId(opened.node), span, asks, pieces })
            }
            _ => Err(Error::malformed("a copy does not open with a part of its span")),
        }
    }

    /// From then on the cluster refuses clients. It must be empty, or partly restored from the same backup.
    pub async fn begin_restore(&self, restore: &Restore) -> Result<(), Error> {
        self.call(NO_LIMIT, |mut via| async move { via.begin_restore(restore.clone()).await }).await.map(drop)
    }

    pub async fn restore_batch(&self, batch: &RestoreBatch) -> Result<(), Error> {
        self.call(NO_LIMIT, |mut via| async move { via.restore_batch(batch.clone()).await }).await.map(drop)
    }

    pub async fn finish_restore(&self, restore: &Restore) -> Result<(), Error> {
        self.call(CHANGE_LIMIT, |mut via| async move { via.finish_restore(restore.clone()).await }).await?;
        Ok(())
    }
}

impl RangeCopy {
    pub fn node(&self) -> NodeId {
        self.node
    }

    pub fn span(&self) -> &Span {
        &self.span
    }

    /// A failure shows in the answer.
    pub fn ask(&self, span: &Span, ask: Ask) {
        let _ = self.asks.unbounded_send(ask_for(span, ask));
    }

    /// After [`Error::Interrupted`], a new copy may succeed.
    pub async fn next_piece(&mut self) -> Result<Piece, Error> {
        let cause = match tokio::time::timeout(SILENCE, self.pieces.message()).await {
            Ok(Ok(Some(piece))) => return piece.kind.ok_or(Error::malformed("a piece is of no known kind")),
            Ok(Err(status)) if is_broken_connection(&status) || status.code() == Code::Unavailable => {
                describe(&status)
            }
            Ok(Err(status)) => return Err(Error::Refused(describe(&status))),
            Ok(Ok(None)) | Err(_) => "it has stopped sending".to_owned(),
        };
        Err(Error::Interrupted { address: format!("node {}", self.node), cause })
    }
}

fn ask_for(span: &Span, ask: Ask) -> CopyAsk {
    CopyAsk { start: span.start.clone(), end: span.end.clone(), kind: Some(ask) }
}
