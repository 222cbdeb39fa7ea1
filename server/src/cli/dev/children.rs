//! The node processes of a local cluster.
//!
//! A node stops when its standard input closes. Only this process holds the other end, so no node
//! outlives it, however it ends.

use std::fmt;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::process::{ChildStdin, Command};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::plan::{NodePlan, Plan};
use crate::cli::config;
use crate::cli::shutdown::NODE_LIMIT;

/// How long the nodes get to stop by themselves before they are killed.
pub const STOP_GRACE: Duration = NODE_LIMIT.saturating_add(Duration::from_secs(1));
const TAIL_LINES: usize = 10;
const TAIL_BYTES: u64 = 16 << 10;

/// Holds at most one message for each node.
pub type Exits = mpsc::UnboundedReceiver<Exit>;

pub struct Children {
    /// Each owns one child, and kills it if it is aborted.
    waiters: JoinSet<()>,
    stdins: Vec<ChildStdin>,
    exits: mpsc::UnboundedSender<Exit>,
}

impl Children {
    pub fn new() -> (Self, Exits) {
        let (exits, receiver) = mpsc::unbounded_channel();
        (Self { waiters: JoinSet::new(), stdins: Vec::new(), exits }, receiver)
    }

    /// Returns the id of the new process.
    pub fn start(&mut self, plan: &Plan, node: &NodePlan) -> Result<u32> {
        let log = File::options().create(true).append(true).open(&node.log);
        let log = log.with_context(|| format!("cannot open {}", node.log.display()))?;
        let log_start = log.metadata()?.len();
        let mut command = Command::new(&plan.executable);
        for variable in config::variables() {
            command.env_remove(variable);
        }
        let mut child = command
            .args(plan.start_arguments(node))
            .arg("--stop-with-stdin")
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(log)
            // Out of the terminal's reach, or Ctrl-C would look like the death of every node.
            .process_group(0)
            .kill_on_drop(true)
            .spawn()
            .with_context(|| format!("cannot run {}", plan.executable.display()))?;
        let pid = child.id().expect("a child that was never waited for has an id");
        self.stdins.extend(child.stdin.take());
        let (node, exits) = (node.clone(), self.exits.clone());
        self.waiters.spawn(async move {
            let status = child.wait().await;
            let _ = exits.send(Exit { last_lines: last_lines(&node.log, log_start), node, status });
        });
        Ok(pid)
    }

    pub async fn stop(mut self) {
        self.stdins.clear();
        let all_stopped = async { while self.waiters.join_next().await.is_some() {} };
        if timeout(STOP_GRACE, all_stopped).await.is_err() {
            self.waiters.shutdown().await;
        }
    }
}

pub struct Exit {
    pub node: NodePlan,
    status: io::Result<ExitStatus>,
    last_lines: io::Result<Vec<String>>,
}

impl fmt::Display for Exit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (number, log) = (self.node.number, self.node.log.display());
        match &self.status {
            Ok(status) => write!(f, "node {number} stopped ({status}).")?,
            Err(error) => write!(f, "node {number} was lost ({error}).")?,
        }
        match &self.last_lines {
            Ok(lines) if lines.is_empty() => write!(f, " It wrote nothing to {log}."),
            Ok(lines) => write!(f, " The end of {log}:\n  {}", lines.join("\n  ")),
            Err(error) => write!(f, " Cannot read {log}: {error}."),
        }
    }
}

/// Leaves out what earlier runs wrote, which is everything before `start`.
fn last_lines(log: &Path, start: u64) -> io::Result<Vec<String>> {
    let mut file = File::open(log)?;
    let start = start.max(file.metadata()?.len().saturating_sub(TAIL_BYTES));
    file.seek(SeekFrom::Start(start))?;
    let mut tail = Vec::new();
    file.take(TAIL_BYTES).read_to_end(&mut tail)?;
    let mut lines: Vec<_> = String::from_utf8_lossy(&tail).lines().map(String::from).collect();
    Ok(lines.split_off(lines.len().saturating_sub(TAIL_LINES)))
}
