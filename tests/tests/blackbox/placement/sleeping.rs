use flotilla_tests::{Cluster, Hang, require, wait_for};

use super::{key, spread_keys};

const RANGES: u64 = 20;

/// The system range is read every second, so it stays awake.
async fn fall_asleep(cluster: &Cluster) {
    for node in cluster.nodes() {
        node.wait_for_metric("flotilla_replicas_awake", |awake| awake <= 1).await;
    }
}

async fn wait_until_led_without_node_1(cluster: &Cluster) {
    let admin = cluster.node(2).admin();
    let is_led = |ranges: &Vec<flotilla_proto::admin::RangeInfo>| ranges.iter().all(|range| range.leader > 1);
    wait_for("other nodes lead every range", async || require(admin.ranges().await?, is_led)).await;
}

#[tokio::test]
async fn sleeping_ranges_elect_without_a_client_when_their_leaders_node_dies_or_freezes() {
    for freezes in [false, true] {
        let mut cluster = Cluster::start(3).await;
        let loaded = spread_keys(&cluster, RANGES).await;
        fall_asleep(&cluster).await;
        if freezes {
            cluster.node_mut(1).pause()
        } else {
            cluster.node_mut(1).kill().await
        }
        wait_until_led_without_node_1(&cluster).await;
        cluster.node(2).wait_for_metric("flotilla_replicas_awake", |awake| awake <= 1).await;
        loaded.verify(&cluster.client().await).await;
    }
}

#[tokio::test]
async fn a_node_whose_disk_hangs_loses_its_busy_and_its_sleeping_ranges() {
    loses_its_ranges_while_hanging_at("log").await;
}

#[tokio::test]
async fn a_node_whose_log_works_but_whose_data_writes_hang_loses_its_ranges_too() {
    loses_its_ranges_while_hanging_at("data").await;
}

async fn loses_its_ranges_while_hanging_at(step: &str) {
    let (mut cluster, hang) = (Cluster::planned(3), Hang::default());
    hang.fit(cluster.node_mut(1));
    let cluster = Cluster::form(cluster, 3).await;
    let loaded = spread_keys(&cluster, RANGES).await;
    fall_asleep(&cluster).await;

    hang.at(step);
    let client = cluster.client().await;
    // Its outcome may be unknown. It is here to keep one range awake.
    let (_, ()) =
        tokio::join!(client.put(key(0), "during the hang"), wait_until_led_without_node_1(&cluster));
    client.put(key(1), "served elsewhere").await.unwrap();
    hang.end();
    cluster.wait_until_healthy().await;
    loaded.verify(&client).await;
}
