//! Our own client, whose operations do not care where the ranges are cut.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use flotilla_client::{Client, Ttl};
use flotilla_tests::{Cluster, wait_until};
use futures::future::join_all;

const KEYS: u32 = 100;
const RIVALS: u64 = 8;

fn key(number: u32) -> Bytes {
    format!("k{number:03}").into()
}

fn value(number: u32) -> Bytes {
    format!("v{number}").into()
}

fn pairs(numbers: impl IntoIterator<Item = u32>) -> Vec<(Bytes, Bytes)> {
    numbers.into_iter().map(|number| (key(number), value(number))).collect()
}

#[tokio::test]
async fn operations_span_ranges_with_different_leaders() {
    let cluster = Cluster::start(3).await;
    let client = cluster.client().await;
    client.put(key(0), "to learn a route that the split will spoil").await.unwrap();
    // The range that starts at k050+ holds no key.
    let ranges = cluster.split(&["k020", "k050+", "k051", "k080"]).await;
    for (range, node) in ranges.into_iter().zip([2, 3, 1, 2]) {
        cluster.transfer_leader(range, node).await;
    }
    client.batch_put(pairs((0..KEYS).rev())).await.unwrap();

    let asked = [90, KEYS, 3, 51, 3];
    let expected = asked.map(|number| (number < KEYS).then(|| value(number)));
    assert_eq!(client.batch_get(asked.map(key).to_vec()).await.unwrap(), expected);
    scans_cross_ranges_both_ways(&client).await;
    deletes_cross_ranges(&client).await;
}

async fn scans_cross_ranges_both_ways(client: &Client) {
    assert_eq!(client.scan("", "", 1000).await.unwrap(), pairs(0..KEYS));
    assert_eq!(client.scan(key(20), key(80), 1000).await.unwrap(), pairs(20..80));
    assert_eq!(client.scan(key(15), "", 40).await.unwrap(), pairs(15..55));
    assert_eq!(client.scan_reverse("", "", 1000).await.unwrap(), pairs((0..KEYS).rev()));
    assert_eq!(client.scan_reverse(key(20), key(80), 1000).await.unwrap(), pairs((20..80).rev()));
    assert_eq!(client.scan_reverse("", key(85), 40).await.unwrap(), pairs((45..85).rev()));
    assert_eq!(client.scan(key(30), key(30), 10).await.unwrap(), []);
    assert_eq!(client.scan("", "", 0).await.unwrap(), []);
}

async fn deletes_cross_ranges(client: &Client) {
    client.delete(key(0)).await.unwrap();
    client.batch_delete([99, 1, KEYS].map(key).to_vec()).await.unwrap();
    client.delete_range(key(10), key(90)).await.unwrap();
    assert_eq!(client.scan("", "", 1000).await.unwrap(), pairs((2..10).chain(90..99)));

    let in_last_range = Bytes::from_static(&[0xff; 5]);
    client.put(in_last_range.clone(), "").await.unwrap();
    assert_eq!(client.scan_reverse("", "", 1).await.unwrap(), [(in_last_range, Bytes::new())]);
    client.delete_range(key(5), "").await.unwrap();
    assert_eq!(client.scan("", "", 1000).await.unwrap(), pairs(2..5));
}

#[tokio::test]
async fn an_expired_key_is_gone_for_every_operation() {
    let cluster = Cluster::start(1).await;
    let client = cluster.client().await;
    let (second, hour) = (Duration::from_secs(1), Duration::from_secs(3600));
    client.put_with_ttl(key(0), value(0), hour).await.unwrap();
    client.put_with_ttl(key(1), "overwritten without a ttl", second).await.unwrap();
    client.put(key(1), value(1)).await.unwrap();
    client.put(key(2), "must not come back").await.unwrap();
    client.put_with_ttl(key(2), value(2), second).await.unwrap();
    client.put(key(3), value(3)).await.unwrap();

    wait_until("the key expires", async || client.get(key(2)).await.unwrap().is_none()).await;
    let left = client.ttl(key(0)).await.unwrap();
    assert!(
        matches!(left, Some(Ttl::Remaining(left)) if left > hour / 2 && left <= hour + second),
        "{left:?}"
    );
    assert_eq!(client.ttl(key(1)).await.unwrap(), Some(Ttl::Forever));
    assert_eq!(client.ttl(key(2)).await.unwrap(), None);
    assert_eq!(client.batch_get(vec![key(1), key(2)]).await.unwrap(), [Some(value(1)), None]);
    assert_eq!(client.scan("", "", 3).await.unwrap(), pairs([0, 1, 3]));
    assert_eq!(client.scan_reverse("", "", 3).await.unwrap(), pairs([3, 1, 0]));
    assert!(client.compare_and_swap(key(2), None, "reborn").await.unwrap().swapped);
}

fn number_in(value: &[u8]) -> u64 {
    str::from_utf8(value).unwrap().parse().unwrap()
}

/// Adds one to the counter, and returns the number that it replaced.
async fn increment(client: &Client) -> u64 {
    let mut seen = None;
    loop {
        let replaced = seen.as_deref().map_or(0, number_in);
        let swap = client.compare_and_swap("counter", seen, (replaced + 1).to_string()).await.unwrap();
        if swap.swapped {
            return replaced;
        }
        seen = swap.previous;
    }
}

async fn counter(client: &Client) -> u64 {
    number_in(&client.get("counter").await.unwrap().unwrap())
}

#[tokio::test]
async fn a_counter_under_concurrent_swaps_ends_exact() {
    const EACH: u64 = 25;
    let cluster = Cluster::start(1).await;
    let rival = async |_| {
        let client = cluster.client().await;
        for _ in 0..EACH {
            increment(&client).await;
        }
    };
    join_all((0..RIVALS).map(rival)).await;
    assert_eq!(counter(&cluster.client().await).await, RIVALS * EACH);
}

#[tokio::test]
async fn a_swap_never_undoes_a_concurrent_put() {
    // Each put lifts the counter further than all the swaps together could.
    const LIFT: u64 = 1_000_000_000;
    let cluster = Cluster::start(1).await;
    let client = cluster.client().await;
    let (replaced, is_over) = (RefCell::new(BTreeSet::new()), Cell::new(false));
    let swaps = join_all((0..RIVALS).map(async |_| {
        while !is_over.get() {
            let number = increment(&client).await;
            assert!(replaced.borrow_mut().insert(number), "two swaps replaced {number}");
        }
    }));
    let puts = async {
        for floor in (1..=200).map(|step| step * LIFT) {
            client.put("counter", floor.to_string()).await.unwrap();
            let now = counter(&client).await;
            assert!(now >= floor, "the counter fell back to {now} after a put of {floor}");
        }
        is_over.set(true);
    };
    tokio::join!(swaps, puts);
    let swaps_since_last_put = replaced.borrow().range(200 * LIFT..).count() as u64;
    assert_eq!(counter(&client).await, 200 * LIFT + swaps_since_last_put);
}
