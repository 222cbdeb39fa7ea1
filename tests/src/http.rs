//! Just enough HTTP to read `/health` and `/metrics`.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::PATIENCE;

/// Returns the status code and the body. Asking in HTTP/1.0 rules out a chunked reply.
pub async fn get(address: SocketAddr, path: &str) -> Result<(u16, String)> {
    let mut stream = TcpStream::connect(address).await?;
    stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: {address}\r\n\r\n").as_bytes()).await?;
    let mut reply = String::new();
    timeout(PATIENCE, stream.read_to_string(&mut reply)).await??;
    let (head, body) = reply.split_once("\r\n\r\n").context("the reply has no header")?;
    let code = head.split(' ').nth(1).context("the reply has no status")?.parse()?;
    Ok((code, body.to_owned()))
}

/// The sum of a metric over all its labels, or `None` if the page does not have it.
pub fn metric(page: &str, name: &str) -> Option<f64> {
    let value = |line: &str| {
        let rest = line.strip_prefix(name).filter(|rest| rest.starts_with([' ', '{']))?;
        rest.rsplit(' ').next()?.parse::<f64>().ok()
    };
    page.lines().filter_map(value).reduce(|sum, value| sum + value)
}
