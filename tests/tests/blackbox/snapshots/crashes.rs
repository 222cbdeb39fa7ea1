//! The sender or the receiver dies at each step of a transfer of linked files and a patch.

use std::panic::AssertUnwindSafe;

use flotilla_tests::{Cluster, require, wait_for};
use futures::{FutureExt, StreamExt, stream};

use super::fixture::{
    Adding, INSTALLS, LARGE, RESUMPTIONS, Range, SENT_LINKED, SENT_PATCH, holder_and_newcomer,
    wait_until_no_files_are_left,
};

const SENDER_STEPS: [&str; 4] =
    ["send-checkpoint-taken", "send-patch-written", "send-file-sent", "send-ended"];
/// A restart finds the old replica, and the transfer resumes.
const BEFORE_THE_INTENT: [&str; 3] = ["receive-file-staged", "receive-all-staged", "install-flushed"];
/// A restart finds the new replica, or makes it from the staged files.
const AFTER_THE_INTENT: [&str; 8] = [
    "install-intent-recorded",
    "install-span-cleared",
    "install-linked-ingested",
    "install-patch-ingested",
    "install-state-written",
    "install-log-reset",
    "install-state-flushed",
    "install-intent-dropped",
];

/// Each step has a cluster of its own. They mostly wait for timers, so a few run at once.
async fn at_each(steps: &[&'static str], scenario: impl AsyncFn(&'static str)) {
    let run = async |step: &&'static str| {
        AssertUnwindSafe(scenario(step)).catch_unwind().await.err().map(|_| *step)
    };
    let outcomes: Vec<_> = stream::iter(steps).map(run).buffer_unordered(4).collect().await;
    let failed: Vec<_> = outcomes.into_iter().flatten().collect();
    assert!(failed.is_empty(), "failed after a crash at {failed:?}");
}

/// Node 3 is down, with an old copy of the range that no log reaches any more. It shares a zone
/// with node 1, which is therefore its sender. Returns the range and its neighbour.
async fn with_stale_node_3() -> (Cluster, Range, Range) {
    let mut cluster = Cluster::planned(3);
    for (node, zone) in [(1, "east"), (2, "west"), (3, "east")] {
        cluster.node_mut(node).zone = Some(zone.into());
    }
    let mut cluster = Cluster::form(cluster, 3).await;
    let neighbour = Range::load(&cluster, "n", 16 << 10).await;
    let mut range = Range::load(&cluster, "m", LARGE).await;

    cluster.node_mut(3).kill().await;

    range.change().await;
    // Both have applied the change once they have led, and a new leader keeps nothing for node 3.
    for node in [2, 1] {
        cluster.transfer_leader(range.id, node).await;
    }
    // Node 3 never sees the low limit, so it has no cut of its own to flush for.
    cluster.set("log.max_size", "64KiB").await;
    for node in [1, 2] {
        let cut = async || cluster.node(node).metric("flotilla_log_entries_compacted_total").await;
        wait_for("the range's log is cut", async || require(cut().await, |cut| *cut > 0)).await;
    }
    cluster.set("log.max_size", "64MiB").await;
    (cluster, range, neighbour)
}

async fn crash_receiver(cluster: &mut Cluster, receiver: u64, step: &str) {
    cluster.node_mut(receiver).crashes_at(step).await;
    cluster.node_mut(receiver).start().await;
}

/// A second install would mend a broken first one, so they are counted.
async fn assert_restart_was_old_or_new(cluster: &Cluster, receiver: u64, step: &str) {
    let was_old = BEFORE_THE_INTENT.contains(&step);
    assert_eq!(cluster.node(receiver).metric(INSTALLS).await, u64::from(was_old));
    let sender = cluster.node(1);
    let (linked, patch) = (sender.metric(SENT_LINKED).await, sender.metric(SENT_PATCH).await);
    assert!(linked > LARGE / 2 && patch > 0, "{linked} bytes were linked, and {patch} in the patch");
}

