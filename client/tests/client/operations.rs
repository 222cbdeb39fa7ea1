//! Operations on one key, and how concurrent ones travel.

use std::time::Duration;

use flotilla_client::WriteError::NotDone;
use flotilla_client::{Bytes, Error, Swap, Ttl};
use flotilla_proto::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use tokio::task::JoinSet;

use crate::mock::Cluster;

#[tokio::test]
async fn an_empty_value_is_not_a_missing_one() {
    let cluster = Cluster::start();
    let client = cluster.client_with_timeout(Duration::MAX).await;
    client.put("k", "").await.unwrap();
    assert_eq!(client.get("k").await, Ok(Some(Bytes::new())));
    client.delete("k").await.unwrap();
    assert_eq!(client.get("k").await, Ok(None));
}

#[tokio::test]
async fn a_ttl_is_rounded_up_to_seconds() {
    let cluster = Cluster::start();
    let client = cluster.client().await;
    client.put_with_ttl("brief", "v", Duration::from_millis(1001)).await.unwrap();
    client.put("lasting", "v").await.unwrap();
    assert_eq!(client.ttl("brief").await, Ok(Some(Ttl::Remaining(Duration::from_secs(2)))));
    assert_eq!(client.ttl("lasting").await, Ok(Some(Ttl::Forever)));
    assert_eq!(client.ttl("absent").await, Ok(None));
}

#[tokio::test]
async fn a_swap_reports_what_it_found() {
    let cluster = Cluster::start();
    let client = cluster.client().await;
    let swap =
        |swapped, previous: Option<&'static str>| Ok(Swap { swapped, previous: previous.map(Bytes::from) });
    assert_eq!(client.compare_and_swap("k", Some(Bytes::new()), "a").await, swap(false, None));
    assert_eq!(client.compare_and_swap("k", None, "a").await, swap(true, None));
    assert_eq!(client.compare_and_swap("k", None, "b").await, swap(false, Some("a")));
    assert_eq!(client.compare_and_swap("k", Some("a".into()), "b").await, swap(true, Some("a")));
}

#[tokio::test]
async fn the_largest_key_and_value_get_through() {
    let cluster = Cluster::start();
    let client = cluster.client().await;
    let (key, value) = (Bytes::from(vec![1; MAX_KEY_BYTES]), Bytes::from(vec![2; MAX_VALUE_BYTES]));
    client.put(key.clone(), value.clone()).await.unwrap();
    assert!(client.get(key).await == Ok(Some(value)));
}

#[tokio::test]
async fn bad_input_is_refused_before_anything_is_sent() {
    let cluster = Cluster::start();
    let client = cluster.client().await;
    let (key, value) = (vec![1; MAX_KEY_BYTES + 1], Bytes::from(vec![2; MAX_VALUE_BYTES + 1]));
    let too_large = NotDone(Error::ValueTooLarge { bytes: value.len() });
    assert_eq!(client.get("").await, Err(Error::EmptyKey));
    assert_eq!(client.delete(key).await, Err(NotDone(Error::KeyTooLarge { bytes: MAX_KEY_BYTES + 1 })));
    assert_eq!(client.put_with_ttl("k", "v", Duration::ZERO).await, Err(NotDone(Error::ZeroTtl)));
    assert_eq!(client.put("k", value.clone()).await, Err(too_large.clone()));
    assert_eq!(client.compare_and_swap("k", Some(value.clone()), "v").await, Err(too_large.clone()));
    assert_eq!(client.batch_put(vec![("a".into(), "v".into()), ("b".into(), value)]).await, Err(too_large));
    assert_eq!(cluster.world().messages, []);
}

/// One worker of a multi-threaded runtime: it runs a woken task next, which defeats naive batching.
#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn concurrent_callers_share_messages_and_get_their_own_replies() {
    let cluster = Cluster::start();
    let client = cluster.client().await;
    let mut callers = JoinSet::new();
    for caller in 0..128 {
        let client = client.clone();
        callers.spawn(async move {
            for round in 0..10 {
                let key = Bytes::from(format!("{caller}/{round}"));
                client.put(key.clone(), key.clone()).await.unwrap();
                assert_eq!(client.get(key.clone()).await, Ok(Some(key)));
            }
        });
    }
    callers.join_all().await;
    let world = cluster.world();
    assert_eq!(world.served, 128 * 20);
    assert!(world.messages.len() < world.served / 8, "{:?}", world.messages);
}
