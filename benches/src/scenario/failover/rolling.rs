//! Whether a restart of every node in turn, by SIGTERM, fails a request.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::{Failover, KEYS_EACH};
use crate::cluster::Cluster;
use crate::scenario::findings::{Case, Unit};
use crate::scenario::ledger::Ledger;
use crate::scenario::{fill, steady_load};

/// Long enough for requests to be flowing to the node that stops next.
const LEAD_IN: Duration = Duration::from_secs(1);

pub async fn measure(flags: &Failover, cluster: &Cluster, case: &mut Case) -> Result<()> {
    case.note(format!(
        "{} puts and gets a second over all ranges, by a client with the default options. Each node is \
         stopped a second after the cluster is healthy again.",
        flags.request_rate
    ));
    for _ in 0..flags.common.runs {
        cluster.until_settled(flags.settling.settle).await?;
        let client = &cluster.client().await?;
        let ledger = &Ledger::new(client.clone(), flags.ranges * KEYS_EACH);
        let request = || async move {
            if fastrand::bool() {
                return ledger.write().await;
            }
            let found = client.get(fill::key(fastrand::u64(..flags.ranges) * KEYS_EACH)).await?;
            ensure!(found.is_some(), "a key that was written is missing");
            Ok(())
        };
        let (slowest_stop, report) =
            steady_load::during(flags.request_rate, request, restart_each(cluster)).await?;
        case.record("slowest_stop", Unit::Seconds, slowest_stop.as_secs_f64());
        case.record_requests("load", &report);
        case.record(
            "writes.lost",
            Unit::Count,
            ledger.count_lost(&cluster.patient_client().await?).await? as f64,
        );
    }
    case.judge_never("load.failed");
    case.judge_never("writes.lost");
    Ok(())
}

/// Returns the longest time from a SIGTERM to the exit.
async fn restart_each(cluster: &Cluster) -> Result<Duration> {
    let mut slowest_stop = Duration::ZERO;
    for node in &cluster.nodes {
        tokio::time::sleep(LEAD_IN).await;
        let started = Instant::now();
        cluster.watch("a node has stopped", node.terminate()).await?;
        slowest_stop = slowest_stop.max(started.elapsed());
        node.spawn()?;
        cluster.until_healthy().await?;
    }
    Ok(slowest_stop)
}
