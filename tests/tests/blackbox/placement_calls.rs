//! The calls through which TiKV's clients find nodes and ranges. Any node answers them.

use bytes::Bytes;
use flotilla_proto::tikv::metapb::Region;
use flotilla_proto::tikv::pdpb::*;
use flotilla_tests::{Cluster, Node, require, wait_for, wire};

/// Where the raw table is cut from the start, for the sake of clients whose scans would wrap.
const LAST_BOUND: &[u8] = b"\xff\xff\xff\xff";

fn bounds(region: &Region) -> (&[u8], &[u8]) {
    (&region.start_key, &region.end_key)
}

#[tokio::test]
async fn every_node_describes_the_cluster() {
    let cluster = Cluster::start(3).await;
    let middle = cluster.split(&["g", "p"]).await[0];
    cluster.transfer_leader(middle, 2).await;
    let cluster_id = cluster.admin().identify().await.unwrap().cluster_id;
    let success = Some(ResponseHeader { cluster_id, error: None });
    for node in cluster.nodes() {
        members_are_the_raw_ports(&cluster, node, &success).await;
        stores_are_the_raw_ports(&cluster, node, &success).await;
        regions_are_found_by_key_and_by_id(node, middle, &success).await;
        regions_are_listed_in_key_order(node).await;
    }
}

async fn members_are_the_raw_ports(cluster: &Cluster, node: &Node, success: &Option<ResponseHeader>) {
    let reply = wire::placement(node).get_members(GetMembersRequest::default()).await.unwrap().into_inner();
    assert_eq!(&reply.header, success);
    let mut urls: Vec<_> = reply.members.iter().flat_map(|member| member.client_urls.clone()).collect();
    urls.sort();
    let expected: Vec<_> =
        cluster.nodes().iter().map(|node| format!("http://{}", node.raw_address())).collect();
    assert_eq!(urls, expected);
    assert!(reply.members.contains(&reply.leader.expect("a leader")));
}

async fn stores_are_the_raw_ports(cluster: &Cluster, node: &Node, success: &Option<ResponseHeader>) {
    let mut placement = wire::placement(node);
    let all = placement.get_all_stores(GetAllStoresRequest::default()).await.unwrap().into_inner();
    assert_eq!((&all.header, all.stores.len()), (success, 3));
    let mut get =
        async |store_id| placement.get_store(GetStoreRequest { header: None, store_id }).await.unwrap();
    for store in all.stores {
        assert_eq!(store.address, cluster.node(store.id).raw_address().to_string());
        assert_eq!(
            get(store.id).await.into_inner(),
            GetStoreResponse { header: success.clone(), store: Some(store) }
        );
    }
    // By these words the Go client knows that a store is gone for good.
    let complaint = get(99).await.into_inner().header.unwrap().error.expect("an error").message;
    assert!(complaint.contains("invalid store ID") && complaint.contains("not found"), "{complaint}");
}

async fn regions_are_found_by_key_and_by_id(node: &Node, region_id: u64, success: &Option<ResponseHeader>) {
    let mut placement = wire::placement(node);
    let at = |key: &'static str| GetRegionRequest { header: None, region_key: key.into() };
    let found = wait_for("the node knows the new leader", async || {
        let reply = placement.get_region(at("g")).await?.into_inner();
        require(reply, |reply| reply.leader.is_some_and(|leader| leader.store_id == 2))
    })
    .await;
    let region = found.region.as_ref().unwrap();
    assert_eq!((&found.header, region.id, bounds(region)), (success, region_id, (&b"g"[..], &b"p"[..])));
    assert!(region.region_epoch.is_some() && region.peers.contains(&found.leader.unwrap()), "{found:?}");
    assert_eq!(region.peers.len(), 3);

    assert_eq!(placement.get_region(at("ozzz")).await.unwrap().into_inner(), found);
    assert_eq!(placement.get_prev_region(at("p")).await.unwrap().into_inner(), found);
    let mut by_id = async |region_id| {
        placement
            .get_region_by_id(GetRegionByIdRequest { header: None, region_id })
            .await
            .unwrap()
            .into_inner()
    };
    assert_eq!(by_id(region_id).await, found);
    assert_eq!(by_id(9999).await.region, None);
}

async fn regions_are_listed_in_key_order(node: &Node) {
    let scan = async |start: &'static str, end: &'static str, limit| -> Vec<Bytes> {
        let request =
            ScanRegionsRequest { header: None, start_key: start.into(), end_key: end.into(), limit };
        let reply = wire::placement(node).scan_regions(request).await.unwrap().into_inner();
        let regions: Vec<_> = reply.regions.into_iter().map(|entry| entry.region.unwrap()).collect();
        assert_eq!((&reply.region_metas, reply.leaders.len()), (&regions, regions.len()));
        regions.into_iter().map(|region| region.start_key).collect()
    };
    assert_eq!(scan("", "", 0).await, [&b""[..], b"g", b"p", LAST_BOUND]);
    assert_eq!(scan("h", "", 2).await, ["g", "p"]);
    assert_eq!(scan("a", "p", 0).await, ["", "g"]);
}
