//! The command line. Results go to standard output; logs, progress and errors to standard error.

mod addresses;
mod backup;
mod cert;
mod check;
mod config;
mod data;
mod dev;
mod init;
mod keys;
mod keyspace;
mod logging;
mod manuals;
mod node;
mod options;
mod output;
mod progress;
mod range;
mod recover;
mod scan;
mod setting;
mod shutdown;
mod snapshot;
mod start;
mod status;

use std::{env, process};

use clap::{CommandFactory, Parser, Subcommand};
use flotilla_server::escape;

pub use logging::Logged;
use options::Common;
pub use output::{ReaderGone, warn};

/// A sharded, replicated key-value store that speaks TiKV's protocol
#[derive(Parser)]
#[command(name = "flotilla", version, after_help = "To try it out, run `flotilla dev`.")]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    common: Common,
    /// Where each value of `start` or `config` came from.
    #[arg(skip)]
    choices: Vec<config::Choice>,
}

#[derive(Subcommand)]
enum Command {
    /// Run a cluster on this machine until Ctrl-C, keeping its data
    Dev(dev::Dev),
    /// Run one node
    #[command(after_help = config::HELP)]
    Start(start::Start),
    /// Print the values that `start` would run with, and where each comes from
    #[command(after_help = config::HELP)]
    Config(start::Start),
    /// Print a script that completes these commands in a shell
    Completions(manuals::Completions),
    /// Write the man pages
    #[command(hide = true)]
    Manual(manuals::Manual),
    /// Found a cluster, once; returns when every range has its replicas
    Init(init::Init),
    /// Store a value under a key
    Put(data::Put),
    /// Print the value of a key
    Get(data::Get),
    /// Delete a key
    Delete(data::Delete),
    /// Print keys and their values in key order
    Scan(scan::Scan),
    /// Say whether the cluster is healthy, and what it is moving
    Status,
    /// List, split, merge and move ranges
    #[command(subcommand)]
    Range(range::Command),
    /// Drain or decommission a node
    #[command(subcommand)]
    Node(node::Command),
    /// Show the ranges that are being copied between nodes
    #[command(subcommand)]
    Snapshot(snapshot::Command),
    /// Show and change the cluster's settings
    #[command(subcommand)]
    Setting(setting::Command),
    /// Look for damaged files, and compare the replicas of every range
    Check(check::Check),
    /// Serve keys again whose majority is gone for good; says first what may be lost
    Recover(recover::Recover),
    /// Copy all data into a folder, or bring the backup there up to date
    Backup(backup::Folder),
    /// Load a backup into an empty cluster
    Restore(backup::Folder),
    /// List and create the keyspaces of API v2
    #[command(subcommand)]
    Keyspace(keyspace::Command),
    /// Make a CA, and certificates for nodes and their users
    #[command(subcommand)]
    Cert(cert::Command),
}

impl Cli {
    /// Reads the command line and, for a node, its variables and its file. Exits with 2 on a fault in them.
    pub fn gather() -> Self {
        let flags = Self::command().get_matches();
        let Some(("start" | "config", flags)) = flags.subcommand() else { return Self::parse() };
        let layers = config::Layers::gather(flags).unwrap_or_else(|fault| refuse(&format!("{fault:#}")));
        // Nothing follows a `--` in these commands, and what is added must not.
        let typed = env::args_os().filter(|argument| argument != "--");
        let cli = Self::parse_from(typed.chain(layers.arguments()));
        if let Command::Start(start) = &cli.command {
            if start.dir.is_none() {
                refuse(start::NO_FOLDER);
            }
            if let Err(fault) = start.node_config(&cli.common)
                && !fault.is::<addresses::Unresolved>()
            {
                refuse(&format!("{fault:#}"));
            }
        }
        Self { choices: layers.0, ..cli }
    }

    pub fn threads(&self) -> usize {
        match &self.command {
            Command::Start(start) => start.threads(),
            _ => start::default_threads(),
        }
    }

    pub async fn run(self) -> anyhow::Result<()> {
        let common = &self.common;
        match self.command {
            Command::Dev(dev) => dev.run(common).await,
            Command::Start(start) => start.run(common).await,
            Command::Init(init) => init.run(common).await,
            Command::Config(start) => {
                config::print(&start, &self.choices, common)?;
                let checked = start.node_config(common).and_then(|config| config.check_certificate());
                checked.or_else(|fault| refuse(&format!("{fault:#}")))
            }
            Command::Completions(completions) => completions.run(),
            Command::Manual(manual) => manual.run(),
            Command::Put(put) => put.run(common).await,
            Command::Get(get) => get.run(common).await,
            Command::Delete(delete) => delete.run(common).await,
            Command::Scan(scan) => scan.run(common).await,
            Command::Check(check) => check.run(common).await,
            Command::Recover(recover) => recover.run(common).await,
            Command::Backup(folder) => folder.back_up(common),
            Command::Restore(folder) => folder.restore(common),
            Command::Status => status::run(common).await,
            Command::Range(command) => command.run(common).await,
            Command::Snapshot(command) => command.run(common).await,
            Command::Node(command) => command.run(common).await,
            Command::Setting(command) => command.run(common).await,
            Command::Keyspace(command) => command.run(common).await,
            Command::Cert(command) => command.run(common),
        }
    }
}

/// With the status that a faulty flag gives.
fn refuse(fault: &str) -> ! {
    warn(&format!("error: {fault}"));
    process::exit(2)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_commands_are_well_formed() {
        Cli::command().debug_assert();
    }

    #[test]
    fn common_options_go_anywhere_after_a_subcommand() {
        for line in [
            "flotilla range --json --endpoint a:1,b:2 split m",
            "flotilla range split --json --endpoint a:1,b:2 m",
            "flotilla setting set snapshot.rate 64 mb --endpoint a:1,b:2 --json",
            "flotilla put balance -1 --endpoint a:1, --endpoint b:2 --json",
        ] {
            let common = Cli::try_parse_from(line.split(' ')).unwrap().common;
            assert_eq!((common.endpoints(), common.json), (vec!["a:1", "b:2"], true), "{line}");
        }
    }
}
