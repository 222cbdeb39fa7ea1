//! `flotilla status` and `flotilla range`.

use bytes::Bytes;
use flotilla_tests::{Cluster, require, wait_for};
use serde_json::{Value, json};

/// The table and bounds of each range in a JSON list.
fn spans(ranges: Value) -> Value {
    ranges
        .as_array()
        .unwrap()
        .iter()
        .map(|range| json!([range["table"], range["start"], range["end"]]))
        .collect()
}

fn has_row(text: &str, cells: &str) -> bool {
    text.lines().any(|line| line.split_whitespace().collect::<Vec<_>>().join(" ").starts_with(cells))
}

#[tokio::test]
async fn ranges_are_listed_and_split() {
    let cluster = Cluster::start(1).await;
    let listed = cluster.cli("range list --json").await.json();
    let bytes = listed[0]["bytes"].as_u64().unwrap();
    let system = json!({
        "id": 1, "table": "system", "start": "", "end": "",
        "leader": 1, "voters": [1], "learners": [], "bytes": bytes
    });
    assert_eq!(listed[0], system);
    let founding = json!([
        ["system", "", ""],
        ["raw", "", "ffffffff"],
        ["raw", "ffffffff", ""],
        ["txn", "", "ffffffff"],
        ["txn", "ffffffff", ""]
    ]);
    assert_eq!(spans(listed), founding);

    let split = cluster.cli("range split m --json").await.json();
    let id = split[0]["id"].clone();
    assert_eq!(spans(split), json!([["raw", "6d", "ffffffff"]]));
    assert_eq!(cluster.cli("range split m --json").await.json()[0]["id"], id);
    cluster.cli("range split --hex 7400 00").await.succeeded();
    cluster.cli("range split user --table txn").await.succeeded();

    let raw = spans(cluster.cli("range list --table raw --json").await.json());
    let starts: Vec<_> = raw.as_array().unwrap().iter().map(|span| &span[1]).collect();
    assert_eq!(starts, ["", "00", "6d", "7400", "ffffffff"]);
    let txn = spans(cluster.cli("range --json list --table txn").await.json());
    let user = hex::encode("user");
    assert_eq!(txn, json!([["txn", "", user], ["txn", user, "ffffffff"], ["txn", "ffffffff", ""]]));
    for (line, bounds) in [("range list", r"m t\x00"), ("range list --hex", "6d 7400")] {
        let text = cluster.cli(line).await.text();
        assert!(has_row(&text, &format!("{id} raw {bounds}")), "{text}");
    }

    cluster.cli("range transfer-leader 9999 1").await.failed_with("9999");
    cluster.cli(&format!("range add-replica {id} 77")).await.failed_with("77");
    cluster.cli(&format!("range remove-replica {id} 1")).await.failed_with("error");
    cluster.wait_for_voters(id.as_u64().unwrap(), &[1]).await;
}

#[tokio::test]
async fn status_follows_a_node_down_and_up_again() {
    let mut cluster = Cluster::start(3).await;
    let status = wait_for("every replica and leader is counted", async || {
        require(cluster.cli("status --json").await.json(), |status| {
            let nodes = status["nodes"].as_array().unwrap();
            let total = |field| nodes.iter().map(|node| node[field].as_u64().unwrap()).sum::<u64>();
            (total("replicas"), total("leaders")) == (15, 5)
        })
    })
    .await;
    assert_eq!([&status["ranges"], &status["under_replicated"], &status["unavailable"]], [5, 0, 0]);
    let text = cluster.cli("status").await.text();
    for (index, node) in cluster.nodes().iter().enumerate() {
        let listed = &status["nodes"][index];
        let fields = json!([listed["id"], listed["address"], listed["state"], listed["replicas"]]);
        assert_eq!(fields, json!([index + 1, node.address.to_string(), "up", 5]));
        assert!(
            has_row(&text, &format!("{} {} {} - up 5", index + 1, node.address, node.raw_address())),
            "{text}"
        );
    }

    // The first endpoint, so the command has to go on to another.
    cluster.node_mut(1).kill().await;
    wait_for("the node is down and its ranges are led elsewhere", async || {
        require(cluster.cli("status --json").await.json(), |status| {
            status["nodes"][0]["state"] == "down"
                && status["under_replicated"] == 5
                && status["unavailable"] == 0
        })
    })
    .await;
    assert_eq!(cluster.node_mut(1).start().await.node_id, 1);
    cluster.wait_until_healthy().await;
}

const RANGE_BYTES: u64 = 8 << 20;

/// Values that do not compress, so that the range's size shows in a node's folder.
fn bulk() -> Vec<(Bytes, Bytes)> {
    const VALUE_BYTES: u64 = 64 << 10;
    let mut random = fastrand::Rng::with_seed(1);
    let pair = |number| {
        let mut value = vec![0; VALUE_BYTES as usize];
        random.fill(&mut value);
        (format!("key-{number:04}").into(), value.into())
    };
    (0..RANGE_BYTES / VALUE_BYTES).map(pair).collect()
}

#[tokio::test]
async fn replicas_are_added_removed_and_moved() {
    let mut cluster = Cluster::start(3).await;
    let (client, data) = (cluster.client().await, bulk());
    client.batch_put(data.clone()).await.unwrap();
    let range = cluster.range_of("key").await.id;
    assert_eq!(cluster.add_node().await, 4);
    let newcomer = cluster.node(4);
    let change = async |command: &str, nodes: &str| {
        cluster.cli(&format!("range {command} {range} {nodes} --json")).await.json()
    };

    assert_eq!(change("add-replica", "4").await, json!({"range": range, "added": 4}));
    cluster.wait_for_voters(range, &[1, 2, 3, 4]).await;
    newcomer.wait_for_metric("flotilla_snapshots_installed_total", |installs| installs == 1).await;
    assert!(newcomer.data_bytes() >= RANGE_BYTES, "{}", newcomer.data_bytes());
    let sender = cluster.node(cluster.range_of("key").await.leader);
    sender.wait_for_metric("flotilla_snapshot_sent_bytes_total", |sent| sent >= RANGE_BYTES).await;

    assert_eq!(change("transfer-leader", "4").await, json!({"range": range, "leader": 4}));
    cluster.wait_for_range(range, |range| range.leader == 4).await;
    assert!(client.scan("", "", 1000).await.unwrap() == data);

    // Node 4 leads the range, and has to hand that over first.
    assert_eq!(change("remove-replica", "4").await, json!({"range": range, "removed": 4}));
    cluster.wait_for_voters(range, &[1, 2, 3]).await;
    newcomer.wait_for_metric("flotilla_replicas_deleted_total", |deleted| deleted == 1).await;
    newcomer.wait_for_metric("flotilla_replicas", |replicas| replicas == 0).await;
    wait_for("the folder shrinks", async || require(newcomer.data_bytes(), |bytes| *bytes < RANGE_BYTES / 2))
        .await;

    // What is deleted while the node is away must not come back with it.
    client.delete(data[0].0.clone()).await.unwrap();
    cluster.transfer_leader(range, 2).await;
    assert_eq!(change("move-replica", "2 4").await, json!({"range": range, "removed": 2, "added": 4}));
    cluster.wait_for_voters(range, &[1, 3, 4]).await;
    cluster.node(2).wait_for_metric("flotilla_replicas_deleted_total", |deleted| deleted == 1).await;
    cluster.transfer_leader(range, 4).await;
    assert!(client.scan("", "", 1000).await.unwrap() == data[1..]);
}
