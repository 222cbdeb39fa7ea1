//! Commit timestamps that a leader picks must not change what has been read.

use flotilla_client::RangeId;
use flotilla_proto::tikv::kvrpcpb::PrewriteRequest;
use flotilla_tests::Cluster;

use super::bare::{get, now, prewrite, send};
use super::*;

fn one_phase(key: &'static str, start_ts: u64) -> PrewriteRequest {
    PrewriteRequest { try_one_pc: true, ..prewrite(&[key], key, start_ts) }
}

/// Starts a transaction, and then reads its key at a later version.
async fn start_and_read(cluster: &Cluster, client: &TransactionClient, key: &'static str) -> (u64, u64) {
    let (start_ts, version) = (now(client).await, now(client).await + 5);
    assert!(send(cluster, key, get(key, version)).await.not_found);
    // The version has been issued once this has.
    while now(client).await < version {}
    (start_ts, version)
}

async fn assert_commits_after(cluster: &Cluster, key: &'static str, (start_ts, version): (u64, u64)) {
    let commit_ts = send(cluster, key, one_phase(key, start_ts)).await.one_pc_commit_ts;
    assert!(commit_ts > version, "{key} was read at {version} and then committed at {commit_ts}");
    assert_eq!(send(cluster, key, one_phase(key, start_ts)).await.one_pc_commit_ts, commit_ts);
    assert!(send(cluster, key, get(key, version)).await.not_found);
}

#[tokio::test]
async fn a_commit_lands_above_the_reads_of_earlier_leaders() {
    let mut cluster = Cluster::start(3).await;
    let (client, ranges) = (connect(&cluster).await, split(&cluster, &["a", "m"]).await);
    cluster.transfer_leader(ranges[0], 1).await;
    assert_commits_after(&cluster, "b", start_and_read(&cluster, &client, "b").await).await;

    let read = start_and_read(&cluster, &client, "c").await;
    cluster.transfer_leader(ranges[0], 2).await;
    assert_commits_after(&cluster, "c", read).await;

    cluster.transfer_leader(ranges[1], 3).await;
    let read = start_and_read(&cluster, &client, "n").await;
    cluster.admin().merge(RangeId(ranges[0]), RangeId(ranges[1])).await.unwrap();
    assert_commits_after(&cluster, "n", read).await;

    let read = start_and_read(&cluster, &client, "d").await;
    cluster.kill_all().await;
    cluster.restart_all().await;
    assert_commits_after(&cluster, "d", read).await;
}

#[tokio::test]
async fn timestamps_from_the_future_are_refused_and_push_no_commit_there() {
    let cluster = Cluster::start(1).await;
    let client = connect(&cluster).await;
    assert!(send(&cluster, "k", get("k", u64::MAX)).await.not_found);
    for future in [now(&client).await + (3_600_000 << 18), u64::MAX - 1] {
        assert!(
            send(&cluster, "k", get("k", future)).await.key_error.unwrap().abort.contains("in the future")
        );
        assert!(send(&cluster, "k", one_phase("k", future)).await.errors[0].abort.contains("in the future"));
    }
    let commit_ts = send(&cluster, "k", one_phase("k", now(&client).await)).await.one_pc_commit_ts;
    assert!((1..=now(&client).await).contains(&commit_ts));
}
