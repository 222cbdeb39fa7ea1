//! Where a node's log goes, and what it looks like.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::env;
use std::io::{self, IsTerminal};

use clap::ValueEnum;
use flotilla_server::LAST_WORDS;
use tracing_subscriber::filter::{EnvFilter, LevelFilter};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum LogFormat {
    /// For people
    #[default]
    Text,
    /// One object a line, for log collectors
    Json,
}

pub fn to_stderr(format: LogFormat) {
    let colour = io::stderr().is_terminal() && env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let filter = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into()).from_env_lossy();
    let filter = filter.add_directive(format!("{LAST_WORDS}=error").parse().expect("a path is a target"));
    let logger = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        // Reporting a failed write would panic on the same closed pipe or full disk.
        .log_internal_errors(false);
    match format {
        LogFormat::Text => logger.with_ansi(colour).init(),
        LogFormat::Json => {
            logger.json().flatten_event(true).init();
            std::panic::set_hook(Box::new(|panic| {
                let backtrace =
                    Some(Backtrace::capture()).filter(|it| it.status() == BacktraceStatus::Captured);
                let backtrace = backtrace.map(tracing::field::display);
                tracing::error!(target: LAST_WORDS, backtrace, "{panic}");
                std::process::abort();
            }));
        }
    }
}

/// A failure that needs no more words.
#[derive(Debug, thiserror::Error)]
#[error("the cause is in the log")]
pub struct Logged;

/// Keeps a node's last words in the form of its log.
pub fn in_format(format: LogFormat, error: anyhow::Error) -> anyhow::Error {
    match format {
        LogFormat::Text => error,
        LogFormat::Json => {
            tracing::error!(target: LAST_WORDS, "{error:#}");
            Logged.into()
        }
    }
}
