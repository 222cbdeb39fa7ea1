//! A Flotilla node: the threads that drive its store, and the services that clients and peers call.

mod admin;
mod backup;
mod cluster;
mod config;
mod console;
mod disks;
mod draining;
mod driver;
pub mod escape;
mod host;
mod http;
mod joining;
mod journal;
mod kv;
mod metrics;
mod moved_nodes;
mod node;
mod peers;
mod placement;
mod ports;
mod system;
mod tikv;
mod timestamps;
mod txn;

use std::sync::Arc;

use anyhow::Result;
use flotilla_engine::Engine;

pub use crate::config::NodeConfig;
pub use crate::disks::HOW_TO_REBUILD;
use crate::host::Host;
use crate::ports::Ports;

/// The log target of lines that say why a node ends, which no filter may hide.
pub const LAST_WORDS: &str = "flotilla::last_words";

/// Runs a node until `shutdown` resolves and it has handed its leaderships over, or until a fault that it cannot go on after.
///
/// It needs a multi-thread runtime, and leaves tasks on it: the process is meant to exit afterwards.
pub async fn run_node(config: NodeConfig, shutdown: impl Future<Output = ()> + Send + 'static) -> Result<()> {
    serve_until(config, shutdown).await.map_err(disks::with_remedy)
}

async fn serve_until(config: NodeConfig, shutdown: impl Future<Output = ()> + Send + 'static) -> Result<()> {
    config.check()?;
    raise_open_file_limit();
    let engine = Arc::new(tokio::task::block_in_place(|| {
        Engine::open_with(&config.dir, config.memory, config.reserve)
    })?);
    let ports = Ports::bind(&config).await?;
    let (fatal, mut faults) = tokio::sync::mpsc::channel(1);
    let me = config.describe(ports.main_address()?, ports.raw_address()?)?;
    let tls = config.load_tls(&me)?;
    let host = Arc::new(Host::new(engine, me, config.join, tls, driver::Fatal(fatal))?);
    let joining = async {
        joining::take_place(&host).await?;
        moved_nodes::keep_looking(&host, &host.node()?.cluster).await
    };
    let leaving = async {
        shutdown.await;
        host.take_leave().await;
    };
    let outcome = tokio::select! {
        failed = ports.serve(host.clone()) => failed,
        failed = joining => failed,
        Some(fault) = faults.recv() => Err(fault),
        () = leaving => Ok(()),
    };
    match &outcome {
        Ok(()) => tracing::info!("stopping"),
        // Said now, since a bad disk may keep the stop from ending.
        Err(fault) => {
            tracing::error!(target: LAST_WORDS, cause = format!("{fault:#}"), "stopping for a fault")
        }
    }
    host.stop().await;
    outcome
}

/// RocksDB keeps every data file open, and the usual soft limit is passed at a few gigabytes.
fn raise_open_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
}
