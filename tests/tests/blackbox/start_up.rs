//! How a node comes to be in a cluster, and what it refuses to start with.

use std::fs;
use std::net::TcpListener;

use flotilla_client::{Admin, NodeId, RangeId};
use flotilla_proto::admin::StatusRequest;
use flotilla_proto::admin::admin_client::AdminClient;
use flotilla_tests::{Cluster, Process, Sandbox, is_free, require, run, wait_for, wire};
use rustix::process::Signal;
use serde_json::json;
use tonic::Code;

#[tokio::test]
async fn empty_nodes_wait_for_init_which_works_only_once() {
    let mut cluster = Cluster::planned(3);
    for number in 1..=3 {
        cluster.node_mut(number).spawn();
    }
    for number in 1..=3 {
        let node = cluster.node_mut(number);
        let identity = node.answering().await;
        assert_eq!((identity.cluster_id, identity.node_id), (0, 0));
        assert_eq!(node.http_get("/health").await.0, 503);
        let refusal =
            AdminClient::new(wire::channel(node.address)).status(StatusRequest {}).await.unwrap_err();
        assert_eq!(refusal.code(), Code::FailedPrecondition);
    }

    let founder = cluster.node(2).address;
    assert_eq!(
        run("flotilla", &format!("init --json --endpoint {founder}")).await.json(),
        json!({"replicas": 3})
    );
    assert_eq!(cluster.node_mut(2).joined().await.node_id, 1);
    let ranges = cluster.node(2).admin().ranges().await.unwrap();
    assert_eq!(ranges.iter().map(|range| range.voters.len()).collect::<Vec<_>>(), [3; 5]);

    cluster.wait_until_healthy().await;
    for node in cluster.nodes() {
        run("flotilla", &format!("init --endpoint {}", node.address)).await.failed_with("already");
    }
}

#[tokio::test]
async fn init_founds_no_second_cluster_while_the_founder_is_down() {
    let mut cluster = Cluster::planned(2);
    let [founder, other] = [1, 2].map(|number| cluster.node(number).address);
    cluster.node_mut(1).spawn();
    run("flotilla", &format!("init --replicas 1 --force --endpoint {founder}")).await.succeeded();
    let founded = cluster.node_mut(1).joined().await.cluster_id;
    cluster.node_mut(1).kill().await;

    cluster.node_mut(2).spawn();
    let refused = run("flotilla", &format!("init --replicas 1 --endpoint {other}")).await;
    refused.failed_with(&format!("no answer from {founder}"));
    cluster.node_mut(1).spawn();
    assert_eq!(cluster.node_mut(2).joined().await.cluster_id, founded);
}

#[tokio::test]
async fn a_node_is_configured_by_its_file_and_its_variables() {
    let sandbox = Sandbox::claim();
    let (file, endpoint) = (sandbox.path("node.toml"), sandbox.address(0));
    fs::write(&file, format!("dir = 'beside'\nlisten = '{endpoint}'\nzone = 'file'\nreserve = 16 mb"))
        .unwrap();
    let _node = Process::spawn("the node", "start", |command| {
        command.arg("--config").arg(&file).env("FLOTILLA_ZONE", "variable")
    });
    run("flotilla", &format!("init --replicas 1 --endpoint {endpoint}")).await.succeeded();
    let status = run("flotilla", &format!("status --json --endpoint {endpoint}")).await.json();
    assert_eq!(status["nodes"][0]["zone"], "variable");
    assert!(sandbox.path("beside/FORMAT").exists());
}

