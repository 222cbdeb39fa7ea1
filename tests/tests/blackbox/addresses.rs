//! Members that come back at other addresses.

use flotilla_tests::{Cluster, Sandbox, require, wait_for};

#[tokio::test]
async fn a_member_that_moves_to_the_address_of_a_late_one_does_not_replace_it() {
    let mut cluster = Cluster::start(3).await;
    let [first, second] = [1, 2].map(|node| cluster.node(node).address);
    for (node, address) in [(1, second), (2, first)] {
        cluster.node_mut(node).kill().await;
        cluster.node_mut(node).address = address;
    }
    cluster.node_mut(2).start().await;

    let admin = cluster.node(3).admin();
    let listed = wait_for("node 2 is up at the address of node 1", async || {
        let nodes = admin.status().await?.nodes;
        require(nodes, |nodes| nodes[1].state == "up" && nodes[1].address == nodes[0].address)
    })
    .await;
    assert_eq!(listed[0].state, "down");

    cluster.node_mut(1).start().await;
    cluster.wait_until_healthy().await;
}

#[tokio::test]
async fn a_member_that_has_moved_finds_its_cluster_through_a_node_that_joined_in_its_absence() {
    let elsewhere = Sandbox::claim();
    let mut cluster = Cluster::form(Cluster::planned(2), 1).await;
    cluster.node_mut(2).kill().await;
    let newcomer = cluster.join_node().await;
    cluster.node_mut(1).kill().await;

    for (node, port) in [(1, 0), (2, 2)] {
        cluster.node_mut(node).address = elsewhere.address(port);
        cluster.node_mut(node).join = vec![cluster.node(newcomer).address.to_string()];
        cluster.node_mut(node).start().await;
    }
    cluster.wait_until_healthy().await;
}
