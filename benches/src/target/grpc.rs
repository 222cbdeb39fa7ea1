//! Connections for the targets that make one call for each request. All get the same settings.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use flotilla_proto::units::exact_duration;
use flotilla_tls::Tls;
use tonic::transport::{Channel, Endpoint};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// Large enough that flow control paces nothing.
const WINDOW_BYTES: u32 = 16 << 20;

/// Connects on first use, and again after a break.
pub fn channel(address: &str, tls: Option<&Tls>) -> Result<Channel> {
    let bare = address.trim().trim_start_matches("http://");
    let endpoint = Endpoint::from_shared(format!("http://{bare}")).ok();
    let endpoint = endpoint.filter(|endpoint| endpoint.uri().port().is_some()).with_context(|| {
        format!("{address:?} is not an endpoint; write it as host:port, like 127.0.0.1:2379")
    })?;
    let endpoint = endpoint
        .connect_timeout(CONNECT_TIMEOUT)
        .tcp_nodelay(true)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES);
    Ok(flotilla_tls::connect_lazy(endpoint, tls))
}

/// A status shows its cause only in debugging form.
pub fn explain(status: &tonic::Status) -> anyhow::Error {
    let root_cause = anyhow::Chain::new(status).skip(1).last().map(ToString::to_string);
    let message = Some(status.message()).filter(|message| !message.is_empty());
    let cause = root_cause.as_deref().or(message).unwrap_or(status.code().description());
    anyhow!("{cause} ({:?})", status.code())
}

pub fn timed_out(timeout: Duration) -> anyhow::Error {
    anyhow!("no answer within {}; check the store, or raise --timeout", exact_duration(timeout))
}
