//! One node of a test cluster. It keeps its folder and its ports from one run to the next.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use flotilla_client::{Admin, Options};
use flotilla_proto::admin::Identity;
use flotilla_tls::Files;
use rustix::process::Signal;

use crate::{Process, http, require, wait_for};

pub struct Node {
    pub dir: PathBuf,
    pub address: SocketAddr,
    /// The `--join` list of the next run.
    pub join: Vec<String>,
    /// The `--zone` of the next run.
    pub zone: Option<String>,
    /// Where the next run tells others to reach its main port, if not at `address`.
    pub advertise: Option<SocketAddr>,
    /// In the next run, the step that this file names hangs.
    pub(crate) hang_while: Option<PathBuf>,
    /// In the next run, timestamps see the clock shifted by the milliseconds written in this file.
    pub clock_shift_in: Option<PathBuf>,
    /// In the next run, the log's syncs fail while this file exists.
    pub fail_sync_while: Option<PathBuf>,
    /// The `--reserve` of the next run. The default would take gigabytes for a cluster.
    pub reserve: &'static str,
    /// Further flags of the next run.
    pub flags: Vec<&'static str>,
    /// Further environment variables of the next run.
    pub env: Vec<(&'static str, &'static str)>,
    /// The certificate of the next run.
    pub tls: Option<Files>,
    /// How the test's own clients connect.
    pub(crate) options: Options,
    name: String,
    /// The last is the current one. The others are kept for their logs.
    runs: Vec<Process>,
}

impl Node {
    pub(crate) fn new(name: String, dir: PathBuf, address: SocketAddr, join: Vec<String>) -> Self {
        Self {
            dir,
            address,
            join,
            zone: None,
            advertise: None,
            hang_while: None,
            fail_sync_while: None,
            reserve: "64MiB",
            clock_shift_in: None,
            flags: Vec::new(),
            env: Vec::new(),
            tls: None,
            options: Options::default(),
            name,
            runs: Vec::new(),
        }
    }

    pub fn raw_address(&self) -> SocketAddr {
        SocketAddr::new(self.address.ip(), self.address.port() + 1)
    }

    /// An administration client that asks this node first.
    pub fn admin(&self) -> Admin {
        Admin::with_options(&[self.address.to_string()], self.options.clone()).unwrap()
    }

    /// Starts a process, and does not wait for it to be ready.
    pub fn spawn(&mut self) -> &mut Process {
        self.spawn_with(None)
    }

    /// Starts a process that kills itself at the named crash point.
    pub fn spawn_to_crash_at(&mut self, step: &str) -> &mut Process {
        self.spawn_with(Some(step))
    }

    fn spawn_with(&mut self, crash_point: Option<&str>) -> &mut Process {
        let name = format!("{}, run {}", self.name, self.runs.len() + 1);
        self.runs.push(Process::spawn(&name, "start", |command| {
            command.arg("--dir").arg(&self.dir).args(["--listen", &self.address.to_string()]);
            command.envs(crash_point.map(|step| ("FLOTILLA_CRASH_AT", step)));
            command.envs(self.hang_while.iter().map(|file| ("FLOTILLA_HANG_WHILE", file)));
            command.envs(self.clock_shift_in.iter().map(|file| ("FLOTILLA_CLOCK_SHIFT_IN", file)));
            command.envs(self.fail_sync_while.iter().map(|file| ("FLOTILLA_FAIL_SYNC_WHILE", file)));
            command.args(["--reserve", self.reserve]);
            command.envs(self.env.iter().copied());
            command.args(self.zone.iter().flat_map(|zone| ["--zone", zone]));
            command.args(self.tls.iter().flat_map(|files| [Path::new("--tls-cert"), &files.cert]));
            if let Some(address) = self.advertise {
                command.args(["--advertise", &address.to_string()]);
                command.args(["--raw-advertise", &self.raw_address().to_string()]);
            }
            command.args(&self.flags).args(["--join", &self.join.join(",")])
        }));
        self.process()
    }

