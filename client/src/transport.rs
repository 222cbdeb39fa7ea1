//! Node addresses, and HTTP/2 connections to them.

use std::error::Error as StdError;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use flotilla_tls::Tls;
use tonic::transport::{Channel, Endpoint, Uri};
use tonic::{Code, Status};

use crate::Error;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// Large enough that flow control does not pace a stream of big values.
const WINDOW_BYTES: u32 = 16 << 20;
const FRAME_BYTES: u32 = 256 << 10;

/// When to take a quiet node for dead.
#[derive(Clone, Copy)]
pub(crate) struct KeepAlive {
    ping_after: Duration,
    pong_within: Duration,
}

impl KeepAlive {
    /// For calls that may be repeated on another node, where a false alarm costs little.
    pub const EAGER: Self = Self { ping_after: Duration::from_secs(1), pong_within: Duration::from_secs(2) };
    /// For calls whose outcome is lost with the connection.
    pub const PATIENT: Self =
        Self { ping_after: Duration::from_secs(2), pong_within: Duration::from_secs(5) };
}

/// A well-formed `host:port`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Address(Arc<str>);

impl Address {
    pub fn parse(text: &str) -> Result<Self, Error> {
        let trimmed = text.trim();
        let bare = trimmed.strip_prefix("http://").unwrap_or(trimmed).trim_end_matches('/');
        let is_host_and_port = format!("http://{bare}").parse::<Uri>().is_ok_and(|uri| {
            let parts = uri.host().zip(uri.port_u16());
            parts
                .is_some_and(|(host, port)| !host.is_empty() && port != 0 && format!("{host}:{port}") == bare)
        });
        if is_host_and_port { Ok(Self(bare.into())) } else { Err(Error::InvalidEndpoint(text.to_owned())) }
    }

    /// Reads a non-empty list without repeats. An item may itself be a comma-separated list.
    pub fn parse_all(texts: &[impl AsRef<str>]) -> Result<Vec<Self>, Error> {
        let mut addresses = Vec::new();
        for text in texts.iter().flat_map(|text| text.as_ref().split(',')) {
            if !text.trim().is_empty() {
                let address = Self::parse(text)?;
                if !addresses.contains(&address) {
                    addresses.push(address);
                }
            }
        }
        if addresses.is_empty() { Err(Error::NoEndpoints) } else { Ok(addresses) }
    }

    pub async fn connect(&self, keep_alive: KeepAlive, tls: Option<&Tls>) -> Result<Channel, NoConnection> {
        let endpoint = Endpoint::from_shared(format!("http://{self}"))?
            .connect_timeout(CONNECT_TIMEOUT)
            .tcp_nodelay(true)
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(WINDOW_BYTES)
            .max_frame_size(FRAME_BYTES)
            .http2_keep_alive_interval(keep_alive.ping_after)
            .keep_alive_timeout(keep_alive.pong_within);
        Ok(flotilla_tls::connect(endpoint, tls).await?)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum NoConnection {
    #[error("{0}")]
    Network(String),
    #[error(transparent)]
    Handshake(flotilla_tls::Error),
}

impl NoConnection {
    pub fn at(self, address: &Address) -> Error {
        match self {
            Self::Network(cause) => Error::Unreachable { addresses: vec![address.to_string()], cause },
            Self::Handshake(cause) => Error::Handshake { address: address.to_string(), cause },
        }
    }
}

impl From<tonic::transport::Error> for NoConnection {
    fn from(error: tonic::transport::Error) -> Self {
        flotilla_tls::Error::among(&error)
            .cloned()
            .map_or_else(|| Self::Network(root_cause(&error)), Self::Handshake)
    }
}

/// Whether the status stands for a broken connection, rather than being a node's answer.
pub(crate) fn is_broken_connection(status: &Status) -> bool {
    status.source().is_some() || matches!(status.code(), Code::Unknown | Code::Cancelled)
}

pub(crate) fn describe(status: &Status) -> String {
    match status.source() {
        Some(source) => root_cause(source),
        None if status.message().is_empty() => status.code().description().to_owned(),
        None => status.message().to_owned(),
    }
}

/// The outer layers say only "transport error".
fn root_cause(mut error: &dyn StdError) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endpoints_are_read_as_people_type_them() {
        let parsed = Address::parse_all(&[" http://a:1/ ", "b.example:2, [::1]:3,", "a:1"]).unwrap();
        assert_eq!(
            parsed.iter().map(Address::to_string).collect::<Vec<_>>(),
            ["a:1", "b.example:2", "[::1]:3"]
        );
    }

    #[test]
    fn what_is_not_host_and_port_is_refused() {
        for text in ["a", ":1", "a:", "a:0", "a:65536", "a:1/b", "https://a:1", "u@a:1", "a b:1", "é:1"] {
            assert_eq!(Address::parse(text), Err(Error::InvalidEndpoint(text.into())));
        }
        assert_eq!(Address::parse_all(&[" , "]), Err(Error::NoEndpoints));
    }
}
