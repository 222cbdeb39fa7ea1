//! What a snapshot is spared: rewriting, checkpoints and flushes.

use flotilla_tests::History;

use super::fixture::{
    Adding, CHECKPOINTS, CRAWL, INSTALLS, LARGE, Range, SENT_LINKED, SENT_PATCH, holder_and_newcomer,
    is_under_way, wait_for_transfer, wait_until_no_files_are_left,
};

#[tokio::test]
async fn a_compacted_range_travels_mostly_as_linked_files_unless_linking_is_off() {
    let cluster = holder_and_newcomer().await;
    let (mut linked, mut scanned) =
        (Range::load(&cluster, "a", LARGE).await, Range::load(&cluster, "b", LARGE).await);
    linked.change().await;
    scanned.change().await;
    let sender = cluster.node(1);

    Adding::start(&cluster, linked.id, 2).succeeds().await;
    let (linked_bytes, patch_bytes) = (sender.metric(SENT_LINKED).await, sender.metric(SENT_PATCH).await);
    assert!(patch_bytes > 0 && linked_bytes > 4 * patch_bytes, "{linked_bytes}, {patch_bytes}");
    assert_eq!(cluster.node(2).metric("flotilla_snapshot_rewrites_total").await, 0);

    cluster.set("snapshot.link", "false").await;
    Adding::start(&cluster, scanned.id, 2).succeeds().await;
    assert_eq!(sender.metric(SENT_LINKED).await, linked_bytes);
    linked.verify_on(&cluster, 2).await;
    scanned.verify_on(&cluster, 2).await;
}

#[tokio::test]
async fn one_checkpoint_serves_all_the_ranges_that_wait() {
    let cluster = holder_and_newcomer().await;
    // Too small for a checkpoint. It holds the others up until all are queued.
    let mut ranges = vec![Range::load(&cluster, "a", 3 << 20).await];
    for prefix in ["b", "c", "d"] {
        ranges.push(Range::load(&cluster, prefix, LARGE).await);
    }
    cluster.set("snapshot.rate", CRAWL).await;
    let mut adding = Vec::new();
    for range in &ranges {
        adding.push(Adding::start(&cluster, range.id, 2));
        wait_for_transfer(&cluster, range.id, |info| is_under_way(info) || adding.len() > 1).await;
    }
    cluster.set("snapshot.rate", "0").await;
    for (range, adding) in ranges.iter().zip(adding) {
        adding.succeeds().await;
        range.verify_on(&cluster, 2).await;
    }
    assert_eq!(cluster.node(1).metric(CHECKPOINTS).await, 1);
    wait_until_no_files_are_left(cluster.nodes()).await;
}

#[tokio::test]
async fn hundreds_of_tiny_ranges_take_no_checkpoint_and_share_their_flushes() {
    const RANGES: u64 = 300;
    let cluster = holder_and_newcomer().await;
    let (client, admin) = (cluster.client().await, cluster.admin());
    let keys: Vec<_> = (0..RANGES).map(|number| format!("key-{number:03}").into()).collect();
    let history = History::load(&client, keys.clone()).await;
    let ranges = admin.split(flotilla_client::Table::Raw, keys).await.unwrap();
    let files_before: Vec<_> = cluster.nodes().iter().map(|node| node.newest_data_file()).collect();

    for batch in ranges.chunks(30) {
        let adding: Vec<_> = batch.iter().map(|range| Adding::start(&cluster, range.id, 2)).collect();
        futures::future::join_all(adding.into_iter().map(Adding::succeeds)).await;
    }
    wait_until_no_files_are_left(cluster.nodes()).await;
    assert_eq!(
        (cluster.node(1).metric(CHECKPOINTS).await, cluster.node(2).metric(INSTALLS).await),
        (0, RANGES)
    );
    for (node, before) in cluster.nodes().iter().zip(files_before) {
        let files = node.newest_data_file() - before;
        assert!(files < RANGES, "{files} files were written");
    }
    for range in ranges.iter().step_by(30) {
        cluster.transfer_leader(range.id, 2).await;
    }
    history.verify(&client).await;
}
