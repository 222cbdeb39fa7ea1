//! A small file system for a test to fill.
//!
//! It is mounted in a namespace of its own, so it needs no privileges and goes with the test.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

const MOUNT: &str = r#"mount -t tmpfs -o "size=$1" volume "$2" && echo mounted && exec cat"#;

pub struct Volume {
    /// Ends when its standard input closes.
    holder: Child,
    mount_point: TempDir,
}

impl Volume {
    pub fn of_mib(mib: u64) -> Self {
        let mount_point = TempDir::with_prefix("flotilla-volume-").expect("a temporary folder");
        let mut holder = Command::new("unshare")
            .args(["--map-root-user", "--mount", "sh", "-c", MOUNT, "sh", &format!("{mib}m")])
            .arg(mount_point.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .expect("unshare starts");
        let word = BufReader::new(holder.stdout.take().unwrap()).lines().next();
        let volume = Self { holder, mount_point };
        assert!(word.is_some(), "cannot mount a volume; this test needs user namespaces");
        volume
    }

    pub fn path(&self, name: &str) -> PathBuf {
        PathBuf::from(format!("/proc/{}/root{}/{name}", self.holder.id(), self.mount_point.path().display()))
    }

    /// Takes all the space but `mib`, as another program might.
    pub fn fill_but_for(&self, mib: u64) {
        let disk = rustix::fs::statvfs(self.path("")).unwrap();
        let mut filler = File::options().create(true).append(true).open(self.path("filler")).unwrap();
        let blocks = (disk.f_bavail * disk.f_frsize).saturating_sub(mib << 20) / 4096;
        // A node may take some of it first.
        let _ = (0..blocks).try_for_each(|_| filler.write_all(&[0; 4096]));
    }

    pub fn free_up(&self) {
        fs::remove_file(self.path("filler")).unwrap();
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        let _ = self.holder.kill();
        let _ = self.holder.wait();
    }
}
