//! Operations that span keys and ranges.

use flotilla_client::WriteError::{NotDone, Unknown};
use flotilla_client::{Bytes, Error};
use flotilla_proto::limits::{MAX_VALUE_BYTES, MAX_WRITE_BYTES};

use crate::mock::{Cluster, Fault, keys, pairs};

const ALPHABET: &str = "abcdefghijklmnopqrstuvwxyz";

fn three_ranges() -> Cluster {
    let cluster = Cluster::start();
    cluster.world().split("c", 2);
    cluster.world().split("w", 3);
    cluster
}

fn stored(cluster: &Cluster) -> Vec<(Bytes, Bytes)> {
    cluster.world().data.clone().into_iter().collect()
}

#[tokio::test]
async fn a_batch_is_regrouped_after_a_split() {
    let cluster = Cluster::start();
    let client = cluster.client().await;
    client.put("a", "old").await.unwrap();
    cluster.world().split("c", 2);
    cluster.world().split("w", 3);
    // Spawned, to show that the future may cross threads.
    tokio::spawn(async move { client.batch_put(pairs("zadb")).await }).await.unwrap().unwrap();
    assert_eq!(stored(&cluster), pairs("abdz"));
    assert_eq!(cluster.world().served, 1 + 3);
}

#[tokio::test]
async fn a_batch_get_answers_in_the_order_asked() {
    let cluster = three_ranges();
    let client = cluster.client().await;
    client.batch_put(pairs("adxz")).await.unwrap();
    client.batch_delete(keys("xb")).await.unwrap();
    let values = tokio::spawn(async move { client.batch_get(keys("zxaza")).await }).await.unwrap();
    assert_eq!(
        values.unwrap(),
        [Some("z"), None, Some("a"), Some("z"), Some("a")].map(|v| v.map(Bytes::from))
    );
}

#[tokio::test]
async fn the_last_value_of_a_repeated_key_wins() {
    let cluster = Cluster::start();
    let repeats = (0..100).map(|n| ("k".into(), n.to_string().into())).collect();
    cluster.client().await.batch_put(repeats).await.unwrap();
    assert_eq!(stored(&cluster), [("k".into(), "99".into())]);
}

#[tokio::test]
async fn a_batch_beyond_the_write_limit_is_cut_up() {
    let cluster = Cluster::start();
    let value = Bytes::from(vec![0; MAX_VALUE_BYTES]);
    let count = MAX_WRITE_BYTES / MAX_VALUE_BYTES + 1;
    let batch = keys(&ALPHABET[..count]).into_iter().map(|key| (key, value.clone())).collect();
    cluster.client().await.batch_put(batch).await.unwrap();
    assert_eq!(cluster.world().data.len(), count);
}

#[tokio::test]
async fn a_batch_is_not_done_only_if_no_part_is() {
    let cluster = three_ranges();
    let client = cluster.client().await;
    let refused = Error::Refused("the disk is full".into());
    cluster.world().faults.extend([Fault::Refuse; 3]);
    assert_eq!(client.batch_put(pairs("adz")).await, Err(NotDone(refused.clone())));
    cluster.world().faults.extend([Fault::Refuse, Fault::Doubt, Fault::Refuse]);
    assert!(matches!(client.batch_put(pairs("adz")).await, Err(Unknown(Error::Interrupted { .. }))));
    cluster.world().faults.push_back(Fault::Refuse);
    assert_eq!(client.batch_put(pairs("adz")).await, Err(Unknown(Error::PartlyDone(refused.into()))));
}

#[tokio::test]
async fn a_range_delete_is_clipped_to_each_range() {
    let cluster = three_ranges();
    let client = cluster.client().await;
    client.batch_put(pairs(ALPHABET)).await.unwrap();
    client.delete_range("y", "b").await.unwrap();
    client.delete_range("b", "y").await.unwrap();
    assert_eq!(stored(&cluster), pairs("ayz"));
    client.delete_range("", "").await.unwrap();
    assert_eq!(stored(&cluster), []);
}

#[tokio::test]
async fn a_range_delete_that_stops_midway_is_partly_done() {
    let cluster = three_ranges();
    let client = cluster.client().await;
    cluster.world().faults.extend([Fault::Refuse, Fault::None, Fault::Refuse]);
    assert!(matches!(client.delete_range("", "").await, Err(NotDone(_))));
    assert!(matches!(client.delete_range("", "").await, Err(Unknown(Error::PartlyDone(_)))));
}

#[tokio::test]
async fn scans_agree_with_a_sorted_list_for_any_bounds_and_limit() {
    let cluster = three_ranges();
    cluster.world().data.extend(pairs(ALPHABET));
    let client = cluster.client().await;
    let bounds = ["", "a", "c", "cc", "r", "w", "zz"];
    for (from, to) in bounds.iter().flat_map(|from| bounds.map(|to| (*from, to))) {
        let mut inside = pairs(ALPHABET);
        inside.retain(|(key, _)| key >= from && (to.is_empty() || key < to));
        for limit in [0, 1, 2, 15, 17, usize::MAX] {
            let descending: Vec<_> = inside.iter().rev().take(limit).cloned().collect();
            let ascending: Vec<_> = inside.iter().take(limit).cloned().collect();
            assert_eq!(client.scan_reverse(from, to, limit).await, Ok(descending), "{from}..{to} {limit}");
            assert_eq!(client.scan(from, to, limit).await, Ok(ascending), "{from}..{to} {limit}");
        }
    }
}

#[tokio::test]
async fn reads_that_would_pass_the_read_limit_are_made_in_smaller_pieces() {
    let cluster = Cluster::start();
    let pair = |n: u8| (Bytes::from(vec![n]), Bytes::from(vec![n; if n < 40 { 1 } else { 1000 }]));
    let all: Vec<_> = (0..100).map(pair).collect();
    cluster.world().data.extend(all.clone());
    // As with the real limits, fifteen of the largest pairs fit and sixteen do not.
    cluster.world().read_limit = 16_000;
    let client = cluster.client().await;
    let (keys, values) = all.iter().cloned().map(|(key, value)| (key, Some(value))).unzip();
    assert_eq!(client.batch_get(keys).await, Ok(values));
    assert_eq!(tokio::spawn(async move { client.scan("", "", usize::MAX).await }).await.unwrap(), Ok(all));
}
