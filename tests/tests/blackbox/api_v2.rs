//! Keyspaces, raw keys in them, and the ranges of the `txn` table, through the unmodified `tikv-client`.

use std::iter::repeat_with;

use flotilla_client::Table;
use flotilla_proto::admin::RangeInfo;
use flotilla_proto::memcomparable::{decode, encode};
use flotilla_proto::tikv::etcdserverpb::MemberListRequest;
use flotilla_proto::tikv::etcdserverpb::cluster_client::ClusterClient;
use flotilla_proto::tikv::kvrpcpb::{ApiVersion, Context, RawDeleteRangeRequest, RawPutRequest};
use flotilla_proto::tikv::pdpb::GetRegionRequest;
use flotilla_proto::tikv::pdpb::pd_client::PdClient;
use flotilla_proto::tikv::tikvpb::tikv_client::TikvClient;
use flotilla_tests::{Cluster, PATIENCE, require, wait_for, wait_until, wire};
use serde_json::{Value, json};
use tikv_client::{Backoff, Config, Key, KvPair, RawClient};

async fn try_connect(addresses: Vec<String>, keyspace: &str) -> tikv_client::Result<RawClient> {
    let config = Config::default().with_timeout(PATIENCE).with_keyspace(keyspace);
    Ok(RawClient::new_with_config(addresses, config)
        .await?
        .with_backoff(Backoff::no_jitter_backoff(2, 500, 100)))
}

async fn connect(cluster: &Cluster, keyspace: &str) -> RawClient {
    try_connect(cluster.endpoints(), keyspace).await.unwrap()
}

fn key(number: u32) -> String {
    format!("key-{number:05}")
}

fn keys(numbers: impl Iterator<Item = u32>) -> Vec<Key> {
    numbers.map(|number| key(number).into()).collect()
}

/// Splits the keyspace `DEFAULT` at a raw key.
async fn split(cluster: &Cluster, key: &str) {
    cluster.cli(&format!("range split --table txn --hex 72000000{}", hex::encode(key))).await.succeeded();
}

async fn wait_for_ranges(
    cluster: &Cluster,
    goal: &str,
    is_reached: impl Fn(&[RangeInfo]) -> bool,
) -> Vec<RangeInfo> {
    wait_for(goal, async || {
        let mut ranges = cluster.admin().ranges().await?;
        ranges.retain(|range| range.table() == Table::Txn);
        require(ranges, |ranges| is_reached(ranges))
    })
    .await
}

#[tokio::test]
async fn keyspaces_are_created_listed_and_kept_apart() {
    let cluster = Cluster::start(3).await;
    let unknown = try_connect(cluster.endpoints(), "shop").await.err().unwrap().to_string();
    assert!(unknown.contains("flotilla keyspace create"), "{unknown}");
    let node = cluster.node(2);
    let misdirected = try_connect(vec![node.raw_address().to_string()], "DEFAULT").await.err().unwrap();
    assert!(misdirected.to_string().contains("to the main port"), "{misdirected}");

    for _ in 0..2 {
        assert_eq!(cluster.cli("keyspace create shop --json").await.json(), json!({"id": 1, "name": "shop"}));
    }
    cluster.cli("keyspace create a/b").await.failed_with("letters, digits");
    let listed = cluster.cli("keyspace list --json").await.json();
    assert_eq!(listed, json!([{"id": 0, "name": "DEFAULT"}, {"id": 1, "name": "shop"}]));

    let default = connect(&cluster, "DEFAULT").await;
    let shop = try_connect(vec![node.address.to_string()], "shop").await.unwrap();
    default.put(key(1), "default").await.unwrap();
    shop.put(key(1), "shop").await.unwrap();
    assert_eq!(default.scan(.., 10).await.unwrap(), [KvPair::new(key(1), "default")]);
    default.delete_range(..).await.unwrap();
    assert_eq!(default.get(key(1)).await.unwrap(), None);
    assert_eq!(shop.scan(.., 10).await.unwrap(), [KvPair::new(key(1), "shop")]);
    assert_eq!(cluster.client().await.scan("", "", 10).await.unwrap(), []);
}

#[tokio::test]
async fn every_raw_operation_works_across_ranges() {
    let cluster = Cluster::start(1).await;
    let client = connect(&cluster, "DEFAULT").await;
    client.batch_put((0..9000).map(|number| (key(number), number.to_string()))).await.unwrap();
    split(&cluster, &key(50)).await;

    assert_eq!(client.scan_keys(key(45)..key(55), 100).await.unwrap(), keys(45..55));
    assert_eq!(client.scan_keys_reverse(key(60)..key(70), 4).await.unwrap(), keys((66..70).rev()));
    let found = client.batch_get(keys([7, 70, 9000].into_iter())).await.unwrap();
    assert_eq!(found, [KvPair::new(key(7), "7"), KvPair::new(key(70), "70")]);
    let spans = [key(5)..key(10), key(85)..key(87)];
    assert_eq!(client.batch_scan_keys(spans, 3).await.unwrap(), keys((5..8).chain(85..87)));

    let swapper = client.with_atomic_for_cas();
    let swap = async || swapper.compare_and_swap(key(1), Some(b"1".to_vec()), "one").await.unwrap();
    assert_eq!([swap().await, swap().await], [(Some(b"1".to_vec()), true), (Some(b"one".to_vec()), false)]);

    client.put_with_ttl(key(0), "brief", 1).await.unwrap();
    wait_until("the key expires", async || client.get(key(0)).await.unwrap().is_none()).await;
    client.delete(key(2)).await.unwrap();
    client.delete_range(key(4)..key(8998)).await.unwrap();
    assert_eq!(client.scan_keys(.., 100).await.unwrap(), keys([1, 3, 8998, 8999].into_iter()));
}

