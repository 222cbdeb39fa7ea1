//! Just enough HTTP to read a node's pages, and to move files over WebDAV.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::PATIENCE;

/// Returns the status code and the body. Asking in HTTP/1.0 rules out a chunked reply.
pub async fn request(address: SocketAddr, method: &str, path: &str, body: &[u8]) -> Result<(u16, Vec<u8>)> {
    exchange(TcpStream::connect(address).await?, address, method, path, body).await
}

pub async fn exchange(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    address: SocketAddr,
    method: &str,
    path: &str,
    body: &[u8],
) -> Result<(u16, Vec<u8>)> {
    let head =
        format!("{method} {path} HTTP/1.0\r\nHost: {address}\r\nContent-Length: {}\r\n\r\n", body.len());
    stream.write_all(&[head.as_bytes(), body].concat()).await?;
    let mut reply = Vec::new();
    timeout(PATIENCE, stream.read_to_end(&mut reply)).await??;
    let end = reply.windows(4).position(|bytes| bytes == b"\r\n\r\n").context("the reply has no header")?;
    let code =
        str::from_utf8(&reply[..end])?.split(' ').nth(1).context("the reply has no status")?.parse()?;
    Ok((code, reply.split_off(end + 4)))
}

pub async fn get(address: SocketAddr, path: &str) -> Result<(u16, String)> {
    let (code, body) = request(address, "GET", path, b"").await?;
    Ok((code, String::from_utf8(body)?))
}

/// The sum of a metric over all its labels, or `None` if the page does not have it.
pub fn metric(page: &str, name: &str) -> Option<f64> {
    let value = |line: &str| {
        let rest = line.strip_prefix(name).filter(|rest| rest.starts_with([' ', '{']))?;
        rest.rsplit(' ').next()?.parse::<f64>().ok()
    };
    page.lines().filter_map(value).reduce(|sum, value| sum + value)
}
