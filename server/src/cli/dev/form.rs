//! Starts a local cluster's nodes, and founds the cluster if that has not happened yet.
//!
//! Nodes that have run before start together, since they need each other for a majority. New ones
//! start one by one, each after the last has joined, so that they get their ids in order.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use flotilla_client::{Admin, Error, Options, Tls};
use flotilla_proto::admin::{ClusterStatus, Identity};
use tokio::time::{sleep, timeout};

use super::children::Children;
use super::plan::{NodePlan, Plan};
use crate::cli::progress::Indicator;

const REPLICAS: usize = 3;
const POLL_EVERY: Duration = Duration::from_millis(50);
/// For each step. Ample for replaying a full log on a slow disk.
const PATIENCE: Duration = Duration::from_secs(120);

pub struct Member {
    pub identity: Identity,
    pub pid: u32,
}

struct Started<'a> {
    plan: &'a NodePlan,
    admin: Admin,
    pid: u32,
}

/// Returns the nodes in the order of their ports, once every range is available.
pub async fn bring_up(plan: &Plan, children: &mut Children) -> Result<Vec<Member>> {
    let indicator = Indicator::new("starting the nodes");
    let tls = plan.certificates.as_ref().map(|it| Tls::load(it.admin.clone())).transpose()?;
    let options = Options::default().tls(tls);
    let mut start = |node| -> Result<Started> {
        let pid = children.start(plan, node)?;
        Ok(Started {
            plan: node,
            admin: Admin::with_options(&[node.address.to_string()], options.clone())?,
            pid,
        })
    };
    let (mut first, mut later): (Vec<_>, Vec<_>) = plan.nodes.iter().partition(|node| node.dir.exists());
    if first.is_empty() {
        first.push(later.remove(0));
    }
    let mut nodes = first.into_iter().map(&mut start).collect::<Result<Vec<_>>>()?;
    let founder = founder(&nodes).await?.admin.clone();

    let join_all = async {
        for node in &nodes {
            node.joined().await?;
        }
        for node in later {
            indicator.step(&format!("starting node {}", node.number));
            let node = start(node)?;
            node.joined().await?;
            nodes.push(node);
        }
        indicator.step("waiting for every range to be available");
        Ok(())
    };
    tokio::try_join!(found(&founder, plan.nodes.len().min(REPLICAS) as u32), join_all)?;

    nodes.sort_by_key(|node| node.plan.number);
    let mut members = Vec::new();
    for node in &nodes {
        members.push(Member { identity: node.joined().await?, pid: node.pid });
    }
    for node in &nodes {
        node.poll("see every range available", Admin::status, |status| is_ready(status, &members)).await?;
    }
    Ok(members)
}

/// A node of the existing cluster if there is one, so that a wiped node never founds a second.
async fn founder<'a>(nodes: &'a [Started<'a>]) -> Result<&'a Started<'a>> {
    for node in nodes {
        if node.poll("answer", Admin::identify, |_| true).await?.cluster_id != 0 {
            return Ok(node);
        }
    }
    Ok(&nodes[0])
}

/// Called on every run, because it also finishes a founding that was interrupted.
async fn found(founder: &Admin, replicas: u32) -> Result<()> {
    match founder.init(replicas, |_| {}).await {
        Err(Error::AlreadyInitialised) => Ok(()),
        founded => founded.context("cannot found the cluster"),
    }
}

fn is_ready(status: &ClusterStatus, members: &[Member]) -> bool {
    // Clients are sent to the listed address, which lags after a change of ports.
    let is_up = |Member { identity, .. }: &Member| {
        let listed = status.nodes.iter().find(|node| node.id == identity.node_id);
        listed.is_some_and(|node| node.state == "up" && node.address == identity.address)
    };
    status.ranges > 0 && status.unavailable == 0 && members.iter().all(is_up)
}

impl Started<'_> {
    async fn joined(&self) -> Result<Identity> {
        self.poll("join the cluster", Admin::identify, |identity| identity.node_id != 0).await
    }

    async fn poll<T>(
        &self,
        goal: &str,
        ask: impl AsyncFn(&Admin) -> Result<T, Error>,
        is_done: impl Fn(&T) -> bool,
    ) -> Result<T> {
        let polling = async {
            loop {
                match ask(&self.admin).await {
                    Ok(answer) if is_done(&answer) => return answer,
                    _ => sleep(POLL_EVERY).await,
                }
            }
        };
        let (number, log) = (self.plan.number, self.plan.log.display());
        let gave_up = |_| anyhow!("node {number} did not {goal} within {PATIENCE:?}; its log is {log}");
        timeout(PATIENCE, polling).await.map_err(gave_up)
    }
}
