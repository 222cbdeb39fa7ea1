//! Passes the pieces of a copy on at the node's rate, and the next ask after each whole answer.

use std::time::Duration;

use flotilla_proto::backup::copy_piece::Kind as Piece;
use flotilla_proto::backup::{CopyAsk, CopyPiece};
use futures::StreamExt;
use futures::stream::BoxStream;
use prost::Message;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

pub type Pieces = BoxStream<'static, Result<CopyPiece, Status>>;

#[derive(Clone, Copy)]
pub enum Asker {
    Command,
    /// A node that passes the copy on. It watches the command itself, and may have megabytes to get rid of
    /// at its own rate before it reads or asks again.
    Relay,
}

impl Asker {
    /// An image keeps files from being freed, so one who neither asks nor reads loses it after this long.
    fn patience(self) -> Duration {
        Duration::from_secs(match self {
            Self::Command => 60,
            Self::Relay => 3600,
        })
    }
}

pub struct Conversation {
    pub asker: Asker,
    /// Those that follow the opening.
    pub asks: BoxStream<'static, CopyAsk>,
    /// It is dropped at the end, which stops whoever makes the pieces.
    pub taken: mpsc::Sender<CopyAsk>,
    pub pieces: Pieces,
}

impl Conversation {
    /// `pace` waits until so many bytes may be sent.
    pub fn start<F: Future<Output = ()> + Send>(self, pace: impl Fn(usize) -> F + Send + 'static) -> Pieces {
        let (sent, paced) = mpsc::channel(1);
        let Self { asker, mut asks, taken, mut pieces } = self;
        let converse = async move {
            loop {
                let piece = tokio::select! {
                    piece = pieces.next() => piece?,
                    () = sent.closed() => return None::<()>,
                };
                let kind = piece.as_ref().ok().and_then(|piece| piece.kind.as_ref());
                let ends_answer = matches!(kind, Some(Piece::Opened(_) | Piece::Ended(_)));
                let paid = pace(piece.as_ref().map_or(0, Message::encoded_len));
                tokio::select! {
                    () = paid => {}
                    () = sent.closed() => return None,
                }
                sent.send_timeout(piece, asker.patience()).await.ok()?;
                if ends_answer {
                    // If nobody takes it, the next piece says why.
                    let _ = taken.send(timeout(asker.patience(), asks.next()).await.ok()??).await;
                }
            }
        };
        tokio::spawn(converse);
        ReceiverStream::new(paced).boxed()
    }
}

#[cfg(test)]
mod tests {
    use flotilla_proto::backup::{Ended, Opened};
    use futures::stream;
    use tokio::time::{Instant, sleep};

    use super::*;

    /// A leader with one answer of ten kilobytes, behind a relay that passes ten bytes a second.
    /// Returns where the command asks, what it gets, and what the leader is asked.
    fn relayed_answer() -> (mpsc::Sender<CopyAsk>, Pieces, mpsc::Receiver<CopyAsk>) {
        let answer = [Piece::Chunk(vec![0; 10_000].into()), Piece::Ended(Ended::default())];
        let pieces = stream::iter(answer.map(|kind| Ok(CopyPiece { kind: Some(kind) })));
        let [(command, to_relay), (relay, to_leader), (leader, to_answer)] =
            [(); 3].map(|()| mpsc::channel(1));
        let between = |asker, asks, taken, pieces| Conversation {
            asker,
            asks: ReceiverStream::new(asks).boxed(),
            taken,
            pieces,
        };
        let sent = between(Asker::Relay, to_leader, leader, pieces.boxed()).start(async |_| {});
        let slowly = |bytes| sleep(Duration::from_millis(100 * bytes as u64));
        (command, between(Asker::Command, to_relay, relay, sent).start(slowly), to_answer)
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_relay_keeps_its_rate_and_its_copy() {
        let ((command, pieces, mut asked), started) = (relayed_answer(), Instant::now());
        let mut pieces = pieces.map(Result::unwrap);
        assert_eq!(pieces.by_ref().take(2).count().await, 2);
        assert_eq!(started.elapsed().as_secs(), 1000);
        command.send(CopyAsk::default()).await.unwrap();
        assert!(asked.recv().await.is_some());
    }

    #[tokio::test]
    async fn a_failure_between_two_answers_reaches_the_command() {
        let opened = CopyPiece { kind: Some(Piece::Opened(Opened::default())) };
        let pieces = stream::iter([Ok(opened), Err(Status::data_loss("damaged"))]).boxed();
        let (asks, (taken, _)) = (stream::iter([CopyAsk::default()]).boxed(), mpsc::channel(1));
        let mut pieces =
            Conversation { asker: Asker::Command, asks, taken, pieces }.start(async |_| {}).skip(1);
        assert_eq!(pieces.next().await.unwrap().unwrap_err().message(), "damaged");
    }

    #[tokio::test(start_paused = true)]
    async fn a_silent_command_loses_a_relayed_copy_in_a_minute() {
        let (_command, mut pieces, mut asked) = relayed_answer();
        assert_eq!(pieces.by_ref().take(2).count().await, 2);
        let fell_silent = Instant::now();
        assert!(asked.recv().await.is_none());
        assert_eq!(fell_silent.elapsed().as_secs(), 60);
    }
}
