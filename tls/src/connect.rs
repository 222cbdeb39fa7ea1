//! gRPC channels to nodes, over TLS if there is a certificate.

use std::io::{self, ErrorKind};
use std::time::Duration;

use hyper_util::rt::TokioIo;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tonic::transport::{Channel, Endpoint, Uri};
use tower::Service;

use crate::credentials::server_name;
use crate::{Error, Role, Stream, Tls, explain};

const TCP_TIMEOUT: Duration = Duration::from_secs(2);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// Replaces an endpoint's own limit, which would cut the handshake short.
const BACKSTOP: Duration = Duration::from_secs(10);
const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

/// The endpoint's scheme is `http` either way.
pub async fn connect(endpoint: Endpoint, tls: Option<&Tls>) -> Result<Channel, tonic::transport::Error> {
    match tls {
        Some(tls) => endpoint.connect_timeout(BACKSTOP).connect_with_connector(connector(tls.clone())).await,
        None => endpoint.connect().await,
    }
}

/// Connects on first use, and again after a break, each time with the certificates then in force.
pub fn connect_lazy(endpoint: Endpoint, tls: Option<&Tls>) -> Channel {
    match tls {
        Some(tls) => endpoint.connect_timeout(BACKSTOP).connect_with_connector_lazy(connector(tls.clone())),
        None => endpoint.connect_lazy(),
    }
}

fn connector(
    tls: Tls,
) -> impl Service<Uri, Response = TokioIo<Stream>, Error = io::Error, Future: Send> + Send + 'static {
    tower::service_fn(move |uri| dial(tls.clone(), uri))
}

async fn dial(tls: Tls, uri: Uri) -> io::Result<TokioIo<Stream>> {
    let (host, port) = uri.host().zip(uri.port_u16()).ok_or(ErrorKind::InvalidInput)?;
    let late = |step| io::Error::new(ErrorKind::TimedOut, format!("{step} timed out"));
    let tcp = timeout(TCP_TIMEOUT, TcpStream::connect(format!("{host}:{port}"))).await;
    let tcp = tcp.map_err(|_| late("connecting"))??;
    tcp.set_nodelay(true)?;
    let stream = timeout(HANDSHAKE_TIMEOUT, shake_hands(tls, host, tcp)).await;
    Ok(TokioIo::new(stream.map_err(|_| late("the TLS handshake"))?.map_err(explain::handshake)?))
}

async fn shake_hands(tls: Tls, host: &str, tcp: TcpStream) -> io::Result<Stream> {
    let version = tls.version();
    let connected = TlsConnector::from(tls.current().client.clone()).connect(server_name(host)?, tcp).await?;
    let mut stream = Stream::new(connected.into(), tls, version);
    let server = stream.identity()?.ok_or_else(|| Error("it showed no certificate".into()))?;
    if server.role != Some(Role::Node) {
        return Err(Error(format!("it showed {server}, and not a node's")).into());
    }
    // In TLS 1.3 a client is done before the server has judged its certificate. Waiting for the answer to
    // HTTP/2's first words makes a refusal fail the connecting, with its cause, and not some later call.
    stream.inner.write_all(HTTP2_PREFACE).await?;
    stream.inner.flush().await?;
    stream.inner.fill_buf().await?;
    stream.sent_ahead = HTTP2_PREFACE.len();
    Ok(stream)
}
