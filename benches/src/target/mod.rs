//! The stores that can be measured.

mod flotilla;
#[cfg(test)]
pub mod memory;

use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;

pub use self::flotilla::Flotilla;
use crate::command::parse_period;
use crate::report::Report;

/// A connection that all clients share. A write is `Ok` only if the store acknowledged it as durable.
pub trait Target: Clone + Send + Sync + 'static {
    fn get(&self, key: Bytes) -> impl Future<Output = Result<Option<Bytes>>> + Send;
    fn put(&self, key: Bytes, value: Bytes) -> impl Future<Output = Result<()>> + Send;
    fn batch_put(&self, pairs: Vec<(Bytes, Bytes)>) -> impl Future<Output = Result<()>> + Send;
    /// Makes each key the start of a shard.
    fn split(&self, keys: Vec<Bytes>) -> impl Future<Output = Result<()>> + Send;
}

/// Work that runs on any target. It is compiled for each, so an operation costs no boxed future.
pub trait Job {
    async fn run(&self, target: impl Target) -> Result<Report>;
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Kind {
    Flotilla,
}

#[derive(Debug, clap::Args)]
pub struct TargetArgs {
    /// The kind of store
    #[arg(long, value_enum, default_value_t = Kind::Flotilla)]
    target: Kind,

    /// Main ports of the store's nodes, separated by commas
    #[arg(
        long,
        value_name = "ADDR",
        env = "FLOTILLA_ENDPOINT",
        default_value = "127.0.0.1:2379",
        value_delimiter = ','
    )]
    endpoint: Vec<String>,

    /// How long one request may take before it counts as an error
    #[arg(long, default_value = "10s", value_parser = parse_period)]
    timeout: Duration,
}

impl TargetArgs {
    pub async fn connect_and_run(&self, job: &impl Job) -> Result<Report> {
        match self.target {
            Kind::Flotilla => job.run(Flotilla::connect(&self.endpoint, self.timeout).await?).await,
        }
    }
}
