//! The requests that end a command which would otherwise run for ever.

use std::time::Duration;
use std::{io, process, thread};

use anyhow::{Context, Result};
use clap::Args;
use flotilla_server::LAST_WORDS;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;

/// A node is safe to kill at any moment, so a shutdown that hangs is cut short.
pub const NODE_LIMIT: Duration = Duration::from_secs(30);
const TIME_TO_LOG: Duration = Duration::from_millis(200);

#[derive(Args)]
pub struct Shutdown {
    /// Stop when standard input closes. A parent that holds the pipe is then never outlived, even
    /// if it is killed.
    #[arg(long, hide = true)]
    stop_with_stdin: bool,
}

impl Shutdown {
    /// Listens from this call on, and aborts the process if it outlives a request by `limit`.
    ///
    /// It has a thread and a runtime of its own, so that it works while the others are stuck.
    pub fn requested(&self, limit: Duration) -> Result<impl Future<Output = ()> + Send + use<>> {
        let (report_listening, listening) = std::sync::mpsc::channel();
        let (report_request, requested) = oneshot::channel();
        let stop_with_stdin = self.stop_with_stdin;
        thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build();
            let heard = runtime.and_then(|runtime| {
                runtime.block_on(next_request(stop_with_stdin, || drop(report_listening.send(Ok(())))))
            });
            if heard.is_err() {
                return drop(report_listening.send(heard));
            }
            let _ = report_request.send(());
            abort_after(limit)
        });
        listening.recv()?.context("cannot listen for signals")?;
        Ok(async move {
            let _ = requested.await;
        })
    }
}

async fn next_request(stop_with_stdin: bool, on_listening: impl FnOnce()) -> io::Result<()> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    on_listening();
    let (report_closed, stdin_closed) = oneshot::channel();
    if stop_with_stdin {
        // A thread of its own, because the runtime would wait for this read before it ends.
        thread::spawn(move || {
            let _ = report_closed.send(io::copy(&mut io::stdin(), &mut io::sink()));
        });
    }
    tokio::select! {
        _ = interrupt.recv() => {}
        _ = terminate.recv() => {}
        Ok(_) = stdin_closed => {}
    }
    Ok(())
}

fn abort_after(limit: Duration) -> ! {
    thread::sleep(limit);
    // Writing the log may be the very thing that is stuck.
    thread::spawn(move || {
        tracing::error!(target: LAST_WORDS, "still running {limit:?} after the request to stop; aborting");
    });
    thread::sleep(TIME_TO_LOG);
    process::abort()
}

#[cfg(test)]
mod tests {
    use std::env;
    use std::os::unix::process::ExitStatusExt;

    use rustix::process::{Resource, Rlimit, Signal, getpid, kill_process, setrlimit};

    use super::*;

    const IN_CHILD: &str = "FLOTILLA_STUCK_TEST";

    /// Runs itself again as the process that is to be aborted.
    #[tokio::test]
    async fn a_process_whose_only_worker_is_stuck_ends_after_sigterm() {
        if env::var_os(IN_CHILD).is_some() {
            setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) }).unwrap();
            let _requested = Shutdown { stop_with_stdin: false }.requested(Duration::ZERO).unwrap();
            kill_process(getpid(), Signal::TERM).unwrap();
            return thread::sleep(Duration::from_secs(60));
        }
        let mut child = process::Command::new(env::current_exe().unwrap());
        let ended = child.arg("only_worker_is_stuck").env(IN_CHILD, "1").output().unwrap();
        assert_eq!(ended.status.signal(), Some(Signal::ABORT.as_raw()), "{ended:?}");
    }
}
