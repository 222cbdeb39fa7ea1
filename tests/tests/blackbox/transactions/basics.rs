use flotilla_proto::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use flotilla_proto::tikv::kvrpcpb::DeleteRangeRequest;
use flotilla_tests::{Cluster, Volume, wire};
use tikv_client::Config;

use super::*;

fn owned<const N: usize>(keys: [&str; N]) -> [String; N] {
    keys.map(String::from)
}

#[tokio::test]
async fn every_kind_of_commit_is_atomic_and_leaves_earlier_snapshots_as_they_were() {
    let cluster = Cluster::start(3).await;
    let client = connect(&cluster).await;
    let ranges = split(&cluster, &["m"]).await;
    cluster.transfer_leader(ranges[0], 2).await;
    let kinds = [optimistic(), pessimistic()].map(|plain| [plain.clone(), plain.use_async_commit()]);
    let mut snapshots = Vec::new();
    for (round, options) in kinds.concat().into_iter().enumerate() {
        put(&client, &[("gone", "soon")]).await;
        let mut txn = client.begin_with_options(options).await.unwrap();
        for key in owned(["a", "n"]) {
            txn.put(key, round.to_string()).await.unwrap();
        }
        txn.delete("gone".to_owned()).await.unwrap();
        txn.commit().await.unwrap();
        snapshots.push(client.snapshot(client.current_timestamp().await.unwrap(), optimistic()));
    }
    for options in [optimistic(), pessimistic()] {
        let mut txn = client.begin_with_options(options.try_one_pc()).await.unwrap();
        let round = snapshots.len().to_string();
        txn.put("a".to_owned(), round.clone()).await.unwrap();
        txn.commit().await.unwrap();
        put(&client, &[("n", &round)]).await;
        snapshots.push(client.snapshot(client.current_timestamp().await.unwrap(), optimistic()));
    }

    for (round, mut snapshot) in snapshots.into_iter().enumerate() {
        let (expected, all) =
            ([format!("a={round}"), format!("n={round}")], || "a".to_owned().."z".to_owned());
        assert_eq!(Vec::from_iter(snapshot.scan(all(), 9).await.unwrap().map(show)), expected);
        assert_eq!(Vec::from_iter(snapshot.scan_reverse(all(), 1).await.unwrap().map(show)), expected[1..]);
        assert_eq!(snapshot.batch_get(owned(["a", "gone", "n"])).await.unwrap().count(), 2);
        assert_eq!(snapshot.get("gone".to_owned()).await.unwrap(), None);
    }
}

#[tokio::test]
async fn the_second_of_two_writers_is_refused_and_leaves_nothing() {
    let cluster = Cluster::start(1).await;
    let client = connect(&cluster).await;
    let mut late = client.begin_with_options(optimistic()).await.unwrap();
    put(&client, &[("k", "first")]).await;
    for key in owned(["j", "k"]) {
        late.put(key, "second").await.unwrap();
    }
    assert_fails_with(late.commit().await, "conflict: Some");
    let mut insert = client.begin_with_options(optimistic()).await.unwrap();
    insert.insert("k".to_owned(), "again").await.unwrap();
    assert_fails_with(insert.commit().await, "already_exist: Some");
    assert_eq!(contents(&client).await, ["k=first"]);
    assert_eq!(cluster.node(1).metric("flotilla_txn_refusals_total").await, 2);
}

#[tokio::test]
async fn clearing_a_span_takes_its_locks_and_spares_the_same_keys_of_the_other_api_version() {
    let cluster = Cluster::start(3).await;
    let (v1, v2) =
        (connect(&cluster).await, connect_with(&cluster, Config::default().with_default_keyspace()).await);
    let ranges = split(&cluster, &["c", "e"]).await;
    cluster.transfer_leader(ranges[1], 3).await;
    put(&v1, &[("a", "1"), ("b", "1"), ("d", "1"), ("f", "1"), ("x\0\0\0k", "v1"), ("y", "1")]).await;
    put(&v2, &[("k", "v2")]).await;
    assert_eq!(contents(&v1).await[4], r"x\x00\x00\x00k=v1");
    let many: Vec<_> = (0..5000).map(|number| format!("g{number}")).collect();
    assert_eq!(bare::send(&cluster, "g", bare::prewrite(&many, "g0", bare::now(&v1).await)).await.errors, []);

    let delete = |end: &'static str| DeleteRangeRequest {
        start_key: "b".into(),
        end_key: end.into(),
        ..Default::default()
    };
    let refusal = bare::try_send(&cluster, 1, "b", delete("e")).await.unwrap_err();
    assert!(refusal.to_string().contains("key_not_in_region: Some"), "{refusal}");
    assert_eq!(bare::send(&cluster, "b", delete("c")).await.error, "");
    v1.unsafe_destroy_range("d".to_owned().."y".to_owned()).await.unwrap();
    let all_locks =
        flotilla_proto::tikv::kvrpcpb::ScanLockRequest { max_version: u64::MAX, ..Default::default() };
    assert_eq!(bare::send(&cluster, "g", all_locks).await.locks, []);
    assert_eq!(contents(&v1).await, ["a=1", "y=1"]);
    assert_eq!(contents(&v2).await, ["k=v2"]);
}

#[tokio::test]
async fn requests_over_a_limit_or_on_the_raw_port_are_told_why() {
    let cluster = Cluster::start(1).await;
    let client = connect(&cluster).await;
    let cases = [
        (0, 1, "key is empty"),
        (MAX_KEY_BYTES + 1, 1, "KeyTooLarge"),
        (1, MAX_VALUE_BYTES + 1, "value is too large"),
    ];
    for (key_bytes, value_bytes, expected) in cases {
        let mut txn = client.begin_with_options(optimistic()).await.unwrap();
        txn.put(vec![b'k'; key_bytes], vec![0; value_bytes]).await.unwrap();
        assert_fails_with(txn.commit().await, expected);
    }
    let reply = wire::store(cluster.node(1)).kv_get(bare::get("k", 1)).await.unwrap().into_inner();
    assert!(reply.key_error.unwrap().abort.ends_with(&format!("main port, {}", cluster.node(1).address)));
}

#[tokio::test]
async fn a_full_disk_refuses_new_data_and_lets_transactions_end_and_delete() {
    let (volume, mut cluster) = (Volume::of_mib(96), Cluster::planned(1));
    let node = cluster.node_mut(1);
    (node.dir, node.reserve) = (volume.path("node"), "16MiB");
    let cluster = Cluster::form(cluster, 1).await;
    let client = connect(&cluster).await;
    put(&client, &[("doomed", "old")]).await;
    let begun = bare::prewrite(&["begun"], "begun", bare::now(&client).await);
    assert_eq!(bare::send(&cluster, "begun", begun.clone()).await.errors, []);

    volume.fill_but_for(4);
    cluster.node(1).wait_for_metric("flotilla_disk_full", |full| full == 1).await;
    let more = bare::prewrite(&["more"], "more", bare::now(&client).await);
    assert!(bare::send(&cluster, "more", more).await.errors[0].abort.contains("disk of node 1 is full"));
    assert_eq!(bare::send(&cluster, "begun", begun.clone()).await.errors, []);
    let commit = bare::commit("begun", begun.start_version, bare::now(&client).await);
    assert_eq!(bare::send(&cluster, "begun", commit).await.key_error, None);
    let mut deleting = client.begin_with_options(optimistic()).await.unwrap();
    deleting.delete("doomed".to_owned()).await.unwrap();
    deleting.commit().await.unwrap();
    assert_eq!(contents(&client).await, ["begun=new"]);
}
