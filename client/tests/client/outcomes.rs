//! Done, not done or unknown: what a write reports, and that it is never applied twice.

use flotilla_client::Error;
use flotilla_client::WriteError::{NotDone, Unknown};

use crate::mock::{BRIEF, Cluster, Fault};

#[tokio::test]
async fn a_write_that_was_turned_away_is_sent_again() {
    let cluster = Cluster::start();
    cluster.world().faults.extend([Fault::Busy; 3]);
    assert_eq!(cluster.client().await.put("k", "v").await, Ok(()));
    assert_eq!(cluster.world().served, 1);
}

#[tokio::test]
async fn a_refusal_is_final_and_in_the_nodes_words() {
    let cluster = Cluster::start();
    cluster.world().faults.push_back(Fault::Refuse);
    let Err(NotDone(cause)) = cluster.client().await.put("k", "v").await else { panic!("not refused") };
    assert_eq!(cause.to_string(), "the disk is full");
    assert_eq!(cluster.world().messages, [1]);
}

#[tokio::test]
async fn a_nodes_doubt_ends_a_write_but_not_a_read() {
    let cluster = Cluster::start();
    let client = cluster.client().await;
    cluster.world().faults.extend([Fault::Doubt; 2]);
    let outcome = client.put("k", "v").await;
    assert!(matches!(outcome, Err(Unknown(Error::Interrupted { .. }))), "{outcome:?}");
    assert_eq!(cluster.world().served, 1);
    assert_eq!(client.get("k").await, Ok(Some("v".into())));
}

#[tokio::test]
async fn a_reply_that_makes_no_sense_leaves_the_write_unknown() {
    let cluster = Cluster::start();
    cluster.world().faults.push_back(Fault::Garble);
    let outcome = cluster.client().await.put("k", "v").await;
    assert!(matches!(outcome, Err(Unknown(Error::Protocol(_)))), "{outcome:?}");
}

#[tokio::test]
async fn a_stream_that_breaks_ends_the_write_in_flight_but_not_the_read() {
    let mut cluster = Cluster::start();
    let client = cluster.client().await;
    cluster.world().data.insert("old".into(), "v".into());
    cluster.world().faults.extend([Fault::Swallow; 2]);
    let (write, read, ()) = tokio::join!(client.put("k", "v"), client.get("old"), async {
        cluster.wait_until(|world| world.served >= 2).await;
        cluster.node(1).kill();
        cluster.world().elect(2);
    });
    assert!(matches!(write, Err(Unknown(Error::Interrupted { .. }))), "{write:?}");
    assert_eq!(read, Ok(Some("v".into())));
    assert_eq!(cluster.world().served, 3);
}

#[tokio::test]
async fn a_write_in_flight_at_the_deadline_is_unknown_and_was_sent_once() {
    let cluster = Cluster::start();
    // Long enough that a read would have been sent again.
    let client = cluster.client_with_timeout(3 * BRIEF).await;
    cluster.world().faults.push_back(Fault::Swallow);
    let outcome = client.put("k", "v").await;
    assert!(matches!(outcome, Err(Unknown(Error::TimedOut { .. }))), "{outcome:?}");
    assert_eq!(cluster.world().messages, [1]);
}

#[tokio::test]
async fn a_write_that_finds_no_node_is_not_done() {
    let mut cluster = Cluster::start();
    let client = cluster.client_with_timeout(BRIEF).await;
    (1..=3).for_each(|id| cluster.node(id).kill());
    let outcome = client.put("k", "v").await;
    assert!(matches!(outcome, Err(NotDone(Error::TimedOut { .. }))), "{outcome:?}");
}

#[tokio::test]
async fn a_write_queued_for_a_frozen_leader_is_not_done() {
    let mut cluster = Cluster::start();
    let client = cluster.client_with_timeout(BRIEF).await;
    cluster.world().elect(3);
    cluster.node(3).freeze();
    let outcome = client.put("k", "v").await;
    assert!(matches!(outcome, Err(NotDone(Error::TimedOut { .. }))), "{outcome:?}");
}

#[tokio::test]
async fn a_write_queued_for_a_frozen_leader_goes_to_its_successor() {
    let mut cluster = Cluster::start();
    let client = cluster.client().await;
    cluster.world().elect(3);
    cluster.node(3).freeze();
    let (outcome, ()) = tokio::join!(client.put("k", "v"), async {
        cluster.wait_until(|world| world.locates > 0).await;
        cluster.world().elect(2);
    });
    assert_eq!(outcome, Ok(()));
    assert_eq!(cluster.world().served, 1);
}
