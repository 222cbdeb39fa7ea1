//! The `/metrics` pages of one or more nodes.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

pub const SENT_BYTES: &str = "flotilla_snapshot_sent_bytes_total";
pub const INSTALLED: &str = "flotilla_snapshots_installed_total";

const FETCH_LIMIT: Duration = Duration::from_secs(30);

pub struct Metrics(String);

impl Metrics {
    pub async fn fetch(addresses: impl IntoIterator<Item = SocketAddr>) -> Result<Self> {
        let mut pages = String::new();
        for address in addresses {
            let page = async { timeout(FETCH_LIMIT, fetch_page(address)).await? };
            pages += &page.await.with_context(|| format!("cannot read the metrics of {address}"))?;
        }
        Ok(Self(pages))
    }

    /// Sums over the nodes, and over the labels unless `series` names them. A missing series is an
    /// error, so that it cannot pass for a zero.
    pub fn sum(&self, series: &str) -> Result<f64> {
        let value = |line: &str| {
            let rest = line.strip_prefix(series).filter(|rest| rest.starts_with([' ', '{']))?;
            rest.rsplit(' ').next()?.parse::<f64>().ok()
        };
        let sum = self.0.lines().filter_map(value).reduce(|sum, value| sum + value);
        sum.with_context(|| format!("the nodes have no metric {series}"))
    }

    /// For a counter with labels, which is not on a page until it has counted something.
    pub fn sum_or_zero(&self, series: &str) -> f64 {
        self.sum(series).unwrap_or(0.0)
    }

    pub fn growth_since(&self, earlier: &Self, series: &str) -> Result<f64> {
        Ok(self.sum(series)? - earlier.sum(series)?)
    }
}

/// Asking in HTTP/1.0 rules out a chunked reply.
async fn fetch_page(address: SocketAddr) -> Result<String> {
    let (mut stream, mut reply) = (TcpStream::connect(address).await?, String::new());
    stream.write_all(format!("GET /metrics HTTP/1.0\r\nHost: {address}\r\n\r\n").as_bytes()).await?;
    stream.read_to_string(&mut reply).await?;
    let (head, body) = reply.split_once("\r\n\r\n").context("the reply has no header")?;
    ensure!(head.split(' ').nth(1) == Some("200"), "the reply is {head}");
    Ok(body.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn series_are_summed_over_nodes_and_labels() {
        let page = "# HELP sent 9\nsent{kind=\"a\"} 1\nsent{kind=\"b\"} 2.5\nsent_twice 40\n";
        let (one, two) = (Metrics(page.into()), Metrics(page.repeat(2)));
        assert_eq!(two.sum("sent").unwrap(), 7.0);
        assert_eq!(two.growth_since(&one, "sent{kind=\"b\"}").unwrap(), 2.5);
        assert!(two.sum("sen").is_err());
    }
}
