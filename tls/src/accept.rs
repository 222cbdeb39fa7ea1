//! The server's side of a handshake. The caller bounds its time.

use std::io;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use crate::{Stream, Tls, explain};

const HANDSHAKE_RECORD: u8 = 22;
const LINGER: Duration = Duration::from_secs(1);

/// Waits for the first byte, and leaves it unread.
pub async fn starts_with_tls(stream: &TcpStream) -> io::Result<bool> {
    let mut first = [0];
    match stream.peek(&mut first).await? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Ok(first == [HANDSHAKE_RECORD]),
    }
}

impl Tls {
    pub async fn accept(&self, stream: TcpStream) -> io::Result<Stream> {
        let version = self.version();
        match TlsAcceptor::from(self.current().server.clone()).accept(stream).into_fallible().await {
            Ok(accepted) => Ok(Stream::new(accepted.into(), self.clone(), version)),
            Err((error, mut stream)) => {
                // Closing with data unread resets the connection, and the caller may never see the alert.
                let drain = async {
                    stream.shutdown().await?;
                    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
                };
                let _ = tokio::time::timeout(LINGER, drain).await;
                Err(explain::handshake(error))
            }
        }
    }
}
