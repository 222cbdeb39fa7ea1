//! The largest keys and values work, and what is beyond them is refused in plain words.

use bytes::Bytes;
use flotilla_client::{Error, WriteError};
use flotilla_proto::tikv::errorpb;
use flotilla_proto::tikv::kvrpcpb::{
    KvPair, RawBatchPutRequest, RawCasRequest, RawGetRequest, RawPutRequest,
};
use flotilla_tests::{Cluster, wire};

// Written out, so that a change to the limits in the code does not pass unnoticed.
const KEY_LIMIT: usize = 8 * 1024;
const VALUE_LIMIT: usize = 8 * 1024 * 1024;

fn noise(length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes.into()
}

fn key_of(length: usize) -> Bytes {
    vec![b'k'; length].into()
}

/// A key, a value, and the words in which a node refuses them.
fn beyond_the_limits() -> [(Bytes, Bytes, &'static str); 3] {
    [
        (key_of(KEY_LIMIT + 1), noise(1), "too large"),
        (key_of(1), noise(VALUE_LIMIT + 1), "too large"),
        (key_of(0), noise(1), "empty"),
    ]
}

#[tokio::test]
async fn the_largest_key_and_value_are_replicated_and_read_back() {
    let cluster = Cluster::start(3).await;
    let client = cluster.client().await;
    let (key, value) = (key_of(KEY_LIMIT), noise(VALUE_LIMIT));
    client.put(key.clone(), value.clone()).await.unwrap();
    client.put("next", "small").await.unwrap();

    let range = cluster.range_of("k").await;
    cluster.transfer_leader(range.id, range.leader % 3 + 1).await;
    // Not `assert_eq`, which would print the megabytes.
    assert!(client.get(key.clone()).await.unwrap() == Some(value.clone()));
    assert!(client.scan("", "", 1).await.unwrap() == [(key.clone(), value)]);
    // The next page of a scan starts one byte past the longest key.
    let just_above = [&key[..], &[0]].concat();
    assert_eq!(client.scan(just_above, "", 1).await.unwrap(), [("next".into(), "small".into())]);
}

#[tokio::test]
async fn our_client_reports_a_write_beyond_the_limits_as_not_done() {
    let cluster = Cluster::start(1).await;
    let client = cluster.client().await;
    let causes = [
        Error::KeyTooLarge { bytes: KEY_LIMIT + 1 },
        Error::ValueTooLarge { bytes: VALUE_LIMIT + 1 },
        Error::EmptyKey,
    ];
    for ((key, value, _), cause) in beyond_the_limits().into_iter().zip(causes) {
        assert_eq!(client.put(key, value).await, Err(WriteError::NotDone(cause)));
    }
    assert!(client.scan("", "", 1).await.unwrap().is_empty());
}

#[track_caller]
fn assert_refused(error: String, region_error: Option<Box<errorpb::Error>>, words: &str) {
    let complaint = error + &region_error.unwrap_or_default().message;
    assert!(complaint.contains(words), "expected {words:?} in {complaint:?}");
}

#[tokio::test]
async fn a_node_enforces_the_limits_on_clients_that_do_not() {
    let cluster = Cluster::start(1).await;
    let (mut store, context) = (wire::store(cluster.node(1)), wire::context(cluster.node(1), "k").await);
    for (key, value, words) in beyond_the_limits() {
        let put = RawPutRequest { context, key: key.clone(), value: value.clone(), ..Default::default() };
        let reply = store.raw_put(put).await.unwrap().into_inner();
        assert_refused(reply.error, reply.region_error, words);

        let (fine, bad) = (KvPair { key: "fine".into(), value: "v".into() }, KvPair { key, value });
        let batch = RawBatchPutRequest { context, pairs: vec![fine, bad.clone()], ..Default::default() };
        let reply = store.raw_batch_put(batch).await.unwrap().into_inner();
        assert_refused(reply.error, reply.region_error, words);

        let KvPair { key, value } = bad;
        let swap = RawCasRequest { context, key, value, previous_not_exist: true, ..Default::default() };
        let reply = store.raw_compare_and_swap(swap).await.unwrap().into_inner();
        assert_refused(reply.error, reply.region_error, words);
    }
    assert!(cluster.client().await.scan("", "", 1).await.unwrap().is_empty());

    let (key, value) = (key_of(KEY_LIMIT), noise(VALUE_LIMIT));
    let put = RawPutRequest { context, key: key.clone(), value: value.clone(), ..Default::default() };
    assert_eq!(store.raw_put(put).await.unwrap().into_inner(), Default::default());
    let get = RawGetRequest { context, key, ..Default::default() };
    assert!(store.raw_get(get).await.unwrap().into_inner().value == value);
}
