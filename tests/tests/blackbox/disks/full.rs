use bytes::Bytes;
use flotilla_client::WriteError;
use flotilla_tests::{Cluster, History, Node, Volume, Writer, require, wait_for};

use super::{keys, wait_for_remark};
use crate::backups;

const IS_FULL: &str = "flotilla_disk_full";

async fn cluster_on(volume: &Volume, nodes: u16) -> Cluster {
    cluster_on_each(std::slice::from_ref(volume), nodes).await
}

async fn cluster_on_each(volumes: &[Volume], nodes: u16) -> Cluster {
    let mut cluster = Cluster::planned(nodes);
    for (volume, number) in volumes.iter().zip(1..) {
        let node = cluster.node_mut(number);
        (node.dir, node.reserve) = (volume.path("node"), "16MiB");
    }
    Cluster::form(cluster, nodes.into()).await
}

async fn spend_reserve(volume: &Volume, node: &Node) {
    volume.fill_but_for(4);
    node.wait_for_metric(IS_FULL, |full| full == 1).await;
    volume.fill_but_for(6);
    wait_for("the node has noticed", async || {
        require(node.log(), |log| log.contains("the reserve is spent"))
    })
    .await;
}

fn noise(bytes: usize) -> Bytes {
    std::iter::repeat_with(|| fastrand::u8(..)).take(bytes).collect()
}

#[tokio::test]
async fn a_full_node_refuses_data_restarts_serves_reads_and_deletes_and_recovers() {
    let volume = Volume::of_mib(96);
    let mut cluster = cluster_on(&volume, 1).await;
    let client = cluster.client().await;
    let kept = History::load(&client, keys("kept", 500)).await;
    client.put("doomed", "value").await.unwrap();

    volume.fill_but_for(4);
    cluster.node(1).wait_for_metric(IS_FULL, |full| full == 1).await;
    cluster.cli("put more value").await.failed_with("the disk of node 1 is full");
    assert_eq!(cluster.cli("status --json").await.json()["nodes"][0]["disk"], "full");
    cluster.node_mut(1).kill().await;
    cluster.node_mut(1).start().await;
    let refused = client.batch_put(vec![("more".into(), "value".into())]).await;
    assert!(matches!(refused, Err(WriteError::NotDone(_))), "{refused:?}");
    kept.verify(&client).await;
    client.delete("doomed").await.unwrap();
    assert_eq!(client.get("doomed").await.unwrap(), None);

    volume.free_up();
    wait_for("writes are taken again", async || Ok(client.put("more", "value").await?)).await;
    assert!(cluster.node(1).dir.join("RESERVE").exists());
}

#[tokio::test]
async fn deleting_data_makes_room_on_a_full_disk() {
    let volume = Volume::of_mib(256);
    let cluster = cluster_on(&volume, 1).await;
    let (client, value) = (cluster.client().await, noise(1 << 20));
    for key in keys("bulk", 48) {
        client.put(key, value.clone()).await.unwrap();
    }
    volume.fill_but_for(8);
    cluster.node(1).wait_for_metric(IS_FULL, |full| full == 1).await;
    client.delete_range("bulk", "bulk~").await.unwrap();
    wait_for("writes are taken again", async || Ok(client.put("more", "value").await?)).await;
}

#[tokio::test]
async fn a_range_larger_than_the_room_that_is_left_is_backed_up() {
    let (volume, dir) = (Volume::of_mib(256), tempfile::tempdir().unwrap());
    let cluster = cluster_on(&volume, 1).await;
    let (client, value) = (cluster.client().await, noise(1 << 20));
    for key in keys("bulk", 40) {
        client.put(key, value.clone()).await.unwrap();
    }
    cluster.cli(&format!("range compact {}", cluster.range_of("bulk").await.id)).await.succeeded();
    // No file of a range can be linked while it has a range tombstone.
    client.delete_range("bulk00007a", "bulk00007b").await.unwrap();
    volume.fill_but_for(4);
    cluster.node(1).wait_for_metric(IS_FULL, |full| full == 1).await;
    volume.fill_but_for(12);
    backups::run(&cluster, "backup", &dir).await.succeeded();
    let checkpoints = cluster.node(1).metric("flotilla_snapshot_checkpoints_total").await;
    assert_eq!(checkpoints, 1, "the copy has failed until a compaction came to its aid");

    let restored = Cluster::start(1).await;
    assert_eq!(backups::run(&restored, "restore", &dir).await.json()["keys"], 40);
    assert_eq!(restored.client().await.get("bulk00039").await.unwrap(), Some(value));
}

