use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use flotilla_client::{NodeId, RangeId};
use flotilla_tests::{Cluster, History};

use super::{keys, wait_for_remark};
use crate::snapshots::fixture::{LARGE, Range};

fn largest(dir: &Path, extension: &str) -> PathBuf {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let of_kind = paths.filter(|path| path.extension().is_some_and(|found| found == extension));
    of_kind.max_by_key(|path| fs::metadata(path).map_or(0, |file| file.len())).unwrap()
}

/// Returns the file's name.
fn overwrite(path: &Path, offset: u64, bytes: usize) -> String {
    use std::os::unix::fs::FileExt;
    fs::File::options().write(true).open(path).unwrap().write_all_at(&vec![0x5a; bytes], offset).unwrap();
    path.file_name().unwrap().to_str().unwrap().to_owned()
}

#[tokio::test]
async fn a_node_with_a_damaged_log_names_it_and_is_rebuilt_as_it_says() {
    let mut cluster = Cluster::start(3).await;
    let client = cluster.client().await;
    let history = History::load(&client, keys("key", 500)).await;
    let node = cluster.node_mut(3);
    node.kill().await;
    let name = overwrite(&largest(&node.dir.join("wal"), "raftlog"), 200, 100);
    node.spawn().fails_with(&name).await;
    node.spawn().fails_with("empty its folder and start it with --join").await;

    node.wipe();
    assert_eq!(node.start().await.node_id, 4);
    let range = cluster.range_of("key").await.id;
    cluster.wait_for_voters(range, &[1, 2, 4]).await;
    cluster.transfer_leader(range, 4).await;
    history.verify(&client).await;
}

#[tokio::test]
async fn a_damaged_data_file_is_named_and_its_node_gives_up_the_lead() {
    let cluster = Cluster::start(3).await;
    let range = Range::load(&cluster, "key", LARGE).await;
    let name = overwrite(&largest(&cluster.node(1).dir.join("data"), "sst"), 1 << 20, 100);
    let report = cluster.cli("check").await.failed_with("the check found");
    assert!(report.contains("Node 1: ") && report.contains(&name), "{report}");
    wait_for_remark(&cluster, &name).await;
    cluster.wait_for_range(range.id, |range| range.leader > 1).await;
    range.verify().await;
}

#[tokio::test]
async fn a_read_that_meets_damage_fails_and_the_next_goes_to_a_sound_replica() {
    let cluster = Cluster::start(3).await;
    let range = Range::load(&cluster, "key", LARGE).await;
    let name = overwrite(&largest(&cluster.node(1).dir.join("data"), "sst"), 1 << 20, 100);
    let error = cluster.client().await.scan("key", "key~", 1000).await.unwrap_err();
    assert!(error.to_string().contains(&name), "{error}");
    cluster.wait_for_range(range.id, |range| range.leader > 1).await;
    range.verify().await;
}

#[tokio::test]
async fn a_damaged_file_does_not_spread_by_snapshot() {
    let mut cluster = Cluster::start(3).await;
    let range = Range::load(&cluster, "key", LARGE).await;
    cluster.add_node().await;
    let name = overwrite(&largest(&cluster.node(1).dir.join("data"), "sst"), 1 << 20, 100);
    // The command gives up if it sees the first transfer fail.
    let admin = cluster.admin();
    flotilla_tests::wait_for("the replica is added", async || {
        Ok(admin.add_replica(RangeId(range.id), NodeId(4), drop).await?)
    })
    .await;
    wait_for_remark(&cluster, &name).await;
    cluster.transfer_leader(range.id, 4).await;
    range.verify().await;
}

#[tokio::test]
async fn a_node_started_on_an_older_copy_of_its_folder_stops_for_good() {
    let mut cluster = Cluster::start(3).await;
    let (dir, copy) = (cluster.node(3).dir.clone(), cluster.node(3).dir.with_extension("copy"));
    cluster.node_mut(3).stop().await;
    assert!(Command::new("cp").arg("-r").args([&dir, &copy]).status().unwrap().success());
    cluster.node_mut(3).start().await;
    cluster.wait_until_healthy().await;
    cluster.node_mut(3).stop().await;
    cluster.node_mut(3).wipe();
    fs::rename(copy, dir).unwrap();

    cluster.node_mut(3).spawn().fails_with("it is an older copy").await;
    for number in [1, 2] {
        cluster.node_mut(number).kill().await;
    }
    cluster.node_mut(3).spawn().fails_with("must not be used again").await;
}
