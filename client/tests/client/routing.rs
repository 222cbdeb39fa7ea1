//! Finding leaders, with and without the directory's help.

use flotilla_client::{Client, Error};
use futures::future::try_join_all;
use tonic::Status;

use crate::mock::{BRIEF, Cluster, Fault, keys};

/// A client that knows every route, of a cluster whose directory has since stopped answering.
async fn warm_client(cluster: &Cluster) -> Client {
    let client = cluster.client().await;
    client.put("k", "v").await.unwrap();
    client.scan("", "", 100).await.unwrap();
    cluster.world().locate_failure = Some(Status::unavailable("the system range has no leader"));
    client
}

#[tokio::test]
async fn a_crowd_asks_once_for_each_range() {
    let cluster = Cluster::start();
    let client = cluster.client().await;
    let crowd = async || {
        try_join_all(keys(&"aimz".repeat(64)).into_iter().map(|key| client.get(key))).await.unwrap();
        cluster.world().locates
    };
    assert_eq!(crowd().await, 1);
    cluster.world().split("h", 2);
    cluster.world().split("p", 3);
    assert_eq!(crowd().await, 4);
    assert_eq!(crowd().await, 4);
}

#[tokio::test]
async fn a_leader_hint_is_followed_and_remembered() {
    let cluster = Cluster::start();
    let client = warm_client(&cluster).await;
    cluster.world().elect(3);
    cluster.world().messages.clear();
    client.put("k", "1").await.unwrap();
    client.put("k", "2").await.unwrap();
    let world = cluster.world();
    assert_eq!((world.messages.len(), world.locates), (3, 1));
}

#[tokio::test]
async fn a_warm_route_outlives_its_leader_and_the_directory() {
    let mut cluster = Cluster::start();
    let client = warm_client(&cluster).await;
    cluster.node(1).kill();
    cluster.world().elect(3);
    assert_eq!(client.get("k").await, Ok(Some("v".into())));
    assert_eq!(client.put("k", "w").await, Ok(()));
}

#[tokio::test]
async fn a_read_leaves_a_frozen_node_and_takes_its_other_ranges_along() {
    let mut cluster = Cluster::start();
    cluster.world().split("m", 1);
    let client = warm_client(&cluster).await;
    cluster.node(1).freeze();
    cluster.world().elect(3);
    assert_eq!(client.get("k").await, Ok(Some("v".into())));
    assert_eq!(client.put("z", "v").await, Ok(()));
}

#[tokio::test]
async fn a_read_that_a_live_node_never_answers_is_sent_again() {
    let cluster = Cluster::start();
    let client = warm_client(&cluster).await;
    cluster.world().faults.push_back(Fault::Swallow);
    assert_eq!(client.get("k").await, Ok(Some("v".into())));
}

#[tokio::test]
async fn a_write_waits_out_an_election() {
    let cluster = Cluster::start();
    let client = cluster.client().await;
    cluster.world().elect(0);
    let (outcome, ()) = tokio::join!(client.put("k", "v"), async {
        cluster.wait_until(|world| world.messages.len() >= 4).await;
        cluster.world().elect(2);
    });
    assert_eq!(outcome, Ok(()));
}

#[tokio::test]
async fn a_cold_client_reports_why_the_directory_is_unavailable() {
    let cluster = Cluster::start();
    cluster.world().locate_failure = Some(Status::unavailable("run `flotilla init`"));
    let outcome = cluster.client_with_timeout(BRIEF).await.get("k").await;
    assert_eq!(outcome, Err(Error::TimedOut { after: BRIEF, cause: "run `flotilla init`".into() }));
}

#[tokio::test]
async fn nodes_learned_from_the_cluster_stand_in_for_the_only_endpoint() {
    let mut cluster = Cluster::start();
    cluster.world().split("m", 2);
    let client = Client::connect(&cluster.endpoints()[..1]).await.unwrap();
    client.put("a", "v").await.unwrap();
    cluster.node(1).kill();
    assert_eq!(client.put("z", "v").await, Ok(()));
}
