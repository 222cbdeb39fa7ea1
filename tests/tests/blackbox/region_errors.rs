//! A request that took a wrong route has no effect, and says how to find the right one.

use anyhow::Context as _;
use flotilla_proto::tikv::errorpb::{self, KeyNotInRegion, RegionNotFound, StoreNotMatch};
use flotilla_proto::tikv::kvrpcpb::{Context, RawPutRequest};
use flotilla_proto::tikv::metapb::Peer;
use flotilla_proto::tikv::tikvpb::tikv_client::TikvClient;
use flotilla_tests::{Cluster, Node, require, wait_for, wire};

fn put(context: Context, key: &'static str) -> RawPutRequest {
    RawPutRequest { context: Some(context), key: key.into(), value: "misrouted".into(), ..Default::default() }
}

async fn refusal(node: &Node, context: Context, key: &'static str) -> errorpb::Error {
    let reply = wire::store(node).raw_put(put(context, key)).await.unwrap().into_inner();
    *reply.region_error.expect("a region error")
}

async fn assert_nothing_was_written(cluster: &Cluster) {
    assert_eq!(cluster.client().await.scan("", "", 10).await.unwrap(), []);
}

#[tokio::test]
async fn a_follower_names_the_leader() {
    let cluster = Cluster::start(3).await;
    let range = cluster.range_of("key").await.id;
    cluster.transfer_leader(range, 2).await;
    let leader = wire::context(cluster.node(2), "key").await.unwrap().peer;
    for follower in [cluster.node(1), cluster.node(3)] {
        let context = wire::context(follower, "key").await.unwrap();
        let not_leader = wait_for("the follower knows the leader", async || {
            let error = refusal(follower, context, "key").await;
            require(error.not_leader.context(error.message)?, |not_leader| not_leader.leader == leader)
        });
        assert_eq!(not_leader.await.region_id, range);
    }
    assert_nothing_was_written(&cluster).await;
}

#[tokio::test]
async fn a_follower_whose_leader_has_died_holds_a_request_until_there_is_a_new_one() {
    // The hold is bounded, and a split vote or a slow machine can outlast it. Without it no round would pass.
    const ROUNDS: usize = 8;
    let mut cluster = Cluster::start(3).await;
    let range = cluster.range_of("key").await.id;
    for _ in 0..ROUNDS {
        cluster.transfer_leader(range, 3).await;
        let context = wire::context(cluster.node(1), "key").await.unwrap();
        cluster.node_mut(3).kill().await;
        cluster.node(1).wait_for_metric("flotilla_nodes_up", |up| up < 3).await;
        let reply = wire::store(cluster.node(1)).raw_put(put(context, "key")).await.unwrap().into_inner();
        let Some(error) = reply.region_error else {
            assert_eq!(reply.error, "");
            assert!(cluster.client().await.get("key").await.unwrap().is_some());
            return;
        };
        if error.not_leader.expect(&error.message).leader.is_some_and(|leader| leader.store_id == 2) {
            return;
        }
        cluster.node_mut(3).start().await;
        cluster.wait_until_healthy().await;
    }
    panic!("the follower always named the dead leader, or none");
}

#[tokio::test]
async fn each_wrong_route_gets_its_own_error() {
    let cluster = Cluster::start(1).await;
    let node = cluster.node(1);
    let before_split = wire::context(node, "a").await.unwrap();
    cluster.split(&["m"]).await;
    let context = wire::context(node, "a").await.unwrap();
    let region_id = context.region_id;

    let current = refusal(node, before_split, "a").await.epoch_not_match.unwrap().current_regions;
    let region = current.iter().find(|region| region.id == region_id).expect("the region that was asked");
    assert_eq!((&region.start_key[..], &region.end_key[..]), (&b""[..], &b"m"[..]));
    assert_eq!((region.region_epoch, region.peers.first()), (context.region_epoch, context.peer.as_ref()));

    let outside = KeyNotInRegion { key: "m".into(), region_id, start_key: "".into(), end_key: "m".into() };
    assert_eq!(refusal(node, context, "m").await.key_not_in_region, Some(outside));

    let unknown_region = Context { region_id: 9999, ..context };
    assert_eq!(
        refusal(node, unknown_region, "a").await.region_not_found,
        Some(RegionNotFound { region_id: 9999 })
    );

    let other_store = Context { peer: context.peer.map(|peer| Peer { store_id: 9, ..peer }), ..context };
    let mismatch = StoreNotMatch { request_store_id: 9, actual_store_id: 1 };
    assert_eq!(refusal(node, other_store, "a").await.store_not_match, Some(mismatch));

    assert_nothing_was_written(&cluster).await;
}

#[tokio::test]
async fn a_raw_request_on_the_main_port_is_told_the_raw_port() {
    let cluster = Cluster::start(1).await;
    let node = cluster.node(1);
    let context = wire::context(node, "key").await.unwrap();
    let reply = TikvClient::new(wire::channel(node.address)).raw_put(put(context, "key")).await;
    let reply = reply.unwrap().into_inner();
    let complaint = reply.error + &reply.region_error.unwrap_or_default().message;
    assert!(complaint.contains(&node.raw_address().to_string()), "{complaint:?}");
    assert_nothing_was_written(&cluster).await;
}
