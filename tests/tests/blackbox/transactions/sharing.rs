//! What the records of transactions share with others: their table, its ranges, and the node that a client asks.

use flotilla_tests::{Cluster, require, wait_for, wait_until};
use tikv_client::RawClient;

use super::*;

#[tokio::test]
async fn a_raw_key_of_api_v2_and_a_transaction_with_the_same_bytes_leave_each_other_alone() {
    let cluster = Cluster::start(1).await;
    let (client, config) =
        (connect(&cluster).await, Config::default().with_timeout(PATIENCE).with_default_keyspace());
    let raw = RawClient::new_with_config(cluster.endpoints(), config).await.unwrap();
    raw.put("k".to_owned(), "raw").await.unwrap();
    put(&client, &[("r\0\0\0k", "txn"), ("r\0\0\0l", "txn")]).await;
    let before = contents(&client).await;
    assert_eq!(before, [r"r\x00\x00\x00k=txn", r"r\x00\x00\x00l=txn"]);
    assert_eq!(Vec::from_iter(raw.scan(.., 10).await.unwrap().into_iter().map(show)), ["k=raw"]);

    raw.delete_range(..).await.unwrap();
    assert_eq!(raw.scan(.., 10).await.unwrap(), []);
    assert_eq!(contents(&client).await, before);
}

#[tokio::test]
async fn a_key_whose_versions_outgrow_a_range_gets_one_to_itself() {
    let cluster = Cluster::start(1).await;
    let client = connect(&cluster).await;
    let mut versions = Vec::new();
    for _ in 0..40 {
        let value = String::from_iter(std::iter::repeat_with(fastrand::alphanumeric).take(20_000));
        put(&client, &[("k", &value)]).await;
        versions.push((client.current_timestamp().await.unwrap(), value));
    }
    put(&client, &[("a", "below"), ("m", "above")]).await;
    // In files, the estimates of sizes are close.
    let ranges = cluster.admin().ranges().await.unwrap();
    let range = ranges.iter().find(|range| range.table() == Table::Txn).unwrap().id;
    cluster.cli(&format!("range compact {range}")).await.succeeded();

    cluster.set("range.split_size", "128KiB").await;
    wait_for("the range is split on both sides of the key", async || {
        let ranges = cluster.admin().ranges().await?.into_iter().filter(|range| range.table() == Table::Txn);
        let starts = Vec::from_iter(ranges.map(|range| range.start));
        require(starts, |starts| *starts == [&b""[..], b"k", b"m", &[0xff; 4]])
    })
    .await;
    for (timestamp, value) in versions {
        let read = client.snapshot(timestamp, optimistic()).get("k".to_owned()).await.unwrap();
        assert!(read == Some(value.into()));
    }
}

#[tokio::test]
async fn a_client_goes_on_when_the_only_node_that_it_was_given_dies_and_then_its_pd() {
    let mut cluster = Cluster::form(Cluster::planned(5), 5).await;
    let config = Config::default().with_timeout(PATIENCE);
    let client =
        TransactionClient::new_with_config(vec![cluster.node(1).address.to_string()], config).await.unwrap();
    put(&client, &[("k", "before")]).await;
    // As its PD it takes the first member other than the one that it has asked, which is node 2.
    cluster.node_mut(1).kill().await;
    wait_until("the client gets timestamps", async || client.current_timestamp().await.is_ok()).await;
    cluster.node_mut(2).kill().await;
    wait_until("the client has moved to another node", async || client.current_timestamp().await.is_ok())
        .await;
    put(&client, &[("l", "after")]).await;
    assert_eq!(contents(&client).await, ["k=before", "l=after"]);
}
