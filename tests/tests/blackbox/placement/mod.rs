//! What a cluster does for itself, and what an operator can ask of its nodes.

mod balancing;
mod nodes;
mod reshaping;
mod sleeping;

use flotilla_proto::admin::ClusterStatus;
use flotilla_tests::{Cluster, History, Writer, require, wait_for};

fn key(number: u64) -> String {
    format!("k{number:04}")
}

/// Splits the raw table into `ranges` more, with a few keys in each.
async fn spread_keys(cluster: &Cluster, ranges: u64) -> History {
    cluster.split(&(0..ranges).map(key).collect::<Vec<_>>()).await;
    let keys = (0..10 * ranges).map(|n| format!("{}/loaded/{n}", key(n % ranges)).into());
    History::load(&cluster.client().await, keys.collect()).await
}

async fn writer(cluster: &Cluster, ranges: u64) -> Writer {
    Writer::start(cluster.client().await, move |n| format!("{}/written/{n}", key(n % ranges)).into())
}

async fn wait_for_status(
    cluster: &Cluster,
    goal: &str,
    is_reached: impl Fn(&ClusterStatus) -> bool,
) -> ClusterStatus {
    let admin = cluster.admin();
    wait_for(goal, async || require(admin.status().await?, &is_reached)).await
}

/// Healthy, at rest, and with these nodes holding all replicas and leaders in near-equal shares.
fn is_even_on(status: &ClusterStatus, ids: &[u64]) -> bool {
    let nodes = || status.nodes.iter().filter(|node| ids.contains(&node.id));
    let is_even = |shares: Vec<u64>, total: u64| {
        shares.iter().sum::<u64>() == total
            && shares.iter().all(|share| share.abs_diff(total / ids.len() as u64) <= 2)
    };
    status.healthy
        && status.moves.is_empty()
        && is_even(nodes().map(|node| node.replicas).collect(), 3 * status.ranges)
        && is_even(nodes().map(|node| node.leaders).collect(), status.ranges)
}
