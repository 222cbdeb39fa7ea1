//! The `flotilla` binary: a node, and the commands that talk to one.

mod cli;

use std::process;
use std::time::Duration;

use anyhow::Context;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// How long blocking work that a finished command left behind may delay the exit.
const EXIT_GRACE: Duration = Duration::from_secs(5);

fn main() {
    abort_on_panic();
    let status = match run(cli::Cli::gather()) {
        Ok(()) => 0,
        // The reader has all that it wants, as in `flotilla scan | head`.
        Err(error) if error.is::<cli::ReaderGone>() => 0,
        Err(error) if error.is::<cli::Logged>() => 1,
        Err(error) => {
            cli::warn(&format!("error: {error:#}"));
            1
        }
    };
    // All output is flushed as it is written, and a node's threads may still be in RocksDB.
    flotilla_engine::exit_at_once(status)
}

fn run(cli: cli::Cli) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(cli.threads())
        .enable_all()
        .build()
        .context("cannot start the async runtime")?;
    let result = runtime.block_on(cli.run());
    runtime.shutdown_timeout(EXIT_GRACE);
    result
}

/// A node that lost one thread would look alive and do nothing. Unlike `exit`, `abort` does not run
/// RocksDB's static destructors under the threads that are still using it.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        process::abort();
    }));
}
