//! `flotilla dev`: a cluster of real processes on this machine.

mod certificates;
mod children;
mod form;
mod plan;
mod welcome;

use std::path::PathBuf;
use std::pin::pin;

use anyhow::{Result, bail};
use clap::{Args, value_parser};

use super::options::Common;
use super::output;
use super::shutdown::Shutdown;
use certificates::Certificates;
use children::{Children, Exits, STOP_GRACE};
use plan::Plan;

#[derive(Args)]
pub struct Dev {
    /// How many nodes to run; those that the folder already holds always start
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u16).range(1..))]
    nodes: u16,
    /// Where the nodes keep their data and logs
    #[arg(long, default_value = "flotilla-dev")]
    dir: PathBuf,
    /// The first node's main port; each node takes two ports from here up
    #[arg(long, default_value_t = 2379, value_parser = value_parser!(u16).range(1..))]
    port: u16,
    /// Use mutual TLS, with certificates that are made in DIR/certs; or give a node's own with --tls-cert
    #[arg(long)]
    tls: bool,
    #[command(flatten)]
    shutdown: Shutdown,
}

impl Dev {
    pub async fn run(self, common: &Common) -> Result<()> {
        let shutdown = pin!(self.shutdown.requested(2 * STOP_GRACE)?);
        let mut plan = Plan::prepare(&self.dir, self.nodes, self.port)?;
        plan.certificates = if self.tls {
            Some(Certificates::provide(&plan.dir.join("certs"))?)
        } else {
            common.tls.files()?.map(Certificates::of_node).transpose()?
        };
        let (mut children, mut exits) = Children::new();
        let result = tokio::select! {
            biased;
            () = shutdown => Ok(()),
            failed = supervise(&plan, &mut children, &mut exits, common) => failed,
        };
        children.stop().await;
        result
    }
}

/// Returns only on failure. Once the cluster is up, killing one of its nodes is a fair experiment.
async fn supervise(plan: &Plan, children: &mut Children, exits: &mut Exits, common: &Common) -> Result<()> {
    let members = tokio::select! {
        biased;
        Some(exit) = exits.recv() => bail!("the cluster did not start: {exit}"),
        members = form::bring_up(plan, children) => members?,
    };
    welcome::print(plan, &members, common)?;
    for _ in &members {
        let Some(exit) = exits.recv().await else { break };
        let restart = welcome::shell_line(plan, plan.start_arguments(&exit.node));
        output::warn(&format!("{exit}\nTo bring it back:\n  {restart}"));
    }
    bail!("every node has stopped")
}
