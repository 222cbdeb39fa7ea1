//! What the binary says before it touches a folder or the network.

use std::process::{Command, Output};

fn flotilla(line: &str) -> Output {
    Command::new(env!("CARGO_BIN_EXE_flotilla")).args(line.split_whitespace()).output().unwrap()
}

fn printed_by(line: &str) -> String {
    let output = flotilla(line);
    assert!(output.status.success(), "{line}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_version_is_the_package_version() {
    assert_eq!(printed_by("--version"), format!("flotilla {}\n", env!("CARGO_PKG_VERSION")));
}

#[test]
fn help_names_the_commands_and_their_options() {
    for (line, expected) in [
        ("--help", "dev start init put get delete scan status range setting"),
        ("range --help", "list split add-replica remove-replica move-replica transfer-leader"),
        ("start --help", "--dir --listen --raw-listen --advertise --raw-advertise --join --zone"),
        ("dev --help", "--nodes --dir --port"),
        ("scan --help", "--from --to --limit --reverse --hex --table --endpoint --json"),
        ("setting set --help", "--endpoint --json"),
    ] {
        let help = printed_by(line);
        for name in expected.split(' ') {
            assert!(help.split_whitespace().any(|word| word == name), "{name} is missing from:\n{help}");
        }
    }
}

#[test]
fn a_usage_error_says_what_is_wrong() {
    for (line, expected) in [
        ("", "Usage:"),
        ("stats", "status"),
        ("start", "--dir"),
        ("start --listen 7000", "HOST:PORT"),
        ("start --join db1", "HOST:PORT"),
        ("dev --nodes 0", "--nodes"),
        ("init --replicas 0", "--replicas"),
        ("put key", "<VALUE>"),
        ("put key value --ttl 30", "with a unit"),
        ("put key value --ttl 0s", "above zero"),
        ("get key --table txn", "only the raw table"),
        ("range list --table users", "system, raw and txn"),
        ("range split", "<KEY>"),
        ("range split m --table system", "raw or txn"),
        ("range move-replica 7 1", "<TO>"),
    ] {
        let output = flotilla(line);
        let complaint = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(2), "{line}: {complaint}");
        assert!(complaint.contains(expected), "{line}: {complaint}");
        assert!(output.stdout.is_empty(), "{line}");
    }
}
