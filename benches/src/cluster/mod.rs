//! A cluster of real processes on this machine, which ends with the value that holds it.

mod etcd;
mod image;
pub mod metrics;
mod network;
mod node;
mod ports;
mod sockets;
mod usage;
mod waits;

use std::path::PathBuf;
use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use flotilla_client::{Admin, Client, NodeId, Options, RangeId, RangeInfo, Table};
use tempfile::TempDir;

pub use self::etcd::EtcdCluster;
pub use self::metrics::Metrics;
pub use self::network::{Link, Network};
pub use self::node::Node;
use self::ports::Ports;
pub use self::usage::{MachineTime, Usage};

/// For loading, where a write stall is no finding.
pub const PATIENT_TIMEOUT: Duration = Duration::from_secs(120);

/// Where clusters come from.
#[derive(Default, clap::Args)]
pub struct Site {
    /// The server to run [default: the `flotilla` beside this program]
    #[arg(long, value_name = "PATH")]
    flotilla: Option<PathBuf>,

    /// Where the nodes' folders are made, and removed afterwards [default: the temporary folder]
    #[arg(long)]
    dir: Option<PathBuf>,
}

impl Site {
    pub fn program(&self) -> Result<PathBuf> {
        let program = match &self.flotilla {
            Some(path) => std::path::absolute(path)?,
            None => env::current_exe()?.with_file_name("flotilla"),
        };
        ensure!(program.is_file(), "there is no {}; build it, or name it with --flotilla", program.display());
        Ok(program)
    }

    pub fn new_folder(&self) -> Result<TempDir> {
        let parent = self.dir.clone().unwrap_or_else(env::temp_dir);
        fs::create_dir_all(&parent)
            .and_then(|()| TempDir::with_prefix_in("flotilla-bench-", &parent))
            .with_context(|| format!("cannot make a folder in {}; choose another --dir", parent.display()))
    }
}

/// Dropping it without [`Cluster::close`] means that something failed, and shows the nodes' logs.
pub struct Cluster {
    // Before the folder and the ports, so that the processes end first.
    pub nodes: Vec<Node>,
    pub folder: TempDir,
    ports: Ports,
    program: PathBuf,
    /// Without one, the nodes reach each other directly.
    network: Option<Network>,
    node_flags: &'static [&'static str],
    closed: bool,
}

impl Cluster {
    /// Starts `replicas` nodes, each with a replica of every range. The first is the founder.
    pub async fn start(site: &Site, replicas: u32) -> Result<Self> {
        Self::start_with(site, replicas, None, &[]).await
    }

    /// Also gives every node `node_flags`, and makes it a member of `network` under its index in `nodes`.
    pub async fn start_with(
        site: &Site,
        replicas: u32,
        network: Option<Network>,
        node_flags: &'static [&'static str],
    ) -> Result<Self> {
        let (program, folder, ports) = (site.program()?, site.new_folder()?, Ports::claim()?);
        let mut cluster =
            Self { nodes: Vec::new(), folder, ports, program, network, node_flags, closed: false };
        cluster.spawn_nodes(replicas)?;
        let founder = cluster.nodes[0].admin()?;
        cluster.until("the first node answers", async || Ok(founder.identify().await?)).await?;
        cluster
            .watch("the cluster is initialised", async { Ok(founder.init(replicas, |_| {}).await?) })
            .await?;
        cluster.learn_ids().await?;
        cluster.until_healthy().await?;
        Ok(cluster)
    }

    /// Starts more nodes, all at once, and returns when they have joined.
    pub async fn add_nodes(&mut self, count: u32) -> Result<()> {
        self.spawn_nodes(count)?;
        self.learn_ids().await
    }

    fn spawn_nodes(&mut self, count: u32) -> Result<()> {
        for _ in 0..count {
            let index = self.nodes.len();
            let dir = self.folder.path().join(format!("node-{index}"));
            let mut node = Node::new(self.program.clone(), dir, self.ports.of_node(index)?, self.node_flags);
            if let Some(network) = &self.network {
                node.advertised = network.add(node.address, node.pid.clone())?;
            }
            node.join = self.nodes.first().unwrap_or(&node).advertised;
            node.spawn()?;
            self.nodes.push(node);
        }
        Ok(())
    }

    async fn learn_ids(&mut self) -> Result<()> {
        for index in 0..self.nodes.len() {
            let admin = self.nodes[index].admin()?;
            let id =
                async || Some(admin.identify().await?.node_id).filter(|id| *id != 0).context("it has not");
            self.nodes[index].id = NodeId(self.until("a new node has joined", id).await?);
        }
        Ok(())
    }

    pub fn close(mut self) -> Result<()> {
        self.ensure_no_crash()?;
        self.closed = true;
        Ok(())
    }

    pub fn ensure_no_crash(&self) -> Result<()> {
        self.nodes.iter().try_for_each(Node::ensure_no_crash)
    }

    pub fn running(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| node.is_started())
    }

    pub fn endpoints(&self) -> Vec<String> {
        self.running().map(|node| node.address.to_string()).collect()
    }

    pub fn admin(&self) -> Result<Admin> {
        Ok(Admin::new(&self.endpoints())?)
    }

    /// A client with the default options, as an application would have.
    pub async fn client(&self) -> Result<Client> {
        Ok(Client::connect(&self.endpoints()).await?)
    }

    pub async fn patient_client(&self) -> Result<Client> {
        Ok(Client::connect_with(&self.endpoints(), Options::default().timeout(PATIENT_TIMEOUT)).await?)
    }

    pub async fn metrics(&self) -> Result<Metrics> {
        Metrics::fetch(self.running().map(|node| node.address)).await
    }

    pub fn cpu_seconds(&self) -> Result<f64> {
        self.running().map(|node| Ok(node.usage()?.cpu_seconds)).sum()
    }

    /// Returns once every running node has the new value.
    pub async fn set(&self, name: &str, value: impl ToString) -> Result<()> {
        let stored = self.admin()?.set_setting(name, &value.to_string()).await?;
        for node in self.running() {
            let admin = node.admin()?;
            let has_it =
                async || admin.settings().await?.contains(&stored).then_some(()).context("one has not");
            self.until(&format!("every node has the new {name}"), has_it).await?;
        }
        Ok(())
    }

    /// Keeps ranges and replicas as the scenario arranges them.
    pub async fn hold_placement(&self) -> Result<()> {
        self.set("balance", false).await?;
        self.set("range.merge", false).await?;
        self.set("range.split_size", "1024GiB").await?;
        self.set("range.split_rate", 0).await?;
        self.set("node.dead_after", "24h").await
    }

    /// The range that holds all the keys from `first` to `last`.
    pub async fn range_of(&self, first: &[u8], last: &[u8]) -> Result<RangeId> {
        let holds_them = |range: &&RangeInfo| {
            range.table() == Table::Raw && range.start <= first && (range.end.is_empty() || range.end > last)
        };
        let ranges = self.admin()?.ranges().await?;
        Ok(RangeId(ranges.iter().find(holds_them).context("the measured range has been split")?.id))
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if !self.closed {
            self.nodes.iter().for_each(Node::print_log_tail);
        }
    }
}
