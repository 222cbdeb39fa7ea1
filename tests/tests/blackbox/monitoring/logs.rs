//! Slow requests and elections are logged with their causes.

use std::time::Duration;

use flotilla_tests::{Cluster, Hang, wait_until};
use serde_json::Value;

/// Every whole line must be JSON, but for the notice of an injected fault.
fn lines_of(cluster: &Cluster) -> Vec<Value> {
    let logs: Vec<_> = cluster.nodes().iter().map(|node| node.log()).collect();
    let lines = logs.iter().flat_map(|log| log.split_inclusive('\n'));
    let lines = lines.filter(|line| line.ends_with('\n') && !line.starts_with("hanging at "));
    lines.map(|line| serde_json::from_str(line).expect(line)).collect()
}

fn has_logged(cluster: &Cluster, event: &str, range: u64, cause: &str) -> bool {
    lines_of(cluster).iter().any(|line| is_about(line, event, range, cause))
}

fn is_about(line: &Value, event: &str, range: u64, cause: &str) -> bool {
    let mut summed_up = line["ranges"].as_str().unwrap_or_default().split(',');
    let is_named = line["range"] == range || summed_up.any(|id| id == range.to_string());
    line["event"] == event && is_named && line["cause"].as_str().unwrap().contains(cause)
}

fn logging_json(nodes: u16) -> Cluster {
    let mut cluster = Cluster::planned(nodes);
    (1..=nodes).for_each(|number| cluster.node_mut(number.into()).flags = vec!["--log-format", "json"]);
    cluster
}

#[tokio::test]
async fn an_election_is_logged_with_its_cause() {
    let mut cluster = Cluster::form(logging_json(3), 3).await;
    let range = cluster.range_of("key").await;
    let heir = range.leader % 3 + 1;
    cluster.transfer_leader(range.id, heir).await;
    let cause = format!("node {} handed the lead over", range.leader);
    wait_until(&cause, async || has_logged(&cluster, "handover", range.id, &cause)).await;

    cluster.node_mut(heir).kill().await;
    let cause = format!("node {heir}, which led it, is down");
    wait_until(&cause, async || has_logged(&cluster, "election", range.id, &cause)).await;
}

#[tokio::test]
async fn a_write_that_a_stalled_disk_holds_up_is_logged_with_that_cause() {
    let (mut cluster, hang) = (logging_json(1), Hang::default());
    hang.fit(cluster.node_mut(1));
    let cluster = Cluster::form(cluster, 1).await;
    let (client, range) = (cluster.client().await, cluster.range_of("key").await.id);
    wait_until("the disk is blamed", async || {
        hang.at("log");
        let stall = async {
            tokio::time::sleep(Duration::from_secs(1)).await;
            hang.end();
        };
        tokio::join!(client.put("key", "value"), stall).0.unwrap();
        has_logged(&cluster, "slow", range, "the disk was syncing the log")
    })
    .await;
}

#[tokio::test]
async fn every_election_of_a_storm_is_logged_and_so_is_one_that_fails() {
    let mut cluster = Cluster::form(logging_json(3), 3).await;
    let ranges = cluster.split(&(10..70).map(|number| format!("k{number}")).collect::<Vec<_>>()).await;
    for range in &ranges {
        cluster.transfer_leader(*range, 3).await;
    }
    cluster.node_mut(3).kill().await;
    wait_until("each range is logged with its cause", async || {
        let lines = lines_of(&cluster);
        ranges.iter().all(|range| lines.iter().any(|line| is_about(line, "election", *range, "node 3")))
    })
    .await;

    cluster.transfer_leader(ranges[0], 2).await;
    cluster.node_mut(2).kill().await;
    wait_until("node 1 has stood in vain", async || cluster.node(1).log().contains("got no majority")).await;
}

#[tokio::test]
async fn a_disk_that_hangs_is_logged_and_its_node_does_not_call_itself_healthy() {
    let (mut cluster, hang) = (logging_json(1), Hang::default());
    hang.fit(cluster.node_mut(1));
    let cluster = Cluster::form(cluster, 1).await;
    hang.at("log");
    let says_so = |line: &Value| line["message"] == "the disk of node 1 hangs";
    wait_until("the disk is blamed", async || lines_of(&cluster).iter().any(says_so)).await;
    let status = cluster.admin().status().await.unwrap();
    assert!(!status.healthy && status.remarks.concat().contains("does not answer"), "{status:?}");
    hang.end();
}

#[tokio::test]
async fn the_last_words_of_a_failing_node_are_json_too() {
    let mut cluster = logging_json(1);
    cluster.node_mut(1).env = vec![("RUST_LOG", "flotilla_engine=debug")];
    std::fs::write(&cluster.node(1).dir, "not a folder").unwrap();
    assert_eq!(cluster.node_mut(1).spawn().ended().await.code(), Some(1));
    let last = lines_of(&cluster).pop().unwrap();
    assert!(last["level"] == "ERROR" && last["message"].to_string().contains("cannot create"), "{last}");
}

/// The stop that follows may never end on such a disk.
#[tokio::test]
async fn a_fault_is_logged_before_the_stop_whatever_the_filter() {
    let mut cluster = logging_json(1);
    let switch = cluster.node(1).dir.with_file_name("fail-syncs");
    cluster.node_mut(1).env = vec![("RUST_LOG", "off")];
    cluster.node_mut(1).fail_sync_while = Some(switch.clone());
    let mut cluster = Cluster::form(cluster, 1).await;
    std::fs::write(switch, "").unwrap();
    assert_eq!(cluster.node_mut(1).process().ended().await.code(), Some(1));
    let first = lines_of(&cluster).remove(0);
    assert_eq!(first["message"], "stopping for a fault");
    assert!(first["cause"].to_string().contains("cannot sync"), "{first}");
}
