//! Callers that a node does not accept, and nodes that a caller does not.

use std::fs;
use std::time::{Duration, SystemTime};

use flotilla_tests::{Certs, Cluster, PATIENCE, Process, Sandbox, http, run, wait_until};
use flotilla_tls::{Files, Role};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::{cli_as, cli_with, https_get, page, trust};

fn an_hour_ago() -> SystemTime {
    SystemTime::now() - Duration::from_secs(3600)
}

#[tokio::test]
async fn plain_text_is_refused_on_both_ports() {
    let cluster = Cluster::with_tls(1).await;
    for line in ["status", "get key"] {
        cluster.cli(line).await.failed_with("the request came in plain text");
    }
    for address in [cluster.node(1).address, cluster.node(1).raw_address()] {
        let (code, text) = http::get(address, "/health").await.unwrap();
        assert!(code == 403 && text.contains("takes only TLS"), "{code} {text}");
    }
    let count_refusals = async || {
        let metrics =
            page(&cluster, Some(&cluster.certs().files(Role::Monitor)), "/metrics").await.unwrap().1;
        http::metric(&metrics, "flotilla_tls_refusals_total").unwrap()
    };
    let refusals = count_refusals().await;
    assert!(tikv_client::RawClient::new(vec![cluster.node(1).raw_address().to_string()]).await.is_err());
    assert!(count_refusals().await > refusals);
    assert!(cluster.node(1).log().contains("plain text"));
}

#[tokio::test]
async fn a_node_without_tls_is_named_as_such() {
    let (cluster, sandbox) = (Cluster::start(1).await, Sandbox::claim());
    let certs = Certs::create(&sandbox.path("certs"));
    cli_with(&cluster, &certs.files(Role::Admin), "status").await.failed_with("does not speak TLS");
}

#[tokio::test]
async fn a_foreign_ca_is_refused_by_either_end() {
    let (cluster, sandbox) = (Cluster::with_tls(1).await, Sandbox::claim());
    let ours = cluster.certs().files(Role::Admin).ca;
    let foreign = Certs::create(&sandbox.path("foreign")).files(Role::Admin);
    cli_with(&cluster, &foreign, "status").await.failed_with("its certificate is signed by a foreign CA");
    let mismatched = Files { ca: ours.clone(), ..foreign.clone() };
    cli_with(&cluster, &mismatched, "status").await.failed_with("admin.crt is signed by a foreign CA");

    trust(&foreign.ca, &[&fs::read(&foreign.ca).unwrap(), &fs::read(&ours).unwrap()]);
    cli_with(&cluster, &foreign, "status").await.failed_with("does not trust the CA of our certificate");
    let error = https_get(cluster.node(1).raw_address(), &ours, Some(&foreign), "/").await.unwrap_err();
    assert!(error.to_string().contains("UnknownCA"), "{error}");
}

#[tokio::test]
async fn an_expired_certificate_is_refused() {
    let mut cluster = Cluster::with_tls(1).await;
    let expired = cluster.certs().issue_until("old", Role::Admin, an_hour_ago());
    let error = page(&cluster, Some(&expired), "/metrics").await.unwrap_err();
    assert!(error.to_string().contains("CertificateExpired"), "{error}");
    wait_until("the cause is logged", async || cluster.node(1).log().contains("its certificate expired at"))
        .await;
    cli_with(&cluster, &expired, "status").await.failed_with("old.crt expired at");

    cluster.node_mut(1).stop().await;
    cluster.certs().issue_until("node-1", Role::Node, an_hour_ago());
    cluster.node_mut(1).spawn().fails_with("node-1.crt expired at").await;
}

#[tokio::test]
async fn a_node_starts_only_with_a_nodes_certificate_for_its_address() {
    let sandbox = Sandbox::claim();
    let certs = Certs::create(&sandbox.path("certs"));
    let elsewhere = format!("localhost:{}", sandbox.address(0).port());
    for (role, advertise, cause) in [
        (Role::Admin, sandbox.address(0).to_string(), "a node needs one from `flotilla cert node`"),
        (Role::Node, elsewhere, "does not list the host localhost"),
    ] {
        let mut node = Process::spawn("node", "start", |command| {
            command.arg("--dir").arg(sandbox.path("node")).env("FLOTILLA_TLS_CERT", certs.files(role).cert);
            command.args([
                "--listen",
                &sandbox.address(0).to_string(),
                "--advertise",
                &advertise,
                "--reserve",
                "16MiB",
            ])
        });
        node.fails_with(cause).await;
    }
}

#[tokio::test]
async fn a_node_that_its_cluster_does_not_accept_says_why_and_founds_no_other() {
    let (cluster, sandbox) = (Cluster::with_tls(1).await, Sandbox::claim());
    let foreign = Certs::create(&sandbox.path("foreign"));
    let mut outsiders = Cluster::planned(1);
    let outsider = outsiders.node_mut(1);
    outsider.join = cluster.endpoints();
    for (files, cause) in [(None, "plain text"), (Some(foreign.files(Role::Node)), "foreign CA")] {
        let flag = files.as_ref().map_or(String::new(), |it| format!("--tls-cert {}", it.cert.display()));
        outsider.tls = files;
        outsider.spawn();
        wait_until("the cause is logged", async || outsider.log().contains(cause)).await;
        run("flotilla", &format!("init --replicas 1 --endpoint {} {flag}", outsider.address))
            .await
            .failed_with(cause);
        outsider.stop().await;
    }
    assert_eq!(cluster.admin().status().await.unwrap().nodes.len(), 1);
}

#[tokio::test]
async fn unfinished_handshakes_hold_up_nobody_and_are_ended() {
    let cluster = Cluster::with_tls(1).await;
    let mut stalled = Vec::new();
    for opening in [&[][..], &[22, 3, 1]].repeat(10) {
        let mut stream = TcpStream::connect(cluster.node(1).address).await.unwrap();
        stream.write_all(opening).await.unwrap();
        stalled.push(stream);
    }
    cli_as(&cluster, Role::Client, "put key value").await.succeeded();
    for mut stream in stalled {
        assert_eq!(timeout(PATIENCE, stream.read(&mut [0])).await.unwrap().unwrap(), 0);
    }
    assert!(cluster.node(1).log().contains("the TLS handshake timed out"));
}

/// The folder cannot be opened, which comes before the ports, so these runs bind nothing whatever happens.
#[tokio::test]
async fn listening_beyond_loopback_needs_tls_or_consent() {
    let sandbox = Sandbox::claim();
    let (file, port) = (sandbox.path("not-a-folder"), sandbox.address(0).port());
    fs::write(&file, "").unwrap();
    let certificate = format!("--tls-cert={}", sandbox.path("node.crt").display());
    for (main, raw, option, cause) in [
        ("0.0.0.0", "127.0.0.1", None, "--insecure"),
        ("127.0.0.1", "[::]", None, "--insecure"),
        ("127.0.0.1", "[::1]", None, "not-a-folder"),
        ("0.0.0.0", "0.0.0.0", Some("--insecure"), "not-a-folder"),
        ("0.0.0.0", "0.0.0.0", Some(&*certificate), "not-a-folder"),
    ] {
        let mut node = Process::spawn("node", "start", |command| {
            command.arg("--dir").arg(&file).args(option).arg(format!("--advertise=127.0.0.1:{port}"));
            command.args([format!("--listen={main}:{port}"), format!("--raw-listen={raw}:{}", port + 1)])
        });
        assert_eq!(node.ended().await.code(), Some(if cause == "--insecure" { 2 } else { 1 }));
        assert!(node.stderr().contains(cause), "{}", node.stderr());
    }
}
