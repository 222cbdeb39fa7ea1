//! One `flotilla` process. It keeps its folder, its ports and its log from one start to the next.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use flotilla_client::{Admin, NodeId};
use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};

use super::{Metrics, Usage};

const TAIL_LINES: usize = 25;
const EXIT_POLL: Duration = Duration::from_millis(2);

pub struct Node {
    /// Zero until the node has joined.
    pub id: NodeId,
    pub address: SocketAddr,
    pub dir: PathBuf,
    program: PathBuf,
    flags: &'static [&'static str],
    /// Where the other nodes reach the main port.
    pub(super) advertised: SocketAddr,
    pub(super) join: SocketAddr,
    /// Zero while there is no process.
    pub(super) pid: Arc<AtomicU32>,
    /// The process has been told to end, so its exit is no crash.
    is_stopping: AtomicBool,
    /// Present while the node is meant to run.
    process: Mutex<Option<Child>>,
}

impl Node {
    pub(super) fn new(
        program: PathBuf,
        dir: PathBuf,
        address: SocketAddr,
        flags: &'static [&'static str],
    ) -> Self {
        Self {
            id: NodeId(0),
            address,
            dir,
            program,
            flags,
            advertised: address,
            join: address,
            pid: Arc::default(),
            is_stopping: AtomicBool::new(false),
            process: Mutex::new(None),
        }
    }

    pub fn raw_address(&self) -> SocketAddr {
        SocketAddr::new(self.address.ip(), self.address.port() + 1)
    }

    /// Starts the process, and does not wait for it to be ready.
    pub fn spawn(&self) -> Result<()> {
        ensure!(!self.is_started(), "node {} is already running", self.id);
        let log = File::options().create(true).append(true).open(self.log_path())?;
        // Variables that are meant for another node would configure this one too.
        let inherited =
            std::env::vars_os().filter(|(name, _)| !name.to_string_lossy().starts_with("FLOTILLA_"));
        let child = Command::new(&self.program)
            .env_clear()
            .envs(inherited)
            .args(["start", "--stop-with-stdin", "--dir"])
            .arg(&self.dir)
            .args(["--listen", &self.address.to_string(), "--join", &self.join.to_string()])
            .args(["--advertise", &self.advertised.to_string()])
            .args(["--raw-advertise", &self.raw_address().to_string()])
            .args(self.flags)
            .stdin(Stdio::piped())
            .stdout(log.try_clone()?)
            .stderr(log)
            .spawn()
            .with_context(|| format!("cannot run {}", self.program.display()))?;
        self.pid.store(child.id(), SeqCst);
        self.is_stopping.store(false, SeqCst);
        *self.process.lock() = Some(child);
        Ok(())
    }

    pub fn is_started(&self) -> bool {
        self.process.lock().is_some()
    }

    pub(super) fn ensure_no_crash(&self) -> Result<()> {
        if self.is_stopping.load(SeqCst) {
            return Ok(());
        }
        match self.process.lock().as_mut().map(Child::try_wait).transpose()?.flatten() {
            Some(status) => Err(self.crash(status)),
            None => Ok(()),
        }
    }

    pub async fn kill(&self) -> Result<()> {
        self.stop_with(Signal::KILL).await
    }

    /// Sends SIGTERM, and requires a clean exit.
    pub async fn terminate(&self) -> Result<()> {
        self.stop_with(Signal::TERM).await
    }

    /// Sends SIGSTOP. A paused node can still be killed, and is when it is dropped.
    pub fn pause(&self) -> Result<()> {
        self.send(Signal::STOP)
    }

    pub fn resume(&self) -> Result<()> {
        self.send(Signal::CONT)
    }

    fn send(&self, signal: Signal) -> Result<()> {
        self.with_process(|child| match child.try_wait()? {
            // Until it is reaped the process keeps its id, so the signal cannot reach another.
            None => Ok(kill_process(Pid::from_child(child), signal)?),
            Some(status) => Err(self.crash(status)),
        })?
    }

    fn crash(&self, status: ExitStatus) -> anyhow::Error {
        anyhow!("node {} at {} ended by itself: {status}", self.id, self.address)
    }

    async fn stop_with(&self, signal: Signal) -> Result<()> {
        self.send(signal)?;
        self.is_stopping.store(true, SeqCst);
        let status = loop {
            match self.with_process(Child::try_wait)?? {
                Some(status) => break status,
                None => tokio::time::sleep(EXIT_POLL).await,
            }
        };
        *self.process.lock() = None;
        self.pid.store(0, SeqCst);
        if signal == Signal::KILL && status.signal() != Some(signal.as_raw()) {
            return Err(self.crash(status));
        }
        ensure!(
            signal == Signal::KILL || status.success(),
            "node {} did not stop cleanly: {status}",
            self.id
        );
        Ok(())
    }

    fn with_process<T>(&self, act: impl FnOnce(&mut Child) -> T) -> Result<T> {
        self.process.lock().as_mut().map(act).with_context(|| format!("node {} is not running", self.id))
    }

    pub fn usage(&self) -> Result<Usage> {
        Usage::of_process(self.with_process(|child| child.id())?)
    }

    pub async fn metrics(&self) -> Result<Metrics> {
        Metrics::fetch([self.address]).await
    }

    /// An administration client that knows only this node.
    pub fn admin(&self) -> Result<Admin> {
        Ok(Admin::new(&[self.address.to_string()])?)
    }

    /// RocksDB's tables, held open so that a compaction cannot take them away.
    pub fn table_files(&self) -> Result<Vec<File>> {
        let paths = fs::read_dir(self.dir.join("data"))?.flatten().map(|entry| entry.path());
        let tables = paths.filter(|path| path.extension().is_some_and(|extension| extension == "sst"));
        Ok(tables.filter_map(|path| File::open(path).ok()).collect())
    }

    fn log_path(&self) -> PathBuf {
        self.dir.with_extension("log")
    }

    pub(super) fn print_log_tail(&self) {
        let log = fs::read(self.log_path()).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let lines: Vec<_> = log.lines().collect();
        let tail = lines[lines.len().saturating_sub(TAIL_LINES)..].join("\n");
        eprintln!("---- the end of the log of node {} at {} ----\n{tail}", self.id, self.address);
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if let Some(child) = self.process.get_mut() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}
