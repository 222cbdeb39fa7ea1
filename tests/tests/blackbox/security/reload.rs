//! Certificates and CAs that change under running nodes and clients.

use std::fs;

use flotilla_proto::admin::IdentifyRequest;
use flotilla_proto::admin::admin_client::AdminClient;
use flotilla_tests::{Certs, Cluster, Node, Sandbox, wait_for, wait_until, wire};
use flotilla_tls::{Files, Role, Tls};

use super::{cli_as, cli_with, trust};

const RELOADED: &str = "reloaded the node certificate";

async fn logs(node: &Node, text: &str, times: usize) {
    wait_until(&format!("{text:?} is logged"), async || node.log().matches(text).count() >= times).await;
}

fn copy_pair(from: &Files, to: &Files) {
    fs::copy(&from.key, &to.key).unwrap();
    fs::copy(&from.cert, &to.cert).unwrap();
}

#[tokio::test]
async fn the_ca_is_replaced_without_a_restart() {
    let (mut cluster, sandbox) = (Cluster::with_tls(2).await, Sandbox::claim());
    let (new, client) = (Certs::create(&sandbox.path("new")), cluster.client().await);
    let (admin, listed) = (cluster.certs().files(Role::Admin), cluster.certs().files(Role::Admin).ca);
    let [old_ca, new_ca] = [&listed, &new.files(Role::Admin).ca].map(|path| fs::read(path).unwrap());

    // It keeps its old certificate, and a connection that it made with it.
    let left_behind = Files { ca: sandbox.path("both.crt"), ..cluster.certs().files(Role::Client) };
    trust(&left_behind.ca, &[&old_ca, &new_ca]);
    let tls = Tls::load(left_behind.clone()).unwrap();
    let mut connected = AdminClient::new(wire::channel_with(cluster.node(1).address, Some(&tls)));
    connected.identify(IdentifyRequest {}).await.unwrap();

    for step in 1..=3 {
        match step {
            1 => trust(&listed, &[&old_ca, &new_ca]),
            2 => {
                cluster
                    .nodes()
                    .iter()
                    .for_each(|node| copy_pair(&new.files(Role::Node), node.tls.as_ref().unwrap()));
                copy_pair(&new.files(Role::Admin), &admin);
            }
            _ => trust(&listed, &[&new_ca]),
        }
        for node in cluster.nodes() {
            logs(node, RELOADED, step).await;
        }
        // With two replicas, a write needs the nodes to reach each other.
        wait_for("a write is done", async || Ok(client.put("step", step.to_string()).await?)).await;
        assert_eq!(connected.identify(IdentifyRequest {}).await.is_ok(), step < 3);
    }
    assert!(
        cluster.node(1).log().contains("closing a connection: its certificate is signed by a foreign CA")
    );
    cli_with(&cluster, &left_behind, "get step")
        .await
        .failed_with("does not trust the CA of our certificate");

    // This node has never known the old CA, so the other must call it with what it has reloaded.
    cluster.node_mut(2).kill().await;
    cluster.node_mut(2).start().await;
    cluster.wait_until_healthy().await;
    assert_eq!(cli_with(&cluster, &new.files(Role::Client), "get step").await.text(), "3\n");
}

#[tokio::test]
async fn bad_files_are_logged_and_change_nothing() {
    let cluster = Cluster::with_tls(1).await;
    let (node, certs) = (cluster.node(1), cluster.certs());
    let (own, renewed) = (node.tls.clone().unwrap(), certs.issue("renewed", Role::Node));
    let whole = fs::read(&renewed.cert).unwrap();
    let is_kept = async |cause: &str| {
        logs(node, cause, 1).await;
        cli_as(&cluster, Role::Admin, "status").await.succeeded();
        assert!(!node.log().contains(RELOADED));
    };
    fs::write(&own.cert, &whole[..whole.len() / 2]).unwrap();
    is_kept("node-1.crt is cut short").await;
    fs::write(&own.cert, &whole).unwrap();
    is_kept("node-1.key is not the key of").await;
    fs::remove_file(&own.key).unwrap();
    is_kept("cannot read").await;
    copy_pair(&certs.files(Role::Admin), &own);
    is_kept("a node needs one from").await;

    // As an editor on Windows would save it.
    fs::copy(&renewed.key, &own.key).unwrap();
    fs::write(&own.cert, format!("\u{feff}{}", String::from_utf8(whole).unwrap().replace('\n', "\r\n")))
        .unwrap();
    logs(node, "reloaded the node certificate \"renewed\"", 1).await;
    cli_as(&cluster, Role::Admin, "status").await.succeeded();
}
