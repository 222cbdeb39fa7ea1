//! A cluster of real etcd processes on this machine, which ends with the value that holds it.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

use super::{Ports, Site, Usage};
use crate::target::{Etcd, Members, Target};

const START_PATIENCE: Duration = Duration::from_secs(60);
const START_POLL: Duration = Duration::from_millis(100);
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
/// etcd keeps every revision, and refuses writes beyond 2 GiB unless it is told otherwise.
const QUOTA_BYTES: u64 = 8 << 30;

pub struct EtcdCluster {
    // Before the folder and the ports, so that the processes end first.
    members: Vec<Member>,
    _folder: TempDir,
    _ports: Ports,
}

struct Member {
    process: Child,
    endpoint: String,
    log: PathBuf,
}

impl EtcdCluster {
    pub fn version(program: &Path) -> Result<String> {
        let output = Command::new(program).arg("--version").output().with_context(|| {
            format!(
                "cannot run {}; name etcd with --etcd, or use `make bench`, which installs it",
                program.display()
            )
        })?;
        let text = String::from_utf8_lossy(&output.stdout);
        let version = text.lines().find_map(|line| line.strip_prefix("etcd Version: "));
        Ok(version.with_context(|| format!("{} is not etcd; check --etcd", program.display()))?.to_owned())
    }

    pub async fn start(program: &Path, site: &Site, size: usize) -> Result<Self> {
        let (folder, ports, mut members) = (site.new_folder()?, Ports::claim()?, Vec::new());
        let clients: Vec<_> = (0..size).map(|index| ports.of_node(index)).collect::<Result<_>>()?;
        let peers: Vec<_> =
            clients.iter().map(|client| format!("http://{}:{}", client.ip(), client.port() + 1)).collect();
        let roster: Vec<_> =
            peers.iter().enumerate().map(|(index, peer)| format!("etcd-{index}={peer}")).collect();
        for (index, (client, peer)) in clients.iter().zip(&peers).enumerate() {
            let (name, url) = (format!("etcd-{index}"), format!("http://{client}"));
            let dir = folder.path().join(&name);
            let log = dir.with_extension("log");
            let process = Command::new(program)
                .args(["--name", &name, "--initial-cluster", &roster.join(",")])
                .args(["--listen-client-urls", &url, "--advertise-client-urls", &url])
                .args(["--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer])
                .args(["--quota-backend-bytes", &QUOTA_BYTES.to_string()])
                // Under load it would spend CPU on a warning for each slow request. The default logger of
                // etcd 3.4 ignores the level.
                .args(["--logger", "zap", "--log-level", "error", "--data-dir"])
                .arg(&dir)
                .stdin(Stdio::null())
                .stdout(Stdio::null())
                .stderr(File::create(&log)?)
                .spawn()
                .with_context(|| format!("cannot run {}", program.display()))?;
            members.push(Member { process, endpoint: client.to_string(), log });
        }
        let mut cluster = Self { members, _folder: folder, _ports: ports };
        cluster.until_serving().await?;
        Ok(cluster)
    }

    async fn until_serving(&mut self) -> Result<()> {
        let started = Instant::now();
        loop {
            self.ensure_no_crash()?;
            match async { self.connect(Members::Leader, PROBE_TIMEOUT).await?.get("probe".into()).await }
                .await
            {
                Ok(_) => return Ok(()),
                Err(error) => {
                    ensure!(started.elapsed() < START_PATIENCE, "gave up waiting for etcd: {error:#}")
                }
            }
            tokio::time::sleep(START_POLL).await;
        }
    }

    pub fn ensure_no_crash(&mut self) -> Result<()> {
        for Member { process, endpoint, log } in &mut self.members {
            if let Some(status) = process.try_wait()? {
                let log = fs::read_to_string(log).unwrap_or_default();
                bail!(
                    "etcd at {endpoint} ended by itself ({status}): {}",
                    log.lines().last().unwrap_or("it logged nothing")
                );
            }
        }
        Ok(())
    }

    pub fn endpoints(&self) -> Vec<String> {
        self.members.iter().map(|member| member.endpoint.clone()).collect()
    }

    pub async fn connect(&self, members: Members, timeout: Duration) -> Result<Etcd> {
        Etcd::connect(&self.endpoints(), members, timeout).await
    }

    pub fn cpu_seconds(&self) -> Result<f64> {
        self.members.iter().map(|member| Ok(Usage::of_process(member.process.id())?.cpu_seconds)).sum()
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
