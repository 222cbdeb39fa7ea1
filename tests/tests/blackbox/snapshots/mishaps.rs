//! Transfers that get stuck or die at an awkward moment, and what the rest of the node feels of it.

use std::fs;

use flotilla_client::{NodeId, RangeId};
use flotilla_tests::{Cluster, Hang, Writer, require, wait_for};

use super::fixture::{Adding, INSTALLS, LARGE, Range, holder_and_newcomer, wait_until_no_files_are_left};

/// As [`holder_and_newcomer`]. Both nodes hang at the step that the switch names.
async fn with_hang() -> (Cluster, Hang) {
    let (mut cluster, hang) = (Cluster::planned(2), Hang::default());
    (1..=2).for_each(|node| hang.fit(cluster.node_mut(node)));
    (Cluster::form(cluster, 1).await, hang)
}

#[tokio::test]
async fn writes_to_a_range_that_stays_go_on_while_many_move_and_a_checkpoint_or_an_ingestion_is_stuck() {
    let (cluster, hang) = with_hang().await;
    let large = Range::load(&cluster, "a", LARGE).await;
    let small = cluster.split(&(0..20).map(|number| format!("m{number:02}")).collect::<Vec<_>>()).await;
    // Each of its writes needs both nodes.
    let staying = cluster.split(&["s"]).await[0];
    Adding::start(&cluster, staying, 2).succeeds().await;
    let writer = Writer::start(cluster.client().await, |number| format!("s{number}").into());

    hang.at("checkpoint");
    let mut moves = vec![Adding::start(&cluster, large.id, 2)];
    hang.has_caught(cluster.node(1)).await;
    moves.extend(small.iter().map(|range| Adding::start(&cluster, *range, 2)));
    writer.advance(300).await;

    hang.at("ingestion");
    hang.has_caught(cluster.node(2)).await;
    cluster.transfer_leader(staying, 2).await;
    writer.advance(300).await;
    let client = cluster.client().await;
    client.put("s-last", "applied").await.unwrap();
    assert_eq!(client.get("s-last").await.unwrap().unwrap(), "applied");

    hang.end();
    for adding in moves {
        writer.advance(10).await;
        adding.succeeds().await;
    }
    let history = writer.finish().await;
    assert_eq!(history.failures(), 0);
    history.verify(&client).await;
    large.verify_on(&cluster, 2).await;
}

#[tokio::test]
async fn a_sender_that_is_killed_with_a_checkpoint_open_gives_the_space_back() {
    let mut cluster = holder_and_newcomer().await;
    let range = Range::load(&cluster, "m", LARGE).await;
    cluster.node_mut(1).kill().await;
    cluster.node_mut(1).spawn_to_crash_at("send-checkpoint-taken");
    cluster.wait_until_healthy().await;
    let adding = Adding::start(&cluster, range.id, 2);
    cluster.node_mut(1).crashes_at("send-checkpoint-taken").await;
    assert!(cluster.node(1).snapshot_bytes() >= LARGE);

    cluster.node_mut(1).start().await;
    adding.succeeds().await;
    let overwritten = Range::load(&cluster, "m", LARGE).await;
    let used = || cluster.node(1).data_bytes() + cluster.node(1).snapshot_bytes();
    wait_for("only one copy takes space", async || require(used(), |bytes| *bytes < LARGE * 3 / 2)).await;
    overwritten.verify_on(&cluster, 2).await;
}

#[tokio::test]
async fn an_install_that_is_cancelled_and_then_crashes_is_cleaned_up_and_can_be_repeated() {
    let (mut cluster, hang) = with_hang().await;
    let range = Range::load(&cluster, "m", LARGE).await;
    hang.at("ingestion");
    let adding = Adding::start(&cluster, range.id, 2);
    hang.has_caught(cluster.node(2)).await;
    cluster.admin().remove_replica(RangeId(range.id), NodeId(2)).await.unwrap();
    adding.outcome().await.unwrap_err();
    wait_until_no_files_are_left(&cluster.nodes()[..1]).await;
    cluster.node_mut(2).kill().await;
    assert!(cluster.node(2).snapshot_bytes() >= LARGE, "the files went before the record that needs them");

    hang.end();
    cluster.node_mut(2).start().await;
    cluster.node(2).wait_for_metric("flotilla_replicas_deleted_total", |deleted| deleted == 1).await;
    wait_until_no_files_are_left(cluster.nodes()).await;
    Adding::start(&cluster, range.id, 2).succeeds().await;
    range.verify_on(&cluster, 2).await;
}

#[tokio::test]
async fn a_crash_inside_an_ingestion_leaves_the_staged_files_fit_for_the_redo() {
    let (mut cluster, hang) = with_hang().await;
    let mut range = Range::load(&cluster, "m", LARGE).await;
    range.change().await;
    hang.at("ingestion");
    let adding = Adding::start(&cluster, range.id, 2);
    hang.has_caught(cluster.node(2)).await;
    cluster.node_mut(2).kill().await;

    // RocksDB links the files in under its next numbers before it records them. Were it to use such a
    // number again, it would write over a staged file.
    let node = cluster.node(2);
    let staged = node.dir.join("snapshots").join(&node.snapshot_folders()[0]).join("0.sst");
    for number in 1..100 {
        let _ = fs::hard_link(&staged, node.dir.join(format!("data/{number:06}.sst")));
    }
    assert_eq!(node.newest_data_file(), 99);

    hang.end();
    cluster.node_mut(2).start().await;
    adding.succeeds().await;
    range.verify_on(&cluster, 2).await;
    assert_eq!(cluster.node(2).metric(INSTALLS).await, 0, "the redo failed, and the range was sent again");
    wait_until_no_files_are_left(cluster.nodes()).await;
}
