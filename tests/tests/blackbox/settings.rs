//! `flotilla setting`.

use flotilla_tests::{Cluster, Node, require, run, wait_for};
use serde_json::Value;

fn field_of(settings: &Value, name: &str, field: &str) -> Value {
    let setting = settings.as_array().unwrap().iter().find(|setting| setting["name"] == name);
    setting.unwrap_or_else(|| panic!("{name} is missing from {settings}"))[field].clone()
}

async fn settings_on(node: &Node) -> Value {
    run("flotilla", &format!("setting list --json --endpoint {}", node.address)).await.json()
}

#[tokio::test]
async fn settings_have_defaults_and_take_only_values_of_their_type() {
    let cluster = Cluster::start(1).await;
    let (settings, text) = (settings_on(cluster.node(1)).await, cluster.cli("setting list").await.text());
    for (name, default) in [
        ("replicas", "3"),
        ("range.split_size", "256MiB"),
        ("range.merge", "true"),
        ("log.max_entries", "100000"),
        ("log.max_size", "64MiB"),
        ("snapshot.rate", "100MiB"),
        ("node.dead_after", "5m"),
        ("balance", "true"),
    ] {
        assert_eq!(field_of(&settings, name, "default"), default, "{name}");
        assert!(text.lines().any(|line| line.starts_with(name) && line.contains(default)), "{text}");
    }

    for (name, typed, shown) in [
        ("snapshot.rate", "0", "0"),
        ("snapshot.rate", "64 mb", "64MiB"),
        ("range.split_size", "0.5GiB", "512MiB"),
        ("node.dead_after", "120s", "2m"),
        ("log.max_entries", "5000", "5000"),
        ("range.merge", "false", "false"),
    ] {
        assert_eq!(
            cluster.cli(&format!("setting set {name} {typed}")).await.text(),
            format!("{name} = {shown}\n")
        );
        assert_eq!(field_of(&settings_on(cluster.node(1)).await, name, "value"), shown);
    }

    let before = settings_on(cluster.node(1)).await;
    for (arguments, named) in [
        ("snapshot.speed 1MiB", "snapshot.speed"),
        ("snapshot.rate fast", "fast"),
        ("snapshot.rate -1", "-1"),
        ("node.dead_after 90", "unit"),
        ("balance perhaps", "true"),
        ("replicas 0", "replicas"),
        ("log.max_entries 9", "10"),
    ] {
        cluster.cli(&format!("setting set {arguments}")).await.failed_with(named);
    }
    assert_eq!(settings_on(cluster.node(1)).await, before);
}

#[tokio::test]
async fn a_setting_reaches_every_node_and_survives_a_crash() {
    let mut cluster = Cluster::start(3).await;
    let set = format!("setting set snapshot.rate 7MiB --json --endpoint {}", cluster.node(3).address);
    assert_eq!(run("flotilla", &set).await.json()["value"], "7MiB");
    every_node_shows_the_rate(&cluster, "7MiB").await;
    cluster.kill_all().await;
    cluster.restart_all().await;
    every_node_shows_the_rate(&cluster, "7MiB").await;
}

async fn every_node_shows_the_rate(cluster: &Cluster, expected: &str) {
    for node in cluster.nodes() {
        wait_for("the node shows the setting", async || {
            require(field_of(&settings_on(node).await, "snapshot.rate", "value"), |value| value == expected)
        })
        .await;
    }
}
