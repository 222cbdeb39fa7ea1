//! JuiceFS, which keeps a file system's metadata in transactions through the Go client.
//!
//! Files go in and out through its WebDAV server, since a mount would need FUSE.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::iter::repeat_with;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use flotilla_tests::{Cluster, Sandbox, http, require, wait_for};
use flotilla_tls::{Files, Role};
use tokio::process::{Child, Command};

use crate::{cluster_split_at, installed, run};

/// The Go client fails every read once it has gone 100 s without the safe point from etcd.
const SERVE_FOR: Duration = Duration::from_secs(110);
const BETWEEN_FILES: Duration = Duration::from_millis(50);
const FOLDERS: u64 = 8;
/// For the commands that serve a volume.
const SERVING_FLAGS: [&str; 5] =
    ["--no-usage-report", "--cache-size=0", "--cache-dir=memory", "--backup-meta=0", "--metrics=127.0.0.1:0"];

struct Volume {
    program: PathBuf,
    url: String,
    sandbox: Sandbox,
}

impl Volume {
    async fn format(program: PathBuf, cluster: &Cluster, query: &str) -> Self {
        let url = format!("tikv://{}/volume{query}", cluster.endpoints().join(","));
        let volume = Self { program, url, sandbox: Sandbox::claim() };
        let bucket = format!("--bucket={}/", volume.sandbox.path("objects").display());
        volume.run("format", &["--storage=file", &bucket, "--trash-days=0"], &["volume"]).await;
        volume
    }

    async fn fsck(&self, flags: &[&str]) {
        let printed = self.run("fsck", flags, &[]).await;
        let is_complaint = |line: &str| line.contains("<WARNING>") && !line.contains("Set storage tier");
        assert!(!printed.lines().any(is_complaint), "{printed}");
    }

    fn command(&self, name: &str) -> Command {
        let mut command = Command::new(&self.program);
        command.args(["--no-agent", "--no-color", name]).kill_on_drop(true);
        command
    }

    /// Some commands only log a failure.
    async fn run(&self, name: &str, flags: &[&str], operands: &[&str]) -> String {
        let printed = run(self.command(name).args(flags).arg(&self.url).args(operands)).await;
        assert!(!printed.contains("<ERROR>"), "{printed}");
        printed
    }

    async fn serve(&self, port: u16) -> Server {
        let (address, log) = (self.sandbox.address(port), self.sandbox.path(&format!("webdav-{port}.log")));
        let (mut command, file) = (self.command("webdav"), File::create(&log).unwrap());
        command.args(SERVING_FLAGS).args([&self.url, &address.to_string()]);
        let process = command.stdout(file.try_clone().unwrap()).stderr(file).spawn().unwrap();
        let server = Server { _process: process, address, log };
        wait_for("WebDAV is served", async || http::request(address, "OPTIONS", "/", b"").await).await;
        server
    }
}

struct Server {
    _process: Child,
    address: SocketAddr,
    log: PathBuf,
}

impl Server {
    async fn call(&self, method: &str, path: &str, body: &[u8], expected: u16) -> Vec<u8> {
        let (status, reply) = http::request(self.address, method, path, body).await.unwrap();
        assert_eq!(status, expected, "{method} {path}: {}", String::from_utf8_lossy(&reply));
        reply
    }

    /// `version` is `None` for a file that has been deleted.
    async fn check(&self, file: u64, version: Option<u64>) {
        let read = self.call("GET", &path(file), b"", if version.is_some() { 200 } else { 404 }).await;
        assert!(version.is_none_or(|version| read == contents(version)), "{} differs", path(file));
    }

    /// Writes a new file, and then reads, replaces or deletes an earlier one.
    async fn change(&self, files: &mut BTreeMap<u64, Option<u64>>) {
        let (new, earlier) = (files.len() as u64, fastrand::u64(..=files.len() as u64));
        let mut set = async |file, version: Option<u64>| {
            match (version, files.insert(file, version).flatten()) {
                (Some(version), _) => drop(self.call("PUT", &path(file), &contents(version), 201).await),
                (None, Some(_)) => drop(self.call("DELETE", &path(file), b"", 204).await),
                (None, None) => {}
            }
            self.check(file, version).await;
        };
        set(new, Some(fastrand::u64(..))).await;
        match new % 4 {
            0 => set(earlier, None).await,
            1 => set(earlier, Some(fastrand::u64(..))).await,
            _ => self.check(earlier, files[&earlier]).await,
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("---- the log of JuiceFS ----\n{}", fs::read_to_string(&self.log).unwrap_or_default());
        }
    }
}