#[tokio::test]
async fn a_new_replica_survives_a_crash_of_its_receiver_at_every_step() {
    at_each(&[&BEFORE_THE_INTENT[..], &AFTER_THE_INTENT].concat(), async |step| {
        let mut cluster = holder_and_newcomer().await;
        let mut range = Range::load(&cluster, "m", LARGE).await;
        range.change().await;
        cluster.node_mut(2).kill().await;
        cluster.node_mut(2).spawn_to_crash_at(step);
        cluster.wait_until_healthy().await;

        let adding = Adding::start(&cluster, range.id, 2);
        crash_receiver(&mut cluster, 2, step).await;
        adding.succeeds().await;
        range.verify_on(&cluster, 2).await;
        assert_restart_was_old_or_new(&cluster, 2, step).await;
        assert!(!BEFORE_THE_INTENT.contains(&step) || cluster.node(1).metric(RESUMPTIONS).await > 0);
        wait_until_no_files_are_left(cluster.nodes()).await;
    })
    .await;
}

#[tokio::test]
async fn an_install_over_stale_data_survives_a_crash_of_its_receiver_at_every_step() {
    at_each(&[&BEFORE_THE_INTENT[..], &AFTER_THE_INTENT].concat(), async |step| {
        let (mut cluster, range, neighbour) = with_stale_node_3().await;
        cluster.node_mut(3).spawn_to_crash_at(step);
        crash_receiver(&mut cluster, 3, step).await;
        range.verify_on(&cluster, 3).await;
        neighbour.verify_on(&cluster, 3).await;
        assert_restart_was_old_or_new(&cluster, 3, step).await;
        wait_until_no_files_are_left(cluster.nodes()).await;
    })
    .await;
}

#[tokio::test]
async fn an_install_survives_further_crashes_while_it_is_redone() {
    let (mut cluster, range, neighbour) = with_stale_node_3().await;
    for step in
        ["install-patch-ingested", "install-linked-ingested", "install-span-cleared", "install-state-written"]
    {
        cluster.node_mut(3).spawn_to_crash_at(step);
        cluster.node_mut(3).crashes_at(step).await;
    }
    cluster.node_mut(3).start().await;
    range.verify_on(&cluster, 3).await;
    neighbour.verify_on(&cluster, 3).await;
    assert_eq!(cluster.node(3).metric(INSTALLS).await, 0);
    wait_until_no_files_are_left(cluster.nodes()).await;
}

async fn arm_node_1(cluster: &mut Cluster, range: &Range, step: &str) {
    cluster.node_mut(1).kill().await;
    cluster.node_mut(1).spawn_to_crash_at(step);
    cluster.node_mut(1).joined().await;
    range.verify_on(cluster, 1).await;
}

#[tokio::test]
async fn a_new_replica_survives_a_crash_of_its_sender_at_every_step() {
    at_each(&SENDER_STEPS, async |step| {
        let mut cluster = holder_and_newcomer().await;
        let mut range = Range::load(&cluster, "m", LARGE).await;
        range.change().await;
        arm_node_1(&mut cluster, &range, step).await;
        cluster.wait_until_healthy().await;

        let adding = Adding::start(&cluster, range.id, 2);
        cluster.node_mut(1).crashes_at(step).await;
        cluster.node_mut(1).start().await;
        adding.succeeds().await;
        range.verify_on(&cluster, 2).await;
        assert_eq!(cluster.node(2).metric(INSTALLS).await, 1);
        wait_until_no_files_are_left(cluster.nodes()).await;
    })
    .await;
}

#[tokio::test]
async fn an_install_over_stale_data_survives_a_crash_of_its_sender_at_every_step() {
    at_each(&SENDER_STEPS, async |step| {
        let (mut cluster, range, neighbour) = with_stale_node_3().await;
        arm_node_1(&mut cluster, &range, step).await;
        cluster.node_mut(3).start().await;
        cluster.node_mut(1).crashes_at(step).await;
        cluster.node_mut(1).start().await;
        range.verify_on(&cluster, 3).await;
        neighbour.verify_on(&cluster, 3).await;
        assert_eq!(cluster.node(3).metric(INSTALLS).await, 1);
        wait_until_no_files_are_left(cluster.nodes()).await;
    })
    .await;
}
