//! A `flotilla` process that runs until it is stopped.
//!
//! Dropping it kills it. If the test itself is killed, the process sees its standard input close
//! and stops; a paused one is hung up on by the kernel, since its process group is then orphaned.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::{fs, thread};

use anyhow::Context;
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};
use tempfile::NamedTempFile;

use crate::{binary, wait_for};

const TAIL_LINES: usize = 40;

pub struct Process {
    name: String,
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
    /// The test has seen the process end. An end that it has not seen fails it.
    seen_to_end: bool,
}

impl Process {
    /// Runs `flotilla start` or `flotilla dev`, with the options that `configure` adds.
    pub fn spawn(name: &str, subcommand: &str, configure: impl FnOnce(&mut Command) -> &mut Command) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().expect("a temporary file"));
        let child = configure(Command::new(binary("flotilla")).args([subcommand, "--stop-with-stdin"]))
            .stdin(Stdio::piped())
            .stdout(stdout.reopen().unwrap())
            .stderr(stderr.reopen().unwrap())
            .process_group(0)
            .spawn()
            .expect("flotilla starts");
        Self { name: name.to_owned(), child, stdout, stderr, seen_to_end: false }
    }

    pub fn stdout(&self) -> String {
        read(&self.stdout)
    }

    pub fn stderr(&self) -> String {
        read(&self.stderr)
    }

    /// The most that it has had resident, in bytes.
    pub fn peak_memory(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).expect("the process runs");
        line.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub fn signal(&mut self, signal: Signal) {
        // Until it is reaped the process keeps its id, so the signal cannot reach another.
        assert!(self.is_running(), "{} has already ended", self.name);
        kill_process(Pid::from_child(&self.child), signal).expect("the signal is sent");
        if signal == Signal::STOP {
            // Its threads run on for a moment.
            let until = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
            waitid(WaitId::Pid(Pid::from_child(&self.child)), until).expect("the process stops");
        }
    }

    pub async fn ended(&mut self) -> ExitStatus {
        let goal = format!("{} ends", self.name);
        let status = wait_for(&goal, async || self.child.try_wait()?.context("it still runs")).await;
        self.seen_to_end = true;
        status
    }

    pub async fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.ended().await;
    }

    /// Requires the signal to bring about a clean exit.
    pub async fn shut_down(&mut self, signal: Signal) {
        self.signal(signal);
        let status = self.ended().await;
        assert!(status.success(), "{} did not stop cleanly: {status}", self.name);
    }

    /// Requires an orderly failure whose message contains `expected`.
    pub async fn fails_with(&mut self, expected: &str) {
        let status = self.ended().await;
        assert_eq!(status.code(), Some(1), "{} ended with {status}", self.name);
        let log = self.stderr();
        let message = log.find("error: ").map_or("", |start| &log[start..]);
        assert!(message.contains(expected), "{} did not say {expected:?}", self.name);
    }

    fn print_log_tail(&self) {
        let log = self.stderr();
        let lines: Vec<_> = log.lines().collect();
        let tail = lines[lines.len().saturating_sub(TAIL_LINES)..].join("\n");
        eprintln!("---- the end of the log of {} (pid {}) ----\n{tail}", self.name, self.child.id());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let crash = self.child.try_wait().ok().flatten().filter(|_| !self.seen_to_end);
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() || crash.is_some() {
            self.print_log_tail();
        }
        match crash {
            Some(status) if thread::panicking() => eprintln!("{} had ended by itself: {status}", self.name),
            Some(status) => panic!("{} ended by itself: {status}", self.name),
            None => {}
        }
    }
}

fn read(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&fs::read(file).unwrap_or_default()).into_owned()
}
