//! The stores that can be measured.

mod etcd;
mod flotilla;
mod grpc;
#[cfg(test)]
pub mod memory;
mod routes;
mod transactional;
mod unary;

use std::time::Duration;

use anyhow::{Result, ensure};
use bytes::Bytes;
use flotilla_client::Options;

pub use self::etcd::{Etcd, Members};
pub use self::flotilla::Flotilla;
pub use self::transactional::{Connection, Transactional};
pub use self::unary::Unary;
use crate::command::parse_period;
use crate::report::{Config, Report};

/// A connection that all clients share. A write is `Ok` only if the store acknowledged it as durable.
pub trait Target: Clone + Send + Sync + 'static {
    fn get(&self, key: Bytes) -> impl Future<Output = Result<Option<Bytes>>> + Send;
    /// The first `limit` pairs in `[from, to)`.
    fn scan(
        &self,
        from: Bytes,
        to: Bytes,
        limit: usize,
    ) -> impl Future<Output = Result<Vec<(Bytes, Bytes)>>> + Send;
    fn put(&self, key: Bytes, value: Bytes) -> impl Future<Output = Result<()>> + Send;
    fn batch_put(&self, pairs: Vec<(Bytes, Bytes)>) -> impl Future<Output = Result<()>> + Send;
    /// Makes each key the start of a shard.
    fn split(&self, keys: Vec<Bytes>) -> impl Future<Output = Result<()>> + Send;
}

/// Work that runs on any target. It is compiled for each, so an operation costs no boxed future.
pub trait Job {
    async fn run(&self, target: impl Target) -> Result<Report>;
    /// For a store that the user has loaded, perhaps with other flags.
    async fn check_and_run(&self, target: impl Target) -> Result<Report> {
        self.run(target).await
    }
    /// Leaves out what concerns the target.
    fn config(&self) -> Config;
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
enum Kind {
    Flotilla,
    Etcd,
}

#[derive(Debug, clap::Args)]
pub struct TargetArgs {
    /// The kind of store
    #[arg(long, value_enum, default_value_t = Kind::Flotilla)]
    target: Kind,

    /// Flotilla: make one call for each request, as most TiKV clients do
    #[arg(long)]
    unary: bool,

    /// etcd: which members get the requests
    #[arg(long, value_enum, value_name = "WHICH", default_value_t = Members::Leader)]
    etcd_members: Members,

    /// Flotilla's main ports or etcd's client ports, separated by commas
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

    #[command(flatten)]
    tls: flotilla_tls::Flags,
}

impl TargetArgs {
    pub async fn connect_and_run(&self, job: &impl Job) -> Result<Report> {
        let Self { target, unary, endpoint: endpoints, timeout, .. } = self;
        ensure!(
            !unary || *target == Kind::Flotilla,
            "etcd always gets one call for each request; leave out --unary"
        );
        ensure!(
            *target == Kind::Flotilla || self.tls.files()?.is_none(),
            "etcd is driven without TLS; leave out --tls-cert, and unset FLOTILLA_TLS_CERT"
        );
        let (name, report) = match target {
            Kind::Flotilla if *unary => {
                ("flotilla", job.check_and_run(Unary::connect(endpoints, self.options()?).await?).await?)
            }
            Kind::Flotilla => {
                ("flotilla", job.check_and_run(Flotilla::connect(endpoints, self.options()?).await?).await?)
            }
            Kind::Etcd => (
                "etcd",
                job.check_and_run(Etcd::connect(endpoints, self.etcd_members, *timeout).await?).await?,
            ),
        };
        Ok(Report { config: Some(self.complete(name, *unary, job.config())), ..report })
    }

    /// For work that is done in transactions, which always get one call for each request.
    pub async fn connect_and_transact(
        &self,
        config: Config,
        work: impl AsyncFnOnce(Connection) -> Result<Report>,
    ) -> Result<Report> {
        ensure!(
            self.target == Kind::Flotilla,
            "this workload needs Flotilla's transactions; leave out --target"
        );
        let report = work(Connection::open(&self.endpoint, self.options()?).await?).await?;
        Ok(Report { config: Some(self.complete("flotilla", true, config)), ..report })
    }

    fn options(&self) -> Result<Options> {
        Ok(Options::default().timeout(self.timeout).tls(self.tls.load()?))
    }

    fn complete(&self, target: &'static str, unary: bool, config: Config) -> Config {
        Config {
            target,
            unary,
            endpoints: self.endpoint.clone(),
            timeout_seconds: self.timeout.as_secs_f64(),
            threads: tokio::runtime::Handle::current().metrics().num_workers(),
            ..config
        }
    }
}
