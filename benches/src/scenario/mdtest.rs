//! `mdtest`: how fast JuiceFS creates files with its metadata in Flotilla, and in etcd.

use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::process::Command;

use super::findings::{Target, Unit};
use super::{Case, Common, Findings};
use crate::cluster::{Cluster, EtcdCluster};

const NODES: u32 = 3;
/// A root, 8 folders below it and 8 below each of those. Every thread makes its files in all of them.
const TREE: [&str; 2] = ["--dirs=8", "--depth=2"];
const FOLDERS: u32 = 1 + 8 + 64;
const SETTLE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Kind {
    OneThread,
    ManyThreads,
}

#[derive(clap::Args)]
pub struct Mdtest {
    /// The cases to run, separated by commas [default: all]
    #[arg(long, value_name = "CASE", value_delimiter = ',')]
    only: Vec<Kind>,

    #[command(flatten)]
    common: Common,

    /// The JuiceFS binary
    #[arg(long, value_name = "PATH", default_value = "juicefs")]
    juicefs: PathBuf,

    /// The etcd server
    #[arg(long, value_name = "PATH", default_value = "etcd")]
    etcd: PathBuf,

    /// About how many files a run creates
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
    files: u32,

    /// many-threads: the threads of JuiceFS that create files
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = clap::value_parser!(u32).range(1..=1000))]
    clients: u32,
}

impl Mdtest {
    pub(super) async fn measure(&self) -> Result<Findings> {
        let measure = async |kind, case: &mut Case| {
            self.measure_with(if kind == Kind::OneThread { 1 } else { self.clients }, case).await
        };
        self.common.measure_cases(&self.only, measure).await
    }

    async fn measure_with(&self, threads: u32, case: &mut Case) -> Result<()> {
        let (site, version) = (&self.common.site, EtcdCluster::version(&self.etcd)?);
        let mut etcd = EtcdCluster::start(&self.etcd, site, NODES as usize).await?;
        let (cluster, objects) = (Cluster::start(site, NODES).await?, site.new_folder()?);
        cluster.until_settled(SETTLE).await?;
        let each = self.files.div_ceil(threads * FOLDERS);
        case.note(format!(
            "Each run creates {} empty files in {FOLDERS} folders of a new volume, with --threads {threads}. \
             Flotilla and etcd {version} have {NODES} nodes each.",
            each * threads * FOLDERS
        ));
        let stores = [("flotilla", "tikv", &cluster.endpoints()), ("etcd", "etcd", &etcd.endpoints())];
        for (run, (store, scheme, endpoints)) in self.common.alternate(stores).enumerate() {
            let (name, bucket) = (format!("volume-{run}"), format!("--bucket={}/", objects.path().display()));
            let url = format!("{scheme}://{}/{name}", endpoints.join(","));
            self.run(&["format", "--storage=file", &bucket, &url, &name]).await?;
            let (threads, files) = (format!("--threads={threads}"), format!("--files={each}"));
            let quiet =
                ["--no-usage-report", "--cache-dir=memory", "--backup-meta=0", "--metrics=127.0.0.1:0"];
            let log = self
                .run(&[&["mdtest", &threads, &files][..], &TREE, &quiet, &[&url, "/mdtest"]].concat())
                .await?;
            let rate = files_per_second(&log).with_context(|| format!("JuiceFS gave no rate:\n{log}"))?;
            case.record(format!("{store}.files"), Unit::PerSecond, rate);
        }
        case.compare("flotilla.files", "etcd.files", Some(Target::AtLeast(2.0)));
        etcd.ensure_no_crash()?;
        cluster.close()
    }

    /// Returns the log. `mdtest` succeeds, and gives a rate, even if it has failed to create its files.
    async fn run(&self, arguments: &[&str]) -> Result<String> {
        let mut command = Command::new(&self.juicefs);
        command.args(["--no-agent", "--no-color"]).args(arguments).stdin(Stdio::null()).kill_on_drop(true);
        let output = command.output().await.with_context(|| {
            format!(
                "cannot run {}; name JuiceFS with --juicefs, or use `make mdtest`",
                self.juicefs.display()
            )
        })?;
        let log = String::from_utf8_lossy(&output.stderr).into_owned();
        ensure!(
            output.status.success() && !log.contains("<ERROR>"),
            "juicefs {} failed:\n{log}",
            arguments[0]
        );
        Ok(log)
    }
}

/// From a line that ends like `Created 730 files in 1.2s (608 files/s)`.
fn files_per_second(log: &str) -> Option<f64> {
    log.split_once(" files/s)")?.0.rsplit_once('(')?.1.parse().ok()
}
