//! A connection after its handshake.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use rustls::pki_types::UnixTime;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsStream;

use crate::{Error, Identity, Tls, explain};

pub struct Stream {
    pub(crate) inner: TlsStream<TcpStream>,
    /// How many of the next bytes to write have been sent ahead.
    pub(crate) sent_ahead: usize,
    tls: Tls,
    /// No newer than the credentials that last accepted the other end.
    verified_by: u64,
    opened: UnixTime,
}

impl Stream {
    pub(crate) fn new(inner: TlsStream<TcpStream>, tls: Tls, verified_by: u64) -> Self {
        Self { inner, sent_ahead: 0, tls, verified_by, opened: UnixTime::now() }
    }

    /// The other end's, if it has shown a certificate. The handshake has verified that.
    pub fn identity(&self) -> Result<Option<Identity>, Error> {
        let leaf = self.inner.get_ref().1.peer_certificates().and_then(<[_]>::first);
        leaf.map(|leaf| Identity::of(leaf)).transpose()
    }

    /// Judges as of the handshake: a connection outlives the certificate that has since been renewed.
    fn verify_again_after_reload(&mut self) -> Result<(), Error> {
        let version = self.tls.version();
        if version != self.verified_by {
            if let Some(chain) = self.inner.get_ref().1.peer_certificates() {
                let refusal = |error| Error(format!("its certificate {}", explain::certificate(&error)));
                let verdict = self.tls.current().verify(chain, self.opened).map_err(refusal);
                let peer = self.inner.get_ref().0.peer_addr().ok().map(tracing::field::display);
                verdict.inspect_err(|error| tracing::warn!(peer, "closing a connection: {error}"))?;
            }
            self.verified_by = version;
        }
        Ok(())
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.verify_again_after_reload()?;
        Poll::Ready(match ready!(Pin::new(&mut self.inner).poll_read(task, buffer)) {
            // HTTP delimits its own messages, so an end without TLS's farewell is just an end.
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(()),
            outcome => outcome,
        })
    }
}

impl AsyncWrite for Stream {
    fn poll_write(self: Pin<&mut Self>, task: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(task, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if self.sent_ahead > 0 {
            let skipped = self.sent_ahead.min(slices.iter().map(|slice| slice.len()).sum());
            self.sent_ahead -= skipped;
            return Poll::Ready(Ok(skipped));
        }
        Pin::new(&mut self.inner).poll_write_vectored(task, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.inner.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(task)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(task)
    }
}