    pub fn process(&mut self) -> &mut Process {
        self.runs.last_mut().expect("the node has been started")
    }

    /// What the current run has logged.
    pub fn log(&self) -> String {
        self.runs.last().map(Process::stderr).unwrap_or_default()
    }

    /// Starts a process, and waits until it is in a cluster.
    pub async fn start(&mut self) -> Identity {
        self.spawn();
        self.joined().await
    }

    pub async fn answering(&mut self) -> Identity {
        self.identity("answers", |_| true).await
    }

    pub async fn joined(&mut self) -> Identity {
        self.identity("is in a cluster", |identity| identity.node_id != 0).await
    }

    async fn identity(&mut self, goal: &str, is_reached: fn(&Identity) -> bool) -> Identity {
        let (admin, goal) = (self.admin(), format!("{} {goal}", self.name));
        wait_for(&goal, async || {
            assert!(self.process().is_running(), "the process ended before {goal}");
            require(admin.identify().await?, is_reached)
        })
        .await
    }

    pub async fn kill(&mut self) {
        self.process().kill().await;
    }

    pub async fn crashes_at(&mut self, step: &str) {
        self.process().ended().await;
        assert!(self.process().stderr().contains(&format!("crashing at {step},")), "it ended before {step}");
    }

    pub async fn stop(&mut self) {
        self.process().shut_down(Signal::TERM).await;
    }

    /// Freezes the process with its connections open, like a long stall.
    pub fn pause(&mut self) {
        self.process().signal(Signal::STOP);
    }

    pub fn resume(&mut self) {
        self.process().signal(Signal::CONT);
    }

    pub fn wipe(&mut self) {
        assert!(!self.process().is_running(), "{} still runs", self.name);
        fs::remove_dir_all(&self.dir).unwrap();
    }

    /// Returns the status code and the body.
    pub async fn http_get(&self, path: &str) -> (u16, String) {
        let reply = http::get(self.address, path).await;
        reply.unwrap_or_else(|error| panic!("{} did not serve {path}: {error:#}", self.name))
    }

    /// A counter or gauge, summed over its labels. Counters start again with each run.
    pub async fn metric(&self, name: &str) -> u64 {
        let (_, page) = self.http_get("/metrics").await;
        http::metric(&page, name).unwrap_or_else(|| panic!("{name} is missing from:\n{page}")) as u64
    }

    pub async fn wait_for_metric(&self, name: &str, is_reached: impl Fn(u64) -> bool) {
        let goal = format!("{name} is as expected on {}", self.name);
        wait_for(&goal, async || require(self.metric(name).await, |value| is_reached(*value))).await;
    }

    /// The size of RocksDB's files.
    pub fn data_bytes(&self) -> u64 {
        bytes_under(&self.dir.join("data"))
    }

    /// The names in `snapshots/`.
    pub fn snapshot_folders(&self) -> Vec<String> {
        names_in(&self.dir.join("snapshots"))
    }

    pub fn snapshot_bytes(&self) -> u64 {
        bytes_under(&self.dir.join("snapshots"))
    }

    /// RocksDB numbers its files in order, so this rises with every flush.
    pub fn newest_data_file(&self) -> u64 {
        let names = names_in(&self.dir.join("data"));
        names.iter().filter_map(|name| name.strip_suffix(".sst")?.parse().ok()).max().unwrap_or(0)
    }
}

fn names_in(dir: &Path) -> Vec<String> {
    fs::read_dir(dir).unwrap().flatten().map(|entry| entry.file_name().to_string_lossy().into()).collect()
}

/// A file that is deleted during the walk counts as empty.
fn bytes_under(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| bytes_under(&entry.path())).sum(),
        Err(_) => fs::metadata(path).map_or(0, |file| file.len()),
    }
}
