//! Many requests at once, on a node with little memory and a cold cache.

use bytes::Bytes;
use flotilla_tests::Cluster;
use futures::future::try_join_all;

async fn small_node(threads: &'static str) -> Cluster {
    let mut cluster = Cluster::planned(1);
    cluster.node_mut(1).flags = vec!["--memory", "256 mib", "--threads", threads];
    Cluster::form(cluster, 1).await
}

#[tokio::test]
async fn far_more_requests_than_a_node_admits_are_all_served_and_read_back_from_disk() {
    let mut cluster = small_node("1").await;
    assert_eq!(cluster.node(1).metric("flotilla_memory_budget_bytes").await, 256 << 20);
    // Every hundredth is too large for the short way back.
    let pair = |number: usize| {
        let value = number.to_string().repeat(if number.is_multiple_of(100) { 20_000 } else { 200 });
        (Bytes::from(format!("key{number}")), Bytes::from(value))
    };
    let (client, pairs) = (cluster.client().await, (0..20_000).map(pair).collect::<Vec<_>>());
    try_join_all(pairs.iter().cloned().map(|(key, value)| client.put(key, value))).await.unwrap();
    cluster.node_mut(1).stop().await;
    cluster.node_mut(1).start().await;
    client.get("earns a lease").await.unwrap();
    let found = try_join_all(pairs.iter().map(|(key, _)| client.get(key.clone()))).await.unwrap();
    assert!(found.iter().map(Option::as_ref).eq(pairs.iter().map(|(_, value)| Some(value))));
}

/// A put that slipped in between a swap's read and its write would be undone by the swap.
#[tokio::test]
async fn a_swap_never_undoes_a_put_that_races_with_it() {
    let cluster = small_node("3").await;
    let client = cluster.client().await;
    let race = async |number: usize| {
        let key = Bytes::from(format!("key{number}"));
        client.put(key.clone(), "first").await?;
        let (swap, put) = (
            client.compare_and_swap(key.clone(), Some("first".into()), "swapped"),
            client.put(key.clone(), "put"),
        );
        tokio::try_join!(swap, put)?;
        anyhow::Ok(client.get(key).await?)
    };
    let values = try_join_all((0..2000).map(race)).await.unwrap();
    assert!(values.iter().all(|value| value.as_deref() == Some(b"put")));
}
