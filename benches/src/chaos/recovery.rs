//! What must come true, unaided, once the faults have ended.

use anyhow::{Result, ensure};
use futures::future::try_join_all;

use super::REPLICAS;
use super::lanes::{self, SLOTS};
use super::run::Run;

/// Every range of every raw lane takes a write.
pub async fn await_service(run: &Run<'_>) -> Result<()> {
    let keys = lanes::RAW.iter().flat_map(|lane| (0..SLOTS).map(|slot| lane.key(slot, "probe")));
    let write = async |key: bytes::Bytes| {
        let put = async || Ok(run.any_client().put(key.clone(), "probe").await?);
        run.until("every range takes a write", put).await
    };
    try_join_all(keys.map(write)).await.map(drop)
}

/// Every node sees every range led, with its voters up and no change of members left half done.
pub async fn await_repair(run: &Run<'_>) -> Result<()> {
    for node in &run.cluster.nodes {
        let admin = node.admin()?;
        let is_whole = async || {
            let status = admin.status().await?;
            ensure!(status.healthy, "{}", status.remarks.join(" "));
            let absent = status.nodes.iter().find(|node| node.state != "up");
            ensure!(absent.is_none(), "a node is not up: {absent:?}");
            for range in admin.ranges().await? {
                let (id, voters, learners) = (range.id, range.voters, range.learners);
                let is_settled = voters.len() == REPLICAS as usize && learners.is_empty();
                ensure!(is_settled, "range {id} has voters {voters:?} and learners {learners:?}");
            }
            Ok(())
        };
        run.until(&format!("node {} finds the cluster repaired", node.id), is_whole).await?;
    }
    run.report().seconds_to_repair = run.since_faults_ended().map(|time| time.as_secs_f64());
    Ok(())
}