#[tokio::test]
async fn a_node_takes_a_host_name_a_raw_port_and_a_zone() {
    let sandbox = Sandbox::claim();
    let (main, raw) = (sandbox.address(0), sandbox.address(5));
    let endpoint = format!("localhost:{}", main.port());
    let mut node = Process::spawn("the node", "start", |command| {
        command.arg("--dir").arg(sandbox.path("not/yet/there")).args(["--zone", "rack-7"]);
        command.args(["--listen", &endpoint, "--raw-listen", &raw.to_string()])
    });
    let admin = Admin::new(&[&endpoint]).unwrap();
    wait_for("the node answers", async || Ok(admin.identify().await?)).await;
    run("flotilla", &format!("init --replicas 1 --endpoint {endpoint}")).await.succeeded();

    let status = &admin.status().await.unwrap().nodes[0];
    assert_eq!((&status.address, &status.raw_address), (&main.to_string(), &raw.to_string()));
    assert_eq!(status.zone, "rack-7");
    assert!(!is_free(raw) && is_free(sandbox.address(1)));

    node.shut_down(Signal::INT).await;
    assert_eq!(node.stdout(), "");
    assert!(!node.stderr().contains('\x1b'), "the log is coloured although it is not a terminal");
}

#[tokio::test]
async fn a_port_in_use_is_named() {
    let mut cluster = Cluster::planned(2);
    for (number, taken) in [(1, cluster.node(1).address), (2, cluster.node(2).raw_address())] {
        let _squatter = TcpListener::bind(taken).unwrap();
        let process = cluster.node_mut(number).spawn();
        process.fails_with("already in use").await;
        process.fails_with(&taken.port().to_string()).await;
    }
}

#[tokio::test]
async fn a_folder_serves_one_process_at_a_time() {
    let cluster = Cluster::start(1).await;
    let mut second = Cluster::planned(1);
    second.node_mut(1).dir = cluster.node(1).dir.clone();
    second.node_mut(1).spawn().fails_with("in use by another process").await;
    cluster.client().await.put("the first process", "is unharmed").await.unwrap();
}

#[tokio::test]
async fn a_folder_of_a_newer_format_is_refused_and_left_as_it_is() {
    let mut cluster = Cluster::start(1).await;
    cluster.client().await.put("key", "kept").await.unwrap();
    let node = cluster.node_mut(1);
    node.stop().await;
    let format = node.dir.join("FORMAT");
    assert_eq!(fs::read_to_string(&format).unwrap(), "flotilla 1\n");

    fs::write(&format, "flotilla 2\n").unwrap();
    node.spawn().fails_with("newer").await;
    assert_eq!(fs::read_to_string(&format).unwrap(), "flotilla 2\n");

    fs::write(&format, "flotilla 1\n").unwrap();
    cluster.restart_all().await;
    assert_eq!(cluster.client().await.get("key").await.unwrap(), Some("kept".into()));
}

#[tokio::test]
async fn a_node_of_another_cluster_is_refused() {
    let (mut ours, theirs) = tokio::join!(Cluster::start(1), Cluster::start(1));
    let node = ours.node_mut(1);
    node.stop().await;
    node.join = theirs.endpoints();
    node.spawn().fails_with("another cluster").await;
    assert_eq!(theirs.admin().status().await.unwrap().nodes.len(), 1);
}

#[tokio::test]
async fn a_wiped_node_at_its_old_address_joins_under_a_new_id() {
    let mut cluster = Cluster::start(3).await;
    let (admin, client) = (cluster.node(1).admin(), cluster.client().await);
    client.put("key", "kept").await.unwrap();
    let range = cluster.range_of("key").await.id;

    let node = cluster.node_mut(3);
    node.kill().await;
    node.wipe();
    assert_eq!(node.start().await.node_id, 4);
    wait_for("the new node is up and its former self is not", async || {
        let up = admin.status().await?.nodes.into_iter().filter(|node| node.state == "up");
        require(up.map(|node| node.id).collect::<Vec<_>>(), |up| up == &[1, 2, 4])
    })
    .await;

    admin.move_replica(RangeId(range), NodeId(3), NodeId(4), |_| {}).await.unwrap();
    cluster.wait_for_voters(range, &[1, 2, 4]).await;
    cluster.transfer_leader(range, 4).await;
    assert_eq!(client.get("key").await.unwrap(), Some("kept".into()));
}