#[tokio::test]
async fn refusals_carry_encoded_bounds_and_plain_keys() {
    let cluster = Cluster::start(1).await;
    split(&cluster, "m").await;
    let channel = wire::channel(cluster.node(1).address);
    let lookup = GetRegionRequest { header: None, region_key: encode(b"r\0\0\0a").into() };
    let region =
        PdClient::new(channel.clone()).get_region(lookup).await.unwrap().into_inner().region.unwrap();
    assert_eq!(region.end_key, encode(b"r\0\0\0m"));
    let context = || {
        let (region_id, region_epoch, api_version) = (region.id, region.region_epoch, ApiVersion::V2.into());
        Some(Context { region_id, region_epoch, api_version, ..Default::default() })
    };
    let mut store = TikvClient::new(channel);
    let mut put = async |key: &'static str| {
        let request = RawPutRequest { context: context(), key: key.into(), ..Default::default() };
        store.raw_put(request).await.unwrap().into_inner()
    };
    let outside = put("r\0\0\0z").await.region_error.unwrap().key_not_in_region.unwrap();
    assert_eq!((&outside.key[..], &outside.end_key), (&b"r\0\0\0z"[..], &region.end_key));
    assert!(put("plain").await.error.contains("keyspace"));

    let beyond =
        RawDeleteRangeRequest { context: context(), start_key: "r\0\0\0a".into(), ..Default::default() };
    let reply = store.raw_delete_range(beyond).await.unwrap().into_inner();
    assert!(reply.region_error.unwrap().key_not_in_region.is_some());
}

#[tokio::test]
async fn the_table_splits_at_whole_keys_as_it_grows_and_merges_again() {
    let cluster = Cluster::start(3).await;
    let client = connect(&cluster, "DEFAULT").await;
    cluster.set("range.split_size", "1MiB").await;
    let pair = |number| (key(number), repeat_with(|| fastrand::u8(..)).take(4096).collect::<Vec<_>>());
    client.batch_put((0..768).map(pair)).await.unwrap();
    let is_split =
        |ranges: &[RangeInfo]| ranges.len() > 4 && ranges.iter().all(|range| range.bytes <= 1 << 20);
    wait_for_ranges(&cluster, "every range is under the size", is_split).await;
    assert_eq!(client.scan_keys(.., 10_000).await.unwrap(), keys(0..768));

    let (_, page) = cluster.node(1).http_get("/pd/api/v1/regions").await;
    let listed: Value = serde_json::from_str(&page).unwrap();
    let regions = listed["regions"].as_array().unwrap();
    assert!(regions.len() > 4 && listed["count"] == regions.len(), "{page}");
    for region in &regions[1..] {
        assert!(decode(&hex::decode(region["start_key"].as_str().unwrap()).unwrap()).is_some(), "{region}");
    }

    cluster.set("range.split_size", "256MiB").await;
    cluster.set("range.merge", "true").await;
    let merged = wait_for_ranges(&cluster, "only the fixed bound is left", |ranges| ranges.len() == 2).await;
    assert_eq!(client.scan_keys(.., 10_000).await.unwrap(), keys(0..768));
    cluster.cli(&format!("range merge {}", merged[0].id)).await.failed_with("no neighbour");
}

#[tokio::test]
async fn a_busy_range_splits_at_a_whole_key() {
    let cluster = Cluster::start(1).await;
    let client = connect(&cluster, "DEFAULT").await;
    cluster.set("range.split_rate", "50").await;
    let read = async |first: u32| {
        for number in (first..100).step_by(4).cycle() {
            client.get(key(number)).await.unwrap();
        }
    };
    let ranges = tokio::select! {
        ranges = wait_for_ranges(&cluster, "the range has split", |ranges| ranges.len() > 2) => ranges,
        _ = futures::future::join_all((0..4).map(read)) => unreachable!("the reads never end"),
    };
    assert!((0..100).any(|number| ranges[1].start == format!("r\0\0\0{}", key(number))), "{ranges:?}");
}

#[tokio::test]
async fn the_etcd_members_are_the_main_ports() {
    let cluster = Cluster::start(3).await;
    let reply =
        ClusterClient::new(wire::channel(cluster.node(3).address)).member_list(MemberListRequest {}).await;
    let urls: Vec<_> =
        reply.unwrap().into_inner().members.into_iter().flat_map(|member| member.client_urls).collect();
    assert_eq!(
        urls,
        cluster.endpoints().iter().map(|address| format!("http://{address}")).collect::<Vec<_>>()
    );
}
