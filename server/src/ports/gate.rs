//! Finds out who is calling, and turns away whoever [`access`](super::access) does not let in.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant, UNIX_EPOCH};

use axum::http::{Request, Response, StatusCode};
use axum::response::IntoResponse;
use flotilla_tls::Tls;
use parking_lot::Mutex;
use prometheus::{IntCounterVec, Opts, PullingGauge, Registry};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tonic::body::Body;

use super::access::{Caller, is_call, is_grpc};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Callers retry, so each kind of refusal is logged no more often than this. All are counted.
const LOG_EVERY: Duration = Duration::from_secs(1);

pub(crate) trait Transport: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Transport for T {}

#[derive(Clone, Copy)]
enum Refusal {
    Handshake,
    Unauthenticated,
    Role,
}

const LABELS: [&str; 3] = ["handshake", "unauthenticated", "role"];

pub(crate) struct Gate {
    tls: Option<Tls>,
    refusals: IntCounterVec,
    last_logged: Mutex<[Option<Instant>; LABELS.len()]>,
}

impl Gate {
    pub fn new(tls: Option<Tls>, registry: &Registry) -> prometheus::Result<Self> {
        let refusals = Opts::new("flotilla_tls_refusals_total", "Connections and calls turned away.");
        let refusals = IntCounterVec::new(refusals, &["cause"])?;
        for label in LABELS {
            refusals.with_label_values(&[label]);
        }
        registry.register(Box::new(refusals.clone()))?;
        let own = tls.clone();
        let expiry = move || {
            let expires = own.as_ref().and_then(|tls| tls.identity().expires.duration_since(UNIX_EPOCH).ok());
            expires.unwrap_or_default().as_secs_f64()
        };
        registry.register(Box::new(PullingGauge::new(
            "flotilla_tls_expiry_timestamp_seconds",
            "When the node's certificate expires, or 0 without TLS.",
            Box::new(expiry),
        )?))?;
        Ok(Self { tls, refusals, last_logged: Mutex::default() })
    }

    pub async fn open(
        &self,
        stream: TcpStream,
        from: SocketAddr,
    ) -> io::Result<(Box<dyn Transport>, Caller)> {
        let Some(tls) = &self.tls else { return Ok((Box::new(stream), Caller::Trusted)) };
        let opened = tokio::time::timeout(HANDSHAKE_TIMEOUT, shake_hands(tls, stream)).await;
        let late = |_| io::Error::new(io::ErrorKind::TimedOut, "the TLS handshake timed out");
        opened.map_err(late).flatten().inspect_err(|error| {
            // Whoever merely checks that the port is open has not been refused anything.
            if error.kind() == io::ErrorKind::TimedOut || flotilla_tls::Error::among(error).is_some() {
                self.note(Refusal::Handshake, from, &error.to_string());
            }
        })
    }

    /// The reply to a request that may not pass.
    pub fn refusal(
        &self,
        caller: &Caller,
        from: SocketAddr,
        request: &Request<Body>,
    ) -> Option<Response<Body>> {
        let Err(status) = caller.check(request.method(), request.uri().path()) else {
            let is_misdressed = is_call(request.uri().path()) && !is_grpc(request);
            return is_misdressed.then(|| {
                in_words(StatusCode::UNSUPPORTED_MEDIA_TYPE, "this path takes only gRPC over HTTP/2")
            });
        };
        let is_certified = matches!(caller, Caller::Certified(_));
        self.note(
            if is_certified { Refusal::Role } else { Refusal::Unauthenticated },
            from,
            status.message(),
        );
        Some(if is_grpc(request) {
            status.into_http()
        } else {
            in_words(StatusCode::FORBIDDEN, status.message())
        })
    }

    fn note(&self, refusal: Refusal, from: SocketAddr, cause: &str) {
        self.refusals.with_label_values(&[LABELS[refusal as usize]]).inc();
        let last = &mut self.last_logged.lock()[refusal as usize];
        if last.is_none_or(|last| last.elapsed() >= LOG_EVERY) {
            *last = Some(Instant::now());
            tracing::warn!(%from, cause, "refused a caller");
        }
    }
}

fn in_words(code: StatusCode, cause: &str) -> Response<Body> {
    (code, format!("{cause}\n")).into_response().map(Body::new)
}

/// Plain text gets as far as its first request, since only a reply to that can tell it what is wrong.
async fn shake_hands(tls: &Tls, stream: TcpStream) -> io::Result<(Box<dyn Transport>, Caller)> {
    if !flotilla_tls::starts_with_tls(&stream).await? {
        return Ok((Box::new(stream), Caller::PlainText));
    }
    let stream = tls.accept(stream).await?;
    let caller = stream.identity()?.map_or(Caller::WithoutCertificate, Caller::Certified);
    Ok((Box::new(stream), caller))
}
