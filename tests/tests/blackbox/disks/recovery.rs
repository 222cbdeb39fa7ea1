use flotilla_client::{NodeId, RangeId};
use flotilla_tests::{Cluster, History, Writer, require, wait_for};

use super::keys;

async fn lose(cluster: &mut Cluster, nodes: &[u64], witness: u64) {
    for number in nodes {
        cluster.node_mut(*number).kill().await;
    }
    let admin = cluster.node(witness).admin();
    wait_for("the loss is noticed", async || {
        require(admin.status().await?.nodes, |all| {
            nodes.iter().all(|lost| all[*lost as usize - 1].state == "down")
        })
    })
    .await;
}

#[tokio::test]
async fn a_recovery_says_first_what_may_be_lost_and_keeps_all_that_a_survivor_had_logged() {
    let mut cluster = Cluster::start(3).await;
    let range = cluster.split(&["key"]).await[0];
    cluster.transfer_leader(range, 1).await;
    // From here on every acknowledged write is in node 3's log, though it learns of commits late.
    cluster.node_mut(2).stop().await;
    let options = flotilla_client::Options::default().timeout(std::time::Duration::from_secs(2));
    let client = flotilla_client::Client::connect_with(&cluster.endpoints(), options).await.unwrap();
    let writer = Writer::start(client, |number| format!("key{number}").into());
    writer.advance(300).await;
    lose(&mut cluster, &[1], 3).await;
    let history = writer.finish().await;

    cluster
        .cli("recover 1 --yes")
        .await
        .failed_with("these nodes are down, and may hold the only copy of some writes: 2");
    cluster.cli("recover 1 2 3 --yes").await.failed_with("node 3 is up");
    let warning = cluster.cli("recover 1 2").await.failed_with("nothing has been changed");
    assert!(
        warning.contains(&format!("the copy of range {range} on node 3"))
            && warning.contains("acknowledged writes")
    );
    assert_eq!(cluster.cli("recover 1,2 --dry-run --json").await.json()["recovered"], false);
    cluster.cli("recover 1 2 --yes").await.succeeded();
    let client = cluster.client().await;
    history.verify(&client).await;
    let later = History::load(&client, keys("later", 100)).await;

    cluster.node_mut(1).spawn().fails_with("was declared lost").await;
    cluster.node_mut(3).kill().await;
    cluster.node_mut(3).start().await;
    for number in [1, 2] {
        cluster.node_mut(number).wipe();
        cluster.node_mut(number).start().await;
    }
    cluster.wait_until_healthy().await;
    cluster.split(&["key5"]).await;
    cluster.cli("check").await.succeeded();
    history.verify(&client).await;
    later.verify(&client).await;
}

#[tokio::test]
async fn a_recovery_leaves_sound_ranges_alone_and_names_keys_of_which_nothing_is_left() {
    let mut cluster = Cluster::form(Cluster::planned(3), 1).await;
    let [gone, halved, _] = cluster.split(&["g", "h", "s"]).await[..] else { panic!("three ranges") };
    let (admin, client) = (cluster.admin(), cluster.client().await);
    client.put("gone", "value").await.unwrap();
    let kept = History::load(&client, [keys("h", 100), keys("s", 100)].concat()).await;
    admin.move_replica(RangeId(gone), NodeId(1), NodeId(3), drop).await.unwrap();
    admin.add_replica(RangeId(halved), NodeId(3), drop).await.unwrap();
    cluster.node(1).wait_for_metric("flotilla_replicas_deleted_total", |deleted| deleted == 1).await;
    lose(&mut cluster, &[3], 1).await;

    let report = cluster.cli("recover 3 --yes --json").await.json();
    let expected = serde_json::json!([
        {"table": "raw", "start": "67", "end": "68", "source": null},
        {"table": "raw", "start": "68", "end": "73", "source": {"node": 1, "range": halved}},
    ]);
    assert_eq!(report["losses"], expected);
    kept.verify(&client).await;
    assert_eq!(client.get("gone").await.unwrap(), None);
    client.put("gone", "again").await.unwrap();
    assert!(cluster.cli("recover --yes").await.text().contains("nothing is lost"));
}

#[tokio::test]
async fn a_recovery_survives_a_crash_of_the_node_that_founds_the_ranges() {
    let mut cluster = Cluster::start(2).await;
    let history = History::load(&cluster.client().await, keys("key", 100)).await;
    cluster.kill_all().await;
    cluster.node_mut(2).spawn_to_crash_at("salvage-flushed");
    let admin = cluster.node(2).admin();
    let plan = wait_for("there is a plan", async || Ok(admin.plan_recovery(&[NodeId(1)]).await?)).await;
    assert!(admin.recover(&[NodeId(1)], &plan).await.is_err());
    cluster.node_mut(2).crashes_at("salvage-flushed").await;

    cluster.node_mut(2).start().await;
    history.verify(&cluster.client().await).await;
    cluster.set("replicas", "1").await;
    // None of the old replicas lingers, waiting for a leader. Only the system range never sleeps.
    cluster.node(2).wait_for_metric("flotilla_replicas_awake", |awake| awake <= 1).await;
}

#[tokio::test]
async fn of_two_survivors_one_saves_what_the_other_missed() {
    let mut cluster = Cluster::form(Cluster::planned(4), 4).await;
    let client = cluster.client().await;
    let mut history = History::load(&client, [keys("a", 100), keys("z", 100)].concat()).await;
    cluster.node_mut(4).stop().await;
    cluster.split(&["m"]).await;
    history.extend(History::load(&client, [keys("b", 100), keys("y", 100)].concat()).await);
    lose(&mut cluster, &[1, 2], 3).await;
    cluster.node_mut(4).start().await;

    let admin = cluster.node(3).admin();
    let lost = [NodeId(1), NodeId(2)];
    wait_for("the cluster is recovered", async || {
        Ok(admin.recover(&lost, &admin.plan_recovery(&lost).await?).await?)
    })
    .await;
    history.verify(&client).await;
    for range in admin.ranges().await.unwrap() {
        cluster.wait_for_voters(range.id, &[3, 4]).await;
    }
    cluster.cli("check").await.succeeded();
}
