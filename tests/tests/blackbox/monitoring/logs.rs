//! Slow requests and elections are logged with their causes.

use std::time::Duration;

use flotilla_tests::{Cluster, Hang, wait_until};
use serde_json::Value;

/// Every whole line must be JSON, but for the notice of an injected fault.
fn has_logged(cluster: &Cluster, event: &str, range: u64, cause: &str) -> bool {
    let logs: Vec<_> = cluster.nodes().iter().map(|node| node.log()).collect();
    let lines = logs
        .iter()
        .flat_map(|log| log.split_inclusive('\n'))
        .filter(|line| line.ends_with('\n') && !line.starts_with("hanging at "));
    lines.map(|line| serde_json::from_str::<Value>(line).expect(line)).any(|line| {
        line["event"] == event && line["range"] == range && line["cause"].as_str().unwrap().contains(cause)
    })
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
