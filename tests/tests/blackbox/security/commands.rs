//! `flotilla cert`, `flotilla dev --tls` and the bench tool.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use flotilla_tests::{Cluster, Process, Sandbox, binary, finish, require, run, wait_for};
use flotilla_tls::Role;
use rustix::process::Signal;
use serde_json::json;
use tokio::process::Command;

use super::cli_as;

#[tokio::test]
async fn keys_are_secret_and_nothing_is_overwritten_unasked() {
    let sandbox = Sandbox::claim();
    let dir = sandbox.path("certs");
    let cert = async |line: &str| run("flotilla", &format!("cert {line} --dir {}", dir.display())).await;
    let read = |name: &str| fs::read(dir.join(name)).unwrap();
    cert("client app").await.failed_with("make a CA there with `flotilla cert ca`");

    let ca = cert("ca --days 30 --json").await.json();
    let node = cert("node db.1 --host db1.example,*.example,127.0.0.1,[::1] --json").await.json();
    assert_eq!(node["hosts"], json!(["db1.example", "*.example", "127.0.0.1", "::1"]));
    assert_eq!((&node["role"], &node["expires"]), (&json!("node"), &ca["expires"]));
    for role in ["admin", "client", "monitor"] {
        assert_eq!(cert(&format!("{role} {role} --json")).await.json()["role"], role);
    }
    for key in ["ca.key", "db.1.key", "client.key"] {
        assert_eq!(fs::metadata(dir.join(key)).unwrap().permissions().mode() & 0o777, 0o600, "{key}");
    }

    let before = ["ca.key", "client.key"].map(read);
    cert("ca").await.failed_with("exists already");
    cert("admin client").await.failed_with("--replace");
    for name in ["ca", "../out", ".hidden"] {
        cert(&format!("admin {name} --replace")).await.failed_with("cannot name a certificate");
    }
    cert("node db2 --host db2:2379").await.failed_with("without a port");
    assert_eq!(
        (["ca.key", "client.key"].map(read), fs::read_dir(&dir).unwrap().count()),
        (before.clone(), 10)
    );
    cert("client client --replace").await.succeeded();
    assert_ne!(read("client.key"), before[1]);

    let show = async |name: &str| run("flotilla", &format!("cert show {}", dir.join(name).display())).await;
    assert!(show("db.1.crt").await.text().contains("db1.example,*.example"));
    show("ca.key").await.failed_with("holds no certificate");
}

#[tokio::test]
async fn a_local_cluster_makes_its_own_certificates() {
    let sandbox = Sandbox::claim();
    let (dir, endpoint) = (sandbox.path("dev"), sandbox.address(0));
    let node_certificate = format!("--tls-cert={}", dir.join("certs/node.crt").display());
    for option in ["--tls", "--tls", &node_certificate] {
        let mut dev = Process::spawn("flotilla dev", "dev", |command| {
            command.arg("--dir").arg(&dir).args([
                option,
                "--nodes",
                "2",
                "--port",
                &endpoint.port().to_string(),
            ])
        });
        let text =
            wait_for("it is announced", async || require(dev.stdout(), |it| it.contains("Ctrl-C"))).await;
        let put = text.lines().find(|line| line.contains(" put ")).unwrap();
        finish(Command::new("sh").args(["-c", put]).stdout(Stdio::null())).await.succeeded();

        let mut get = Command::new(binary("flotilla"));
        get.args(["get", "greeting"]).env("FLOTILLA_ENDPOINT", endpoint.to_string()).stdout(Stdio::piped());
        finish(get.env("FLOTILLA_TLS_CERT", "")).await.failed_with("plain text");
        assert_eq!(
            finish(get.env("FLOTILLA_TLS_CERT", dir.join("certs/client.crt"))).await.text(),
            "hello\n"
        );
        dev.shut_down(Signal::INT).await;
    }
}

#[tokio::test]
async fn the_bench_tool_uses_a_certificate() {
    let cluster = Cluster::with_tls(1).await;
    for (role, line) in [
        (Role::Admin, "load --ranges 2"),
        (Role::Client, "run --workload a --clients 4 --duration 1s"),
        (Role::Admin, "run --workload a --clients 4 --duration 1s --unary"),
        (Role::Admin, "run --workload bank --clients 4 --duration 1s"),
    ] {
        let (endpoint, cert) = (cluster.node(1).address, cluster.certs().files(role).cert);
        let line = format!("{line} --keys 100 --json --endpoint {endpoint} --tls-cert {}", cert.display());
        let report = run("flotilla-bench", &line).await.json();
        assert!(report["errors"] == 0 && report["ops"].as_u64() > Some(0), "{report}");
    }
}

/// These make a node call the others, as a peer and as a client.
#[tokio::test]
async fn commands_that_span_the_cluster_work_and_need_an_admin() {
    let (source, target, sandbox) =
        (Cluster::with_tls(2).await, Cluster::with_tls(1).await, Sandbox::claim());
    let right = source.split(&["m"]).await[0];
    for range in source.admin().ranges().await.unwrap() {
        source.transfer_leader(range.id, 2).await;
    }
    cli_as(&source, Role::Client, "put key value").await.succeeded();
    let [backup, restore] =
        ["backup", "restore"].map(|it| format!("{it} {}", sandbox.path("backup").display()));
    for line in [&backup, "check", &format!("range merge {right}"), "node drain 2"] {
        cli_as(&source, Role::Client, line).await.failed_with("needs the admin role");
        cli_as(&source, Role::Admin, line).await.succeeded();
    }
    cli_as(&target, Role::Client, &restore).await.failed_with("needs the admin role");
    cli_as(&target, Role::Admin, &restore).await.succeeded();
    assert_eq!(cli_as(&target, Role::Client, "get key").await.text(), "value\n");
}
