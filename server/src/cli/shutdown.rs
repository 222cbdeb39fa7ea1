//! The requests that end a command which would otherwise run for ever.

use std::{io, thread};

use anyhow::{Context, Result};
use clap::Args;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;

#[derive(Args)]
pub struct Shutdown {
    /// Stop when standard input closes. A parent that holds the pipe is then never outlived, even
    /// if it is killed.
    #[arg(long, hide = true)]
    stop_with_stdin: bool,
}

impl Shutdown {
    /// Listens from this call on, so a signal that arrives before the first poll is not lost.
    pub fn requested(&self) -> Result<impl Future<Output = ()> + Send + use<>> {
        let mut interrupt = signal(SignalKind::interrupt()).context("cannot listen for SIGINT")?;
        let mut terminate = signal(SignalKind::terminate()).context("cannot listen for SIGTERM")?;
        let (report_closed, stdin_closed) = oneshot::channel();
        if self.stop_with_stdin {
            // A thread of its own, because the runtime would wait for this read before it exits.
            thread::spawn(move || {
                let _ = report_closed.send(io::copy(&mut io::stdin(), &mut io::sink()));
            });
        }
        Ok(async move {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
                Ok(_) = stdin_closed => {}
            }
        })
    }
}
