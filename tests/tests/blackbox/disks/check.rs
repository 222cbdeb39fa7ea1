use flotilla_engine::raw_value::RawValue;
use flotilla_engine::{DataOp, Disk, Engine};
use flotilla_proto::Table;
use flotilla_proto::storage::Mutation;
use flotilla_proto::storage::mutation::Action;
use flotilla_tests::{Cluster, History, Writer, require, wait_for};

use super::{keys, wait_for_remark};

/// Changes a value behind Raft's back, as a fault in memory might.
async fn falsify(cluster: &mut Cluster, node: u64, key: &str) {
    cluster.cli("check").await.succeeded();
    cluster.node_mut(node).stop().await;
    let engine = Engine::open(&cluster.node(node).dir).unwrap();
    let action = Some(Action::Put(RawValue { value: b"false", expires_at: None }.encode()));
    engine
        .write_data(&[DataOp::Mutate(vec![Mutation { key: Table::Raw.stored_key(key.as_bytes()), action }])])
        .unwrap();
    engine.flush_data().unwrap();
    drop(engine);
    cluster.node_mut(node).start().await;
    cluster.wait_until_healthy().await;
}

#[tokio::test]
async fn replicas_agree_at_one_entry_while_writes_go_on() {
    let cluster = Cluster::start(3).await;
    cluster.split(&["key3", "key6"]).await;
    let writer =
        Writer::start(cluster.client().await, |number| format!("key{}-{number}", number % 10).into());
    for _ in 0..5 {
        writer.advance(50).await;
        let report = cluster.cli("check --json").await.json();
        assert_eq!(report["ranges"], cluster.admin().ranges().await.unwrap().len());
    }
}

#[tokio::test]
async fn the_check_names_the_odd_one_out_and_rebuilds_it() {
    let mut cluster = Cluster::start(3).await;
    let (client, range) = (cluster.client().await, cluster.range_of("key").await.id);
    let history = History::load(&client, keys("key", 100)).await;
    falsify(&mut cluster, 2, "key00042").await;
    cluster.transfer_leader(range, 2).await;

    let report = cluster.cli("check").await.failed_with("found 1 problem");
    assert!(report.contains(&format!("Range {range}: node 2 is the odd one out")), "{report}");
    assert_eq!(cluster.cli("check --repair --json").await.json()["findings"][0]["rebuilt"], true);
    cluster.cli(&format!("check --range {range}")).await.succeeded();
    cluster.transfer_leader(range, 2).await;
    history.verify(&client).await;
}

#[tokio::test]
async fn the_background_check_rebuilds_an_outvoted_replica() {
    let mut cluster = Cluster::start(3).await;
    let range = cluster.range_of("key").await.id;
    falsify(&mut cluster, 3, "key").await;
    cluster.set("check.interval", "1s").await;
    cluster.node(3).wait_for_metric("flotilla_snapshots_installed_total", |installs| installs > 0).await;
    cluster.wait_for_voters(range, &[1, 2, 3]).await;
    let admin = cluster.admin();
    wait_for("all replicas agree", async || {
        require(admin.check(None, false, |_, _| {}).await?.1, Vec::is_empty)
    })
    .await;
}

#[tokio::test]
async fn replicas_that_differ_without_a_majority_are_reported_and_left() {
    let mut cluster = Cluster::start(2).await;
    falsify(&mut cluster, 2, "key").await;
    cluster.set("check.interval", "1s").await;
    wait_for_remark(&cluster, "differ. Run `flotilla check`").await;
    let report = cluster.cli("check --repair").await.failed_with("found 2 problems");
    assert!(report.contains("no majority agrees with node 1"), "{report}");
}

#[tokio::test]
async fn a_check_that_misses_a_voter_does_not_pass() {
    let mut cluster = Cluster::start(3).await;
    cluster.node_mut(3).stop().await;
    let report = cluster.cli("check").await.failed_with("the check found");
    assert!(report.contains("node 3 was not checked"), "{report}");
    cluster.cli("check --range 999").await.failed_with("there is no range 999");
}
