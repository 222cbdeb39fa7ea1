//! What `make dist` makes, here from the binaries under test.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use flotilla_tests::{Sandbox, binary, finish};

fn printed_by(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[tokio::test]
async fn the_packages_hold_all_that_a_node_needs_and_run_outside_the_checkout() {
    let sandbox = Sandbox::claim();
    let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/package"));
    let made = printed_by(script.arg(binary("flotilla").parent().unwrap()).arg(sandbox.path("dist")));
    let made = |ending| made.lines().find(|path| path.ends_with(ending));

    let local = sandbox.path("local");
    fs::create_dir(&local).unwrap();
    let tarball = made(".tar.gz").unwrap();
    printed_by(Command::new("tar").args(["--strip-components=1", "-xzf", tarball, "-C"]).arg(&local));
    assert_is_complete(&local, "/usr/local");
    assert_runs(&local, &sandbox).await;

    // Only a Debian system can make one.
    if Command::new("dpkg-shlibdeps").arg("--version").output().is_ok() {
        let (package, root) = (made(".deb").unwrap(), sandbox.path("root"));
        printed_by(Command::new("dpkg-deb").args(["--extract", package]).arg(&root));
        assert_is_complete(&root.join("usr"), "/usr");
        assert!(printed_by(Command::new("dpkg-deb").args(["--field", package, "Depends"])).contains("libc6"));
        let mut check = Command::new(root.join("usr/bin/flotilla"));
        let values =
            printed_by(check.args(["config", "--config"]).arg(root.join("etc/flotilla/flotilla.toml")));
        assert!(values.contains("/var/lib/flotilla"), "{values}");
    }
}

fn assert_is_complete(tree: &Path, prefix: &str) {
    for (file, expected) in [
        ("lib/systemd/system/flotilla.service", &*format!("ExecStart={prefix}/bin/flotilla start")),
        ("share/bash-completion/completions/flotilla", "--raw-listen"),
        ("share/fish/vendor_completions.d/flotilla.fish", "transfer-leader"),
        ("share/doc/flotilla/THIRD-PARTY", "rocksdb/LICENSE.Apache"),
    ] {
        assert!(fs::read_to_string(tree.join(file)).unwrap().contains(expected), "no {expected} in {file}");
    }
    let page =
        printed_by(Command::new("gzip").arg("-dc").arg(tree.join("share/man/man1/flotilla-start.1.gz")));
    assert!(page.contains(r"\-\-advertise"), "{page}");
}

async fn assert_runs(tree: &Path, sandbox: &Sandbox) {
    let address = sandbox.address(0);
    // It stops when its standard input is dropped, which a panic does too.
    let mut dev = Command::new(tree.join("bin/flotilla"))
        .args(["dev", "--stop-with-stdin", "--json", "--nodes", "1", "--port", &address.port().to_string()])
        .current_dir(sandbox.path(""))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut welcome = String::new();
    BufReader::new(dev.stdout.as_mut().unwrap()).read_line(&mut welcome).unwrap();
    let mut load = tokio::process::Command::new(tree.join("bin/flotilla-bench"));
    load.args(["load", "--keys", "100", "--json", "--endpoint", &address.to_string()]).stdout(Stdio::piped());
    let loaded = finish(&mut load).await;
    assert!(dev.wait().unwrap().success(), "{welcome}");
    assert_eq!(loaded.json()["errors"], 0);
}
