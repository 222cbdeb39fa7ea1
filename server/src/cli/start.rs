//! `flotilla start`: one node.

use std::path::PathBuf;
use std::thread;

use anyhow::Result;
use clap::Args;
use flotilla_engine::{MemoryBudget, Reserve};
use flotilla_proto::units::{exact_size, parse_size};
use flotilla_server::{NodeConfig, run_node};

use super::addresses::{Listen, reachable};
use super::logging::{self, LogFormat};
use super::options::{Common, DEFAULT_ADDRESS};
use super::shutdown::{NODE_LIMIT, Shutdown};

pub const NO_FOLDER: &str = "a node needs a folder; give --dir, FLOTILLA_DIR, or dir in the --config file";

#[derive(Args)]
pub struct Start {
    /// A TOML file with values for the other flags
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The node's folder; an empty one waits for `flotilla init` or joins through --join
    #[arg(long, value_name = "DIR")]
    pub dir: Option<PathBuf>,
    /// The main port: transactional and API v2 clients, peers, commands and HTTP
    #[arg(long, value_name = "ADDR", default_value = DEFAULT_ADDRESS, value_parser = Listen::parse)]
    listen: Listen,
    /// The raw port, for API v1 raw clients [default: the next port up from --listen]
    #[arg(long, value_name = "ADDR", value_parser = Listen::parse)]
    raw_listen: Option<Listen>,
    /// Where others reach the main port [default: --listen]
    #[arg(long, value_name = "ADDR", value_parser = reachable)]
    advertise: Option<String>,
    /// Where clients reach the raw port [default: the next port up from --advertise, or that of --raw-listen]
    #[arg(long, value_name = "ADDR", value_parser = reachable)]
    raw_advertise: Option<String>,
    /// The main ports of the cluster's nodes, separated by commas; this node's may be among them
    #[arg(long, value_name = "ADDR", value_delimiter = ',', value_parser = reachable)]
    join: Vec<String>,
    /// The rack or data centre that the node is in
    #[arg(long, value_name = "NAME", value_parser = zone)]
    zone: Option<String>,
    /// The memory to size caches and queues to, like 8GiB [default: half of the machine's or container's]
    #[arg(long, value_name = "SIZE", value_parser = memory_budget)]
    memory: Option<MemoryBudget>,
    /// Disk space kept back for restarts and deletes on a full disk [default: 2% of the disk, from 32MiB to 512MiB]
    #[arg(long, value_name = "SIZE", value_parser = reserve_size)]
    reserve: Option<u64>,
    /// Threads that serve connections [default: one for each core but one]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// How the log on standard error is written
    #[arg(long, value_name = "FORMAT", value_enum, default_value_t)]
    log_format: LogFormat,
    /// Allow listening beyond loopback without TLS; whoever can reach the node then controls the cluster
    #[arg(long)]
    insecure: bool,
    #[command(flatten)]
    shutdown: Shutdown,
}

impl Start {
    pub async fn run(self, common: &Common) -> Result<()> {
        logging::to_stderr(self.log_format);
        let run = async {
            let requested = self.shutdown.requested(NODE_LIMIT)?;
            run_node(self.node_config(common)?, requested).await
        };
        run.await.map_err(|error| logging::in_format(self.log_format, error))
    }

    /// Its folder is empty if none is given, which only `config` allows.
    pub fn node_config(&self, common: &Common) -> Result<NodeConfig> {
        let config = NodeConfig {
            memory: self.memory(),
            dir: self.dir.clone().unwrap_or_default(),
            listen: self.listen.resolve()?,
            raw_listen: self.raw_listen.as_ref().map(Listen::resolve).transpose()?,
            advertise: self.advertise.clone(),
            raw_advertise: self.raw_advertise.clone(),
            join: self.join.clone(),
            zone: self.zone.clone().unwrap_or_default(),
            reserve: self.reserve,
            tls: common.tls.files()?,
            insecure: self.insecure,
        };
        config.check().map(|()| config)
    }

    pub fn threads(&self) -> usize {
        self.threads.map_or_else(default_threads, usize::from)
    }

    fn memory(&self) -> MemoryBudget {
        self.memory.unwrap_or_else(|| MemoryBudget::for_this_machine(1))
    }

    /// For the keys whose value is worked out, or can be written in several ways.
    pub fn value_in_force(&self, key: &str) -> Option<String> {
        match key {
            "listen" => Some(self.listen.in_force()),
            "raw_listen" => self.raw_listen.as_ref().map(Listen::in_force),
            "advertise" => self.advertise.clone(),
            "raw_advertise" => self.raw_advertise.clone(),
            "join" => Some(self.join.join(",")).filter(|list| !list.is_empty()),
            "memory" => Some(exact_size(self.memory().bytes())),
            "reserve" => self.reserve.map(exact_size),
            "threads" => Some(self.threads().to_string()),
            _ => None,
        }
    }
}

/// A core is left for the threads that write to the disk. A thread too many costs throughput, as
/// each wakes the others to look for work.
pub fn default_threads() -> usize {
    thread::available_parallelism().map_or(1, |cores| (cores.get() - 1).max(1))
}

fn memory_budget(text: &str) -> Result<MemoryBudget, String> {
    MemoryBudget::of_bytes(parse_size(text).map_err(|error| error.to_string())?).ok_or_else(|| {
        let [least, most] = [MemoryBudget::LEAST_BYTES, MemoryBudget::MOST_BYTES].map(exact_size);
        format!("it must be from {least} to {most}")
    })
}

fn reserve_size(text: &str) -> Result<u64, String> {
    let bytes = Some(parse_size(text).map_err(|error| error.to_string())?);
    bytes
        .filter(|bytes| *bytes >= Reserve::LEAST_BYTES)
        .ok_or_else(|| format!("it must be at least {}", exact_size(Reserve::LEAST_BYTES)))
}

fn zone(text: &str) -> Result<String, String> {
    if flotilla_placement::is_text(text) {
        return Ok(text.to_owned());
    }
    Err(format!("it must be one line of at most {} bytes", flotilla_placement::MAX_TEXT_BYTES))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_memory_budget_is_a_size_within_bounds() {
        assert_eq!(memory_budget("1 gib").map(MemoryBudget::bytes), Ok(1 << 30));
        assert!(memory_budget("8").unwrap_err().contains("256MiB"));
        assert!(memory_budget("lots").is_err());
    }
}
