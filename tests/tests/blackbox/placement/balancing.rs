use flotilla_client::{NodeId, RangeId};
use flotilla_tests::{Cluster, History, require, wait_for};

use super::{is_even_on, key, spread_keys, wait_for_status, writer};

const RANGES: u64 = 25;

#[tokio::test]
async fn a_cluster_spreads_over_new_nodes_and_rebuilds_a_dead_one_under_writes() {
    let mut cluster = Cluster::start(3).await;
    let loaded = spread_keys(&cluster, RANGES).await;
    cluster.set("balance", "true").await;
    let growing = writer(&cluster, RANGES).await;
    cluster.add_node().await;
    cluster.add_node().await;
    wait_for_status(&cluster, "five nodes share the load", |status| is_even_on(status, &[1, 2, 3, 4, 5]))
        .await;
    let grown = growing.finish().await;
    assert_eq!(grown.failures(), 0);

    // The node that was planning is the one that dies.
    let dead = cluster.wait_for_range(1, |system| system.leader != 0).await.leader;
    cluster.set("node.dead_after", "2s").await;
    let repairing = writer(&cluster, RANGES).await;
    cluster.node_mut(dead).kill().await;
    let left: Vec<_> = (1..=5).filter(|node| *node != dead).collect();
    let status =
        wait_for_status(&cluster, "four nodes share the load", |status| is_even_on(status, &left)).await;
    assert_eq!(status.nodes[dead as usize - 1].state, "dead");
    for history in [loaded, grown, repairing.finish().await] {
        history.verify(&cluster.client().await).await;
    }

    cluster.node_mut(dead).start().await;
    cluster.node(dead).wait_for_metric("flotilla_replicas_deleted_total", |deleted| deleted >= 10).await;
    wait_for_status(&cluster, "it is refilled", |status| is_even_on(status, &[1, 2, 3, 4, 5])).await;
}

#[tokio::test]
async fn a_wiped_node_refills_without_waiting_to_be_declared_dead() {
    let mut cluster = Cluster::start(3).await;
    let loaded = spread_keys(&cluster, 4).await;
    cluster.node_mut(2).kill().await;
    cluster.node_mut(2).wipe();
    assert_eq!(cluster.node_mut(2).start().await.node_id, 4);
    let status = wait_for_status(&cluster, "the old identity is retired", |status| {
        status.nodes[1].state == "decommissioned"
    })
    .await;
    assert_eq!((status.nodes[1].replicas, status.nodes[3].replicas), (0, status.ranges));
    cluster.node_mut(1).kill().await;
    loaded.verify(&cluster.client().await).await;
}

#[tokio::test]
async fn voters_are_spread_over_zones() {
    let mut cluster = Cluster::start(3).await;
    cluster.set("balance", "true").await;
    for zone in ["east", "west"] {
        cluster.add_node_with(|node| node.zone = Some(zone.into())).await;
    }
    wait_for_status(&cluster, "each zone has every range", |status| {
        status.healthy
            && status.moves.is_empty()
            && status.nodes[3..].iter().all(|node| node.replicas == status.ranges)
    })
    .await;
}

#[tokio::test]
async fn a_move_whose_driver_dies_is_finished_or_undone_by_the_next_planner() {
    let mut cluster = Cluster::start(3).await;
    cluster.add_node().await;
    let loaded = History::load(&cluster.client().await, (0..2000).map(|n| key(n).into()).collect()).await;
    let range = cluster.range_of("k").await.id;
    cluster.transfer_leader(range, 2).await;
    cluster.transfer_leader(1, 1).await;
    cluster.set("snapshot.rate", "100").await;

    let driver = cluster.node(1).admin();
    let moving =
        tokio::spawn(async move { driver.move_replica(RangeId(range), NodeId(3), NodeId(4), |_| {}).await });
    cluster.wait_for_range(range, |range| range.learners == [4]).await;
    let expected = format!("Moving range {range} from node 3 to node 4, because an operator asked for it.");
    wait_for("status shows the move", async || {
        require(cluster.cli("status").await.text(), |text| text.contains(&expected))
    })
    .await;
    moving.abort();
    cluster.node_mut(1).kill().await;
    cluster.wait_for_voters(range, &[1, 2, 3]).await;
    loaded.verify(&cluster.client().await).await;
}
