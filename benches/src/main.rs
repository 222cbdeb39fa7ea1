//! `flotilla-bench`, the load generator.
//!
//! A `command` measures a running store. It draws operations from a `workload` and starts them by some
//! `pacing`. The `performer` sends them to a `target` and may `verify` the replies, and a `tally` of
//! them becomes the `report`. The `bank` is a workload of transactions, which checks itself.
//!
//! A `scenario` starts a `cluster` of its own, and judges what it measures against targets. `chaos`
//! starts one too, breaks it, and checks what its clients were told.

mod bank;
mod chaos;
mod chart;
mod cluster;
mod command;
mod dataset;
mod output;
mod pacing;
mod performer;
mod progress;
mod report;
mod scenario;
mod tally;
mod target;
mod verify;
mod workload;

use std::fmt::Display;
use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;
use serde::Serialize;
use tokio::runtime::{Builder, Runtime};

use crate::chaos::Chaos;
use crate::command::Command;
use crate::output::OutputFile;
use crate::scenario::Scenario;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Loads a key-value store and measures its throughput and latency.
#[derive(Parser)]
#[command(name = "flotilla-bench", version)]
struct Cli {
    #[command(subcommand)]
    task: Task,

    /// Print the report as JSON
    #[arg(long, global = true, display_order = 100)]
    json: bool,

    /// Threads that generate load [default: half of the cores]
    #[arg(long, global = true, display_order = 100, value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
}

#[derive(clap::Subcommand)]
enum Task {
    #[command(flatten)]
    Command(Command),
    #[command(flatten)]
    Scenario(Scenario),
    /// Check that a cluster of its own stays consistent through crashes, pauses and partitions
    Chaos(Chaos),
}

fn main() -> ExitCode {
    match execute(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn execute(cli: Cli) -> Result<()> {
    let runtime = runtime(cli.threads).context("cannot start the threads")?;
    match cli.task {
        Task::Command(command) => {
            let page = command.html_path().map(OutputFile::check).transpose()?;
            let report = runtime.block_on(command.execute())?;
            let saved = page.map_or(Ok(()), |file| file.write(&report.html()));
            print(&report, cli.json).and(saved).and(report.verdict())
        }
        Task::Scenario(scenario) => {
            let findings = runtime.block_on(scenario.execute())?;
            print(&findings, cli.json)?;
            findings.verdict()
        }
        Task::Chaos(chaos) => {
            let report = runtime.block_on(chaos.execute())?;
            print(&report, cli.json)?;
            report.ensure_passed()
        }
    }
}

fn print(report: &(impl Serialize + Display), as_json: bool) -> Result<()> {
    let text = if as_json { serde_json::to_string(report)? } else { report.to_string() };
    writeln!(io::stdout(), "{text}").context("cannot print the report")
}

/// Leaves cores for a store on the same machine.
fn runtime(threads: Option<u16>) -> io::Result<Runtime> {
    let half_the_cores = || std::thread::available_parallelism().map_or(1, NonZeroUsize::get) / 2;
    match threads.map_or_else(half_the_cores, usize::from) {
        0 | 1 => Builder::new_current_thread().enable_all().build(),
        threads => Builder::new_multi_thread().worker_threads(threads).enable_all().build(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parses(line: &str) -> bool {
        Cli::try_parse_from(["flotilla-bench"].into_iter().chain(line.split(' '))).is_ok()
    }

    #[test]
    fn the_documented_command_lines_parse() {
        assert!(parses("load --keys 1000 --value-size 1KiB --ranges 16 --endpoint a:1,b:2 --json"));
        assert!(parses("run --workload e --keys 9 --key-size 1KiB --rate 9 --warm-up 0s --unary --verify"));
        assert!(parses("run --workload a --keys 9 --distribution latest --target etcd --etcd-members all"));
        assert!(parses("compare --only puts,one-client --keys 5000 --duration 1s --etcd e --plot p.svg"));
        assert!(parses("chaos --duration 30m --seed 7 --nodes 4 --faults kill-all,one-way --fault-every 2s"));
        assert!(parses("run --workload bank --keys 100 --commit one-phase,async --locking pessimistic"));
        assert!(parses("chaos --workload bank --duration 10m"));
        assert!(parses("rebalance --only idle --idle-ranges 100 --settle 1s"));
        assert!(parses("failover --only kill,rolling --ranges 20 --dir here"));
        assert!(parses("snapshot --only build,catch-up --runs 1 --range-size 4MiB --json"));
        assert!(parses(
            "run --workload get --keys 9 --value-size 0 --clients 8 --duration 5s --target flotilla"
        ));
    }

    #[test]
    fn senseless_numbers_are_refused() {
        assert!(!parses("run --workload put --keys 0"));
        for flags in ["--nodes 3", "--rate 0", "--duration 25h", "--fault-every 1ms", "--faults flood"] {
            assert!(!parses(&format!("chaos {flags}")), "{flags}");
        }
        for flags in [
            "--clients 0",
            "--duration 0s",
            "--value-size 9MiB",
            "--key-size 0",
            "--key-size 9KiB",
            "--rate 0",
            "--rate 5 --clients 5",
            "--max-in-flight 5",
            "--warm-up 1000years",
        ] {
            assert!(!parses(&format!("run --workload put --keys 9 {flags}")), "{flags}");
        }
    }
}
