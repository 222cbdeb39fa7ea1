//! Programs written for TiKV, installed from their packages and run unmodified. `make interop` runs these.

mod juicefs;
mod python;
mod rust;

use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use flotilla_client::Table;
use flotilla_tests::Cluster;
use tokio::process::Command;

/// Only a program that hangs runs this long.
const LONGEST_RUN: Duration = Duration::from_secs(900);

/// The path of a part that `scripts/install-clients` knows.
fn installed(part: &str) -> PathBuf {
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("../scripts/install-clients");
    let output = std::process::Command::new(script).arg(part).stderr(Stdio::inherit()).output().unwrap();
    assert!(output.status.success(), "cannot install {part}");
    Path::new(String::from_utf8(output.stdout).unwrap().trim_end()).join(part)
}

/// Requires success, and returns all that the program printed.
async fn run(command: &mut Command) -> String {
    let output =
        tokio::time::timeout(LONGEST_RUN, command.stdin(Stdio::null()).kill_on_drop(true).output()).await;
    let output = output.unwrap_or_else(|_| panic!("{command:?} never ended")).unwrap();
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{:?} ended with {}:\n{printed}", command.as_std(), output.status);
    printed
}

/// Three nodes that take turns to lead the ranges of the txn table, which is split at the keys.
async fn cluster_split_at(keys: impl IntoIterator<Item = Vec<u8>>) -> Cluster {
    let cluster = Cluster::start(3).await;
    let ranges =
        cluster.admin().split(Table::Txn, keys.into_iter().map(Into::into).collect::<Vec<_>>()).await;
    for (range, node) in ranges.unwrap().iter().zip((1..=3).cycle()) {
        cluster.transfer_leader(range.id, node).await;
    }
    cluster
}
