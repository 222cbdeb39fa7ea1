//! The longest that any range takes no write after a node is killed.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::Result;
use flotilla_client::Client;
use futures::future::join_all;
use tokio::time::sleep;

use super::{Failover, KEYS_EACH};
use crate::cluster::{Cluster, Node};
use crate::scenario::fill;
use crate::scenario::findings::{Case, Target, Unit};

const MOST_BUSY_RANGES: u64 = 24;
const WRITE_PAUSE: Duration = Duration::from_millis(20);
/// Long enough for the busy ranges to be awake and in their stride.
const LEAD_IN: Duration = Duration::from_millis(500);

struct Probes {
    client: Client,
    failed: Cell<u64>,
    /// Every range that slept has taken a write since the kill.
    sleepers_done: Cell<bool>,
}

pub async fn measure(flags: &Failover, cluster: &Cluster, case: &mut Case) -> Result<()> {
    let busy_every = flags.ranges.div_ceil(MOST_BUSY_RANGES).max(2);
    let (busy, asleep): (Vec<_>, Vec<_>) = (0..flags.ranges).partition(|range| range % busy_every == 0);
    case.note(format!(
        "{} busy ranges are written throughout, and their stall is the longest gap between acknowledgements. \
         The other {} sleep, are each written at the kill, and their stall is from the kill to the \
         acknowledgement. A failed write is repeated. The nodes are killed in turn.",
        busy.len(),
        asleep.len()
    ));
    for victim in cluster.nodes.iter().cycle().take(flags.common.runs as usize) {
        let (status, _) = cluster.until_settled(flags.settling.settle).await?;
        let led = status.nodes.iter().find(|node| node.id == victim.id.0).map_or(0, |node| node.leaders);
        // The client has routes to the old leaders, as a running application would.
        let client = cluster.client().await?;
        fill::one_by_one(&client, (0..flags.ranges).map(|range| range * KEYS_EACH)).await?;
        cluster.until_asleep().await?;

        let probes = Probes { client, failed: Cell::new(0), sleepers_done: Cell::new(false) };
        let busy_stalls = async { Ok(join_all(busy.iter().map(|range| probes.keep_writing(*range))).await) };
        let both = async { tokio::try_join!(busy_stalls, probes.kill_and_wake(victim, &asleep)) };
        let (busy_stalls, asleep_stalls) = cluster.watch("every range takes a write", both).await?;
        let [busy_stall, asleep_stall] = [busy_stalls, asleep_stalls]
            .map(|stalls| stalls.into_iter().max().unwrap_or_default().as_secs_f64());

        case.record("ranges_led_by_victim", Unit::Count, led as f64);
        case.record("busy.longest_stall", Unit::Seconds, busy_stall);
        case.record("asleep.longest_stall", Unit::Seconds, asleep_stall);
        case.record("longest_stall", Unit::Seconds, busy_stall.max(asleep_stall));
        case.record("failed_writes", Unit::Count, probes.failed.get() as f64);
        victim.spawn()?;
        cluster.until_healthy().await?;
    }
    case.judge_highest("longest_stall", Target::Under(2.5));
    Ok(())
}

impl Probes {
    async fn write_until_acknowledged(&self, range: u64) -> Instant {
        while self.client.put(fill::key(range * KEYS_EACH), fill::small_value()).await.is_err() {
            self.failed.set(self.failed.get() + 1);
            sleep(WRITE_PAUSE).await;
        }
        Instant::now()
    }

    /// Returns the longest gap between acknowledgements. The last write begins after the kill.
    async fn keep_writing(&self, range: u64) -> Duration {
        let (mut last, mut longest) = (Instant::now(), Duration::ZERO);
        loop {
            let is_last = self.sleepers_done.get();
            let acknowledged = self.write_until_acknowledged(range).await;
            (longest, last) = (longest.max(acknowledged - last), acknowledged);
            if is_last {
                return longest;
            }
            sleep(WRITE_PAUSE).await;
        }
    }

    /// Returns how long after the kill each range took its write.
    async fn kill_and_wake(&self, victim: &Node, ranges: &[u64]) -> Result<Vec<Duration>> {
        sleep(LEAD_IN).await;
        let killed_at = Instant::now();
        victim.kill().await?;
        let acknowledged = join_all(ranges.iter().map(|range| self.write_until_acknowledged(*range))).await;
        self.sleepers_done.set(true);
        Ok(acknowledged.into_iter().map(|at| at - killed_at).collect())
    }
}
