//! Administration: failing over, and knowing when not to.

use flotilla_client::{Admin, Client, Error, NodeId, Options, RangeId};
use tonic::Status;

use crate::mock::{AMPLE, BRIEF, Cluster};

fn admin(cluster: &Cluster) -> Admin {
    Admin::with_options(&cluster.endpoints(), Options::default().timeout(AMPLE)).unwrap()
}

#[test]
fn making_an_admin_needs_no_runtime() {
    assert!(Admin::new(&[" http://node.invalid:2379 "]).is_ok());
    assert_eq!(Admin::new(&["node"]).unwrap_err(), Error::InvalidEndpoint("node".into()));
}

#[tokio::test]
async fn a_call_passes_over_dead_and_frozen_nodes() {
    let mut cluster = Cluster::start();
    cluster.node(1).kill();
    cluster.node(2).freeze();
    assert_eq!(admin(&cluster).identify().await.unwrap().node_id, 3);
}

#[tokio::test]
async fn a_node_that_freezes_under_an_idle_connection_is_passed_over() {
    let mut cluster = Cluster::start();
    let admin = admin(&cluster);
    assert_eq!(admin.identify().await.unwrap().node_id, 1);
    cluster.node(1).freeze();
    assert_eq!(admin.identify().await.unwrap().node_id, 2);
}

#[tokio::test]
async fn refused_connections_everywhere_fail_without_waiting_for_the_deadline() {
    let mut cluster = Cluster::start();
    (1..=3).for_each(|id| cluster.node(id).kill());
    let error = Client::connect(&cluster.endpoints()).await.unwrap_err();
    assert!(matches!(error, Error::Unreachable { .. }), "{error:?}");
    let message = error.to_string();
    assert!(
        message.contains(&cluster.endpoints().join(", ")) && message.contains("flotilla dev"),
        "{message}"
    );
}

#[tokio::test]
async fn unavailable_moves_on_and_a_refusal_does_not() {
    let cluster = Cluster::start();
    cluster.world().admin_failures.extend(vec![Status::unavailable("later"); 4]);
    cluster.world().admin_failures.push_back(Status::invalid_argument("no such setting"));
    let error = admin(&cluster).set_setting("colour", "red").await.unwrap_err();
    assert_eq!(error.to_string(), "no such setting");
    assert_eq!(cluster.world().admin_calls, [1, 2, 3, 1, 2]);
}

#[tokio::test]
async fn a_timeout_gives_the_nodes_reason_rather_than_a_dead_endpoints() {
    let mut cluster = Cluster::start();
    cluster.node(3).kill();
    cluster.world().admin_failures.extend(vec![Status::unavailable("no quorum"); 1000]);
    let admin = Admin::with_options(&cluster.endpoints(), Options::default().timeout(BRIEF)).unwrap();
    let outcome = admin.set_setting("replicas", "3").await;
    assert_eq!(outcome, Err(Error::TimedOut { after: BRIEF, cause: "no quorum".into() }));
}

#[tokio::test]
async fn a_port_without_the_service_is_named() {
    let cluster = Cluster::start();
    assert_eq!(
        admin(&cluster).ranges().await,
        Err(Error::WrongPort { address: cluster.endpoints().remove(0) })
    );
}

#[tokio::test]
async fn a_long_call_resumes_on_another_node() {
    let mut cluster = Cluster::start();
    cluster.world().stalling_node = Some(1);
    let (admin, mut steps) = (admin(&cluster), Vec::new());
    let outcome = admin.add_replica(RangeId(7), NodeId(4), |progress| {
        steps.push(progress.step);
        cluster.node(1).kill();
    });
    assert_eq!(outcome.await, Ok(()));
    assert_eq!(steps, ["working on node 1", "working on node 2"]);
}

#[tokio::test]
async fn init_never_goes_to_a_second_node() {
    let mut cluster = Cluster::start();
    cluster.node(1).kill();
    cluster.world().admin_failures.push_back(Status::unavailable("starting"));
    cluster.world().stalling_node = Some(2);
    let outcome = admin(&cluster).init(3, |_| cluster.node(2).kill()).await;
    assert!(matches!(outcome, Err(Error::Interrupted { .. })), "{outcome:?}");
    assert_eq!(cluster.world().admin_calls, [2, 2]);
}

#[tokio::test]
async fn a_second_init_says_so() {
    let cluster = Cluster::start();
    let admin = admin(&cluster);
    assert_eq!(admin.init(3, drop).await, Ok(()));
    cluster.world().admin_failures.push_back(Status::already_exists("founded"));
    let again = tokio::spawn(async move { admin.init(3, drop).await });
    assert_eq!(again.await.unwrap(), Err(Error::AlreadyInitialised));
}
