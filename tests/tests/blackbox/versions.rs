//! Nodes of different releases.

use flotilla_tests::{Cluster, Process, require, wait_for};

const RELEASE: &str = env!("CARGO_PKG_VERSION");

/// Runs a planned node as a release that speaks other protocols.
fn spawn_speaking(cluster: &Cluster, number: u64, protocols: &str) -> Process {
    let node = cluster.node(number);
    Process::spawn("the other release", "start", |command| {
        command.env("FLOTILLA_PROTOCOLS", protocols).arg("--dir").arg(&node.dir);
        command.args([
            "--listen",
            &node.address.to_string(),
            "--join",
            &node.join.join(","),
            "--reserve",
            "16MiB",
        ])
    })
}

async fn wait_until_refused(process: &Process) {
    let refusal = format!("runs flotilla {RELEASE} with protocol 1, and the caller speaks protocols 2 to 3");
    wait_for("it logs why it is refused", async || require(process.stderr(), |log| log.contains(&refusal)))
        .await;
}

#[tokio::test]
async fn a_member_stays_while_it_shares_a_protocol_with_the_others() {
    let mut cluster = Cluster::start(3).await;
    cluster.node_mut(3).stop().await;
    let mut too_new = spawn_speaking(&cluster, 3, "2-3");
    wait_until_refused(&too_new).await;
    let admin = cluster.node(1).admin();
    let status = wait_for("status names the cause", async || {
        require(admin.status().await?, |status| {
            status.remarks.iter().any(|it| it.contains("Node 3 is refused"))
        })
    })
    .await;
    assert_eq!(status.nodes[2].state, "down");
    cluster.client().await.put("the others", "carry on").await.unwrap();
    too_new.kill().await;

    let _next_release = spawn_speaking(&cluster, 3, "1-2");
    cluster.wait_until_healthy().await;
    wait_for("status shows every version", async || {
        require(cluster.cli("status --json").await.json(), |status| {
            let is_shown = |index: usize| status["nodes"][index]["version"] == RELEASE;
            (0..3).all(is_shown) && !status["remarks"].to_string().contains("refused")
        })
    })
    .await;
    assert!(cluster.cli("status").await.text().contains(RELEASE));
}

#[tokio::test]
async fn a_newcomer_that_shares_no_protocol_neither_joins_nor_founds_a_cluster() {
    let (cluster, mut newcomer) = (Cluster::start(1).await, Cluster::planned(1));
    newcomer.node_mut(1).join = cluster.endpoints();
    let too_new = spawn_speaking(&newcomer, 1, "2-3");
    wait_until_refused(&too_new).await;
    newcomer.cli("init --replicas 1 --force").await.failed_with("protocols 2 to 3");
    assert_eq!(cluster.admin().status().await.unwrap().nodes.len(), 1);
}

#[tokio::test]
async fn a_newcomer_must_share_a_protocol_with_every_member_that_is_up() {
    let (mut cluster, mut newcomer) = (Cluster::start(2).await, Cluster::planned(1));
    cluster.node_mut(2).stop().await;
    let _next_release = spawn_speaking(&cluster, 2, "1-2");
    let admin = cluster.node(2).admin();
    wait_for("node 2 knows node 1", async || {
        require(admin.status().await?, |it| it.nodes[0].state == "up" && it.nodes[0].version == RELEASE)
    })
    .await;
    newcomer.node_mut(1).join = vec![cluster.node(2).address.to_string()];
    let too_new = spawn_speaking(&newcomer, 1, "2-3");
    wait_until_refused(&too_new).await;
    assert_eq!(admin.status().await.unwrap().nodes.len(), 2);
}
