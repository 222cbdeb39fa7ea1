//! The folders of two nodes that died while replicas were moving between them.
//!
//! They hold what one node alone never stores: changes of members, a removed replica, a learner,
//! staged files and the intent to install them.

use std::net::Ipv4Addr;

use flotilla_client::{NodeId, RangeId};
use flotilla_engine::Engine;
use flotilla_engine::raw_value::RawValue;
use flotilla_proto::Table;
use flotilla_tests::{Cluster, Node, wait_for};

use super::{archive, format_of, numbered, store, unpack};
use crate::snapshots::fixture::{Adding, wait_until_no_files_are_left};

/// The starts of four ranges, named for what has become of their replica on node 2.
const STARTS: [&str; 4] = ["added", "installing", "removed", "swapped"];
const KINDS: [(u64, &str); 2] = [(1, "sender"), (2, "receiver")];
/// Nodes call the addresses in their folders, so those are on a part of loopback that no other test uses.
const STORED_HOST: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 77);

#[tokio::test]
async fn stored_folders_of_every_format_finish_their_moves() {
    let newest = format_of(Cluster::start(1).await.node(1));
    for format in 1..=newest {
        let mut cluster = Cluster::planned(2);
        for (number, kind) in KINDS {
            let node = cluster.node(number);
            unpack(&node.dir, kind, format);
            assert_eq!(format_of(node), format);
        }
        // With no sender up, the third replica can come only from the staged files.
        cluster.node_mut(2).start().await;
        cluster.node(2).wait_for_metric("flotilla_replicas", |replicas| replicas == 3).await;
        cluster.node_mut(2).kill().await;
        assert_holds(cluster.node(2), "installing");
        cluster.restart_all().await;

        // The planner may remove the learner meanwhile, as its move has lost its driver.
        let installing = cluster.range_of("installing").await.id;
        wait_for("the move ends", async || Ok(Adding::start(&cluster, installing, 2).outcome().await?)).await;
        let client = cluster.client().await;
        for (start, voters) in STARTS.into_iter().zip([&[1, 2][..], &[1, 2], &[1], &[2]]) {
            let range = cluster.range_of(start).await.id;
            cluster.wait_for_voters(range, voters).await;
            for voter in voters {
                cluster.transfer_leader(range, *voter).await;
                let found = client.scan(start, format!("{start}~"), 1000).await.unwrap();
                assert_eq!(found, Vec::from_iter(numbered(start)), "{start} on node {voter}");
            }
        }
        wait_until_no_files_are_left(cluster.nodes()).await;
    }
}

fn assert_holds(stopped: &Node, start: &str) {
    let engine = Engine::open(&stopped.dir).unwrap();
    for (key, value) in numbered(start) {
        let stored = engine.data.get(&Table::Raw.stored_key(&key)).unwrap();
        assert_eq!(stored, Some(RawValue { value: &value, expires_at: None }.encode().into()), "{key:?}");
    }
}

#[tokio::test]
#[ignore = "it writes into the checkout"]
async fn store_the_formats_of_moves() {
    let mut cluster = Cluster::planned(2);
    (1..=2).for_each(|node| cluster.node_mut(node).address.set_ip(STORED_HOST.into()));
    (1..=2).for_each(|node| cluster.node_mut(node).join = cluster.endpoints());
    let mut cluster = Cluster::form(cluster, 1).await;
    let (admin, client) = (cluster.admin(), cluster.client().await);
    let [added, installing, removed, swapped] = cluster.split(&STARTS).await[..] else {
        unreachable!("each start makes a range")
    };
    client.batch_put(STARTS.into_iter().flat_map(numbered).collect()).await.unwrap();

    for range in [added, removed] {
        Adding::start(&cluster, range, 2).succeeds().await;
    }
    admin.remove_replica(RangeId(removed), NodeId(2)).await.unwrap();
    admin.move_replica(RangeId(swapped), NodeId(1), NodeId(2), |_| {}).await.unwrap();
    cluster.node(2).wait_for_metric("flotilla_replicas_deleted_total", |deleted| deleted == 1).await;

    // Otherwise the next start would redo the last install, and crash in that one.
    wait_until_no_files_are_left(cluster.nodes()).await;

    let step = "install-span-cleared";
    cluster.node_mut(2).kill().await;
    cluster.node_mut(2).spawn_to_crash_at(step);
    cluster.wait_until_healthy().await;
    let _adding = Adding::start(&cluster, installing, 2);
    cluster.node_mut(2).crashes_at(step).await;
    cluster.node_mut(1).kill().await;
    let format = format_of(cluster.node(1));
    let [has_sender, has_receiver] = KINDS.map(|(_, kind)| archive(kind, format).exists());
    assert_eq!(
        has_sender, has_receiver,
        "the two folders must be of one cluster; delete the one that exists"
    );
    for (number, kind) in KINDS {
        store(&cluster.node(number).dir, kind, format);
    }
}