fn path(file: u64) -> String {
    format!("/folder-{}/file-{file}", file % FOLDERS)
}

fn contents(version: u64) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(version);
    let length = random.usize(1..64 << 10);
    repeat_with(|| random.u8(..)).take(length).collect()
}

#[tokio::test]
async fn files_survive_the_loss_of_a_node_and_the_arrival_of_another() {
    // An inode's keys start with `A` and its number, low byte first.
    let bounds = [0x40, 0x80, 0xc0, 0xff].map(|byte| [&b"volume\xfdA"[..], &[byte]].concat());
    let (program, mut cluster) = (installed("juicefs"), cluster_split_at(bounds).await);
    for (name, value) in [("balance", "true"), ("node.dead_after", "5s"), ("range.split_size", "256KiB")] {
        cluster.set(name, value).await;
    }
    let volume = Volume::format(program, &cluster, "").await;
    let tree = ["--threads=4", "--dirs=3", "--depth=2", "--files=20"];
    let printed = volume.run("mdtest", &[&SERVING_FLAGS[..], &tree].concat(), &["/mdtest"]).await;
    assert!(printed.contains("Created 1040 files"), "{printed}");

    let (server, started, mut files) = (volume.serve(0).await, Instant::now(), BTreeMap::new());
    for folder in 0..FOLDERS {
        server.call("MKCOL", &format!("/folder-{folder}"), b"", 201).await;
    }
    let is_over = std::cell::Cell::new(false);
    let change_files = async {
        while !is_over.get() || started.elapsed() < SERVE_FOR {
            server.change(&mut files).await;
            tokio::time::sleep(BETWEEN_FILES).await;
        }
    };
    let replace_node = async {
        // The client talks to the first node of its list, which then also issues the timestamps.
        tokio::time::sleep(SERVE_FOR / 8).await;
        cluster.transfer_leader(flotilla_client::RangeId::SYSTEM.0, 1).await;
        cluster.node_mut(1).kill().await;
        tokio::time::sleep(SERVE_FOR / 8).await;
        let added = cluster.join_node().await;
        wait_for("the new node has taken the place of the dead one", async || {
            let is_whole = |voters: &[u64]| voters == [2, 3, added];
            require(cluster.admin().ranges().await?, |ranges| {
                ranges.iter().all(|range| is_whole(&range.voters))
            })
        })
        .await;
        is_over.set(true);
    };
    tokio::join!(change_files, replace_node);
    drop(server);

    // A new server remembers nothing, so all that it shows comes from the cluster.
    let server = volume.serve(1).await;
    for (file, version) in &files {
        server.check(*file, *version).await;
    }
    drop(server);
    volume.fsck(&[]).await;
    volume.fsck(&["--path=/", "--recursive"]).await;
    println!("{} files were written", files.len());
}

#[tokio::test]
async fn a_volume_works_over_tls() {
    let (program, cluster) = (installed("juicefs"), Cluster::with_tls(3).await);
    let Files { ca, cert, key } = cluster.certs().files(Role::Client);
    let query = format!("?ca={}&cert={}&key={}", ca.display(), cert.display(), key.display());
    let volume = Volume::format(program, &cluster, &query).await;

    let (server, mut files) = (volume.serve(0).await, BTreeMap::new());
    for folder in 0..FOLDERS {
        server.call("MKCOL", &format!("/folder-{folder}"), b"", 201).await;
    }
    for _ in 0..20 {
        server.change(&mut files).await;
    }
    drop(server);
    // Not `--path`: it wants the folders' usage figures, which so brief a server may not have written yet.
    volume.fsck(&[]).await;
    // The Go client shrugs off some failures for minutes, such as those of its etcd calls.
    for node in cluster.nodes() {
        assert!(!node.log().contains("refused a caller"), "{}", node.log());
    }
}
