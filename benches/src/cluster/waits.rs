//! Waiting for a cluster to reach a state. A wait ends early if a node crashes.

use std::pin::pin;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use flotilla_client::{ClusterStatus, RangeId};
use tokio::time::{sleep, timeout};

use super::{Cluster, Node};

const PATIENCE: Duration = Duration::from_secs(300);
const CRASH_CHECK: Duration = Duration::from_millis(250);
const SHORTEST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

const SETTLE_POLL: Duration = Duration::from_millis(200);

const AWAKE: &str = "flotilla_replicas_awake";
/// The system's own ranges need not sleep.
const MAY_STAY_AWAKE: f64 = 3.0;

const QUIET_WINDOW: Duration = Duration::from_millis(250);
const QUIET_CORES: f64 = 0.2;
const QUIET_PATIENCE: Duration = Duration::from_secs(30);

impl Cluster {
    /// Repeats `attempt` until it succeeds. Pauses are a fiftieth of the time so far, so a wait that
    /// is being timed comes out about that much too long at most.
    pub async fn until<T>(&self, goal: &str, mut attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
        let started = Instant::now();
        loop {
            let obstacle = match attempt().await {
                Ok(value) => return Ok(value),
                Err(obstacle) => obstacle,
            };
            self.ensure_no_crash()?;
            ensure!(started.elapsed() < PATIENCE, "gave up waiting until {goal}: {obstacle:#}");
            sleep((started.elapsed() / 50).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await;
        }
    }

    /// Bounds a call that has no limit of its own.
    pub async fn watch<T>(&self, goal: &str, work: impl Future<Output = Result<T>>) -> Result<T> {
        let (started, mut work) = (Instant::now(), pin!(work));
        loop {
            if let Ok(outcome) = timeout(CRASH_CHECK, &mut work).await {
                return outcome.with_context(|| format!("while waiting until {goal}"));
            }
            self.ensure_no_crash()?;
            ensure!(started.elapsed() < PATIENCE, "gave up waiting until {goal}");
        }
    }

    /// Every running node sees the others up, and every range led and fully replicated.
    pub async fn until_healthy(&self) -> Result<()> {
        for node in self.running() {
            let admin = node.admin()?;
            self.until("the cluster is healthy", async || self.ensure_healthy(&admin.status().await?))
                .await?;
        }
        Ok(())
    }

    fn ensure_healthy(&self, status: &ClusterStatus) -> Result<()> {
        for node in self.running() {
            let is_up = status.nodes.iter().any(|seen| seen.id == node.id.0 && seen.state == "up");
            ensure!(is_up, "node {} is not up", node.id);
        }
        ensure!(status.unavailable == 0, "{} ranges are unavailable", status.unavailable);
        ensure!(status.under_replicated == 0, "{} ranges are under-replicated", status.under_replicated);
        Ok(())
    }

    /// Waits until the cluster is healthy, no stopped node has a replica, and nothing has moved for
    /// `calm`. Returns the status, and when it was first seen.
    pub async fn until_settled(&self, calm: Duration) -> Result<(ClusterStatus, Instant)> {
        let (admin, mut calm_since) = (self.admin()?, None::<(ClusterStatus, Instant)>);
        let is_settled = async || {
            sleep(SETTLE_POLL).await;
            let earlier = calm_since.take();
            let status = admin.status().await?;
            self.ensure_healthy(&status)?;
            ensure!(status.moves.is_empty(), "{} moves are under way", status.moves.len());
            let stranded = status.nodes.iter().find(|node| node.state != "up" && node.replicas > 0);
            ensure!(stranded.is_none(), "a node that is not up has replicas: {stranded:?}");
            let unchanged =
                earlier.filter(|(seen, _)| (&seen.nodes, seen.ranges) == (&status.nodes, status.ranges));
            let settled = calm_since.insert(unchanged.unwrap_or((status, Instant::now())));
            ensure!(settled.1.elapsed() >= calm, "replicas or leaders keep moving");
            Ok(settled.clone())
        };
        self.until("placement has settled", is_settled).await
    }

    pub async fn until_asleep(&self) -> Result<()> {
        for node in self.running() {
            // A server without the gauge fails here, and not after a long wait.
            node.metrics().await?.sum(AWAKE)?;
            let is_asleep = async || {
                let awake = node.metrics().await?.sum(AWAKE)?;
                ensure!(awake <= MAY_STAY_AWAKE, "node {} has {awake} replicas awake", node.id);
                Ok(())
            };
            self.until("the idle ranges sleep", is_asleep).await?;
        }
        Ok(())
    }

    /// Lets background work end, so that one run does not pay for the one before.
    pub async fn until_quiet(&self) -> Result<()> {
        let started = Instant::now();
        while started.elapsed() < QUIET_PATIENCE {
            let before = self.cpu_seconds()?;
            sleep(QUIET_WINDOW).await;
            if self.cpu_seconds()? - before <= QUIET_CORES * QUIET_WINDOW.as_secs_f64() {
                return Ok(());
            }
        }
        eprintln!("the nodes are still busy after {} s; going on", QUIET_PATIENCE.as_secs());
        Ok(())
    }

    pub async fn until_readable(&self, key: &Bytes) -> Result<()> {
        let read = async || Ok(self.client().await?.get(key.clone()).await?);
        self.until("a read is served", read).await?.context("a key that was written is missing").map(drop)
    }

    /// Has `node` lead the range and serve a read, which it can do only when it has applied every write.
    pub async fn until_serving(&self, node: &Node, range: RangeId, key: &Bytes) -> Result<()> {
        let (admin, goal) = (self.admin()?, format!("node {} leads range {range}", node.id));
        self.until(&goal, async || Ok(admin.transfer_leader(range, node.id).await?)).await?;
        self.until_readable(key).await
    }
}
