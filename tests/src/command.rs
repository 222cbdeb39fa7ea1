//! Finds the workspace's binaries, and runs commands that end by themselves.

use std::env;
use std::path::PathBuf;
use std::process::{Output, Stdio};

use serde_json::Value;
use tokio::process::Command;
use tokio::time::timeout;

use crate::PATIENCE;

/// A test runs from `target/PROFILE/deps`, and the binaries are one folder up.
pub fn binary(name: &str) -> PathBuf {
    let test = env::current_exe().expect("the test's own path");
    let path = test.ancestors().nth(2).expect("a target folder").join(name);
    assert!(path.exists(), "{} is missing; run `make test`, or `cargo build --bins` first", path.display());
    path
}

/// Runs one of the workspace's binaries. `line` is cut into arguments at white space.
pub async fn run(name: &str, line: &str) -> Finished {
    finish(Command::new(binary(name)).args(line.split_whitespace()).stdout(Stdio::piped())).await
}

/// Runs a command to its end. Its standard output goes wherever the caller has pointed it.
pub async fn finish(command: &mut Command) -> Finished {
    let line = format!("{:?}", command.as_std());
    let child = command.stdin(Stdio::null()).stderr(Stdio::piped()).kill_on_drop(true).spawn();
    let output = timeout(PATIENCE, child.expect("the command starts").wait_with_output()).await;
    let output = output.unwrap_or_else(|_| panic!("{line} never ended")).expect("the command's output");
    Finished { line, output }
}

#[must_use = "nothing has checked how the command ended"]
pub struct Finished {
    line: String,
    output: Output,
}

impl Finished {
    /// Away from a terminal, success also means silence on standard error.
    #[track_caller]
    pub fn succeeded(&self) {
        let Output { status, stderr, .. } = &self.output;
        assert!(status.success() && stderr.is_empty(), "{}: {:?}", self.line, self.output);
    }

    #[track_caller]
    pub fn bytes(self) -> Vec<u8> {
        self.succeeded();
        self.output.stdout
    }

    #[track_caller]
    pub fn text(self) -> String {
        String::from_utf8(self.bytes()).expect("the output is text")
    }

    #[track_caller]
    pub fn json(self) -> Value {
        let text = self.text();
        serde_json::from_str(&text).unwrap_or_else(|error| panic!("{error} in {text:?}"))
    }

    /// Requires an orderly failure whose message contains `expected`. Returns the standard output.
    #[track_caller]
    pub fn failed_with(self, expected: &str) -> String {
        let Output { status, stdout, stderr } = &self.output;
        let explained = String::from_utf8_lossy(stderr).contains(expected);
        assert!(status.code() == Some(1) && explained, "{}: no {expected:?} in {:?}", self.line, self.output);
        String::from_utf8_lossy(stdout).into_owned()
    }
}
