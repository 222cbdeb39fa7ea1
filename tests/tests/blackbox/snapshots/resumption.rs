//! A transfer that is interrupted goes on, and one that is cancelled leaves nothing.

use flotilla_client::{NodeId, RangeId};
use flotilla_tests::{Cluster, Proxy, require, wait_for};

use super::fixture::{
    Adding, CHECKPOINTS, CRAWL, LARGE, RESUMPTIONS, Range, SENT, holder_and_newcomer, is_under_way,
    wait_for_transfer, wait_until_no_files_are_left,
};

/// Returns when node 2 has staged a part of the range, and the rest would take long.
async fn begin_slow_transfer(cluster: &Cluster) -> (Range, Adding) {
    let mut range = Range::load(cluster, "m", LARGE).await;
    range.change().await;
    cluster.set("snapshot.rate", "128KiB").await;
    let adding = Adding::start(cluster, range.id, 2);
    wait_for("bytes are staged", async || {
        require(cluster.node(2).snapshot_bytes(), |bytes| *bytes > 64 << 10)
    })
    .await;
    (range, adding)
}

/// Node 2 is out of reach until `mend`. No byte that it has staged may be sent again.
async fn assert_resumes(
    cluster: &mut Cluster,
    range: Range,
    adding: Adding,
    mend: impl AsyncFnOnce(&mut Cluster),
) {
    let total = wait_for_transfer(cluster, range.id, |info| info.state == "resuming").await.total_bytes;
    let (sent_before, staged) = (cluster.node(1).metric(SENT).await, cluster.node(2).snapshot_bytes());
    assert!(0 < staged && staged < total);
    cluster.set("snapshot.rate", "0").await;
    mend(cluster).await;
    adding.succeeds().await;

    let sender = cluster.node(1);
    assert!(sender.metric(SENT).await - sent_before <= total - staged);
    assert_eq!((sender.metric(RESUMPTIONS).await, sender.metric(CHECKPOINTS).await), (1, 1));
    range.verify_on(cluster, 2).await;
    wait_until_no_files_are_left(cluster.nodes()).await;
}

#[tokio::test]
async fn a_transfer_resumes_after_its_receiver_is_killed() {
    let mut cluster = holder_and_newcomer().await;
    let (range, adding) = begin_slow_transfer(&cluster).await;
    cluster.node_mut(2).kill().await;
    assert_resumes(&mut cluster, range, adding, async |cluster| drop(cluster.node_mut(2).start().await))
        .await;
}

#[tokio::test]
async fn a_transfer_resumes_after_its_connection_breaks() {
    let (mut cluster, proxy) = (Cluster::start(1).await, Proxy::start().await);
    cluster
        .add_node_with(|node| {
            node.advertise = Some(proxy.address);
            proxy.connect_to(node.address);
        })
        .await;
    let (range, adding) = begin_slow_transfer(&cluster).await;
    proxy.cut();
    assert_resumes(&mut cluster, range, adding, async |cluster| proxy.connect_to(cluster.node(2).address))
        .await;
}

#[tokio::test]
async fn cancelled_transfers_leave_nothing_whether_running_or_queued() {
    let cluster = holder_and_newcomer().await;
    let (running, queued) =
        (Range::load(&cluster, "a", LARGE).await, Range::load(&cluster, "b", 1 << 20).await);
    cluster.set("snapshot.rate", CRAWL).await;
    let first = Adding::start(&cluster, running.id, 2);
    wait_for_transfer(&cluster, running.id, is_under_way).await;
    wait_for("the slow transfer pins its own files and no checkpoint", async || {
        require(cluster.node(1).snapshot_folders(), |names| names.len() == 1 && names[0].starts_with("out-"))
    })
    .await;
    let second = Adding::start(&cluster, queued.id, 2);
    wait_for_transfer(&cluster, queued.id, |info| info.state == "queued").await;

    let admin = cluster.admin();
    for (range, adding) in [(&queued, second), (&running, first)] {
        admin.remove_replica(RangeId(range.id), NodeId(2)).await.unwrap();
        assert!(adding.outcome().await.unwrap_err().to_string().contains("removed meanwhile"));
    }
    wait_for("nothing is listed", async || require(admin.snapshots().await?, Vec::is_empty)).await;
    wait_until_no_files_are_left(cluster.nodes()).await;

    cluster.set("snapshot.rate", "0").await;
    Adding::start(&cluster, running.id, 2).succeeds().await;
    running.verify_on(&cluster, 2).await;
}