#[tokio::test]
async fn a_disk_that_fills_and_then_frees_loses_no_acknowledged_write() {
    let volume = Volume::of_mib(96);
    let mut cluster = cluster_on(&volume, 3).await;
    let (client, range) = (cluster.client().await, cluster.range_of("key").await.id);
    cluster.transfer_leader(range, 1).await;
    let writer = Writer::start(client.clone(), |number| format!("key{number}").into());
    writer.advance(100).await;

    volume.fill_but_for(4);
    wait_for_remark(&cluster, "Node 1 has a full disk").await;
    cluster.wait_for_range(range, |range| range.leader > 1).await;
    writer.advance(100).await;

    // With the reserve gone too, the node cannot even finish stopping, or starting.
    cluster.node_mut(1).kill().await;
    volume.fill_but_for(0);
    cluster.node_mut(1).spawn().fails_with("The disk is full").await;
    writer.advance(100).await;

    volume.free_up();
    cluster.node_mut(1).start().await;
    cluster.wait_until_healthy().await;
    cluster.transfer_leader(range, 1).await;
    writer.finish().await.verify(&client).await;
    cluster.cli("check").await.succeeded();
}

#[tokio::test]
async fn a_follower_that_has_spent_its_reserve_falls_behind_and_stays_up() {
    let volume = Volume::of_mib(96);
    let cluster = cluster_on(&volume, 3).await;
    let (client, range) = (cluster.client().await, cluster.range_of("key").await.id);
    spend_reserve(&volume, cluster.node(1)).await;
    cluster.wait_for_range(range, |range| range.leader > 1).await;
    let value = noise(1 << 20);
    for key in keys("key", 16) {
        client.put(key, value.clone()).await.unwrap();
    }
    volume.free_up();
    cluster.wait_until_healthy().await;
    cluster.transfer_leader(range, 1).await;
    assert_eq!(client.get("key00015").await.unwrap(), Some(value));
}

#[tokio::test]
async fn a_write_whose_sync_fails_is_never_acknowledged() {
    let (switches, mut cluster) = (tempfile::tempdir().unwrap(), Cluster::planned(1));
    let switch = switches.path().join("fail");
    cluster.node_mut(1).fail_sync_while = Some(switch.clone());
    let mut cluster = Cluster::form(cluster, 1).await;
    let client = cluster.client().await;
    let before = History::load(&client, keys("key", 10)).await;

    std::fs::write(&switch, "").unwrap();
    tokio::select! {
        Ok(()) = client.put("late", "value") => panic!("the write was acknowledged"),
        () = cluster.node_mut(1).process().fails_with("cannot sync") => {}
    }
    std::fs::remove_file(&switch).unwrap();
    cluster.node_mut(1).start().await;
    before.verify(&client).await;
}

#[tokio::test]
async fn reads_and_deletes_go_on_when_every_node_has_spent_its_reserve() {
    let volumes = [(); 3].map(|()| Volume::of_mib(96));
    let mut cluster = cluster_on_each(&volumes, 3).await;
    let client = cluster.client().await;
    let kept = History::load(&client, keys("kept", 100)).await;
    for (volume, node) in volumes.iter().zip(cluster.nodes()) {
        spend_reserve(volume, node).await;
    }
    cluster.kill_all().await;
    for number in 1..=3 {
        cluster.node_mut(number).start().await;
    }
    kept.verify(&client).await;
    cluster.cli("put more value").await.failed_with("is full");
    client.delete("kept00000").await.unwrap();
}
