//! `flotilla init`: founds a cluster.

use std::time::Duration;

use anyhow::Result;
use clap::{Args, value_parser};
use flotilla_client::{Admin, Error};
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::options::Common;
use super::output::count;
use super::progress::Indicator;

const LISTEN_PATIENCE: Duration = Duration::from_secs(10);
const POLL_EVERY: Duration = Duration::from_millis(100);

#[derive(Args)]
pub struct Init {
    /// Voters for each range; the command waits until this many nodes have joined
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..))]
    replicas: u32,
    /// Found it although some --join addresses do not answer; if one of them is in a cluster, this makes a second
    #[arg(long)]
    force: bool,
}

impl Init {
    pub async fn run(self, common: &Common) -> Result<()> {
        let (admin, indicator) = (common.admin()?, Indicator::new("waiting for a node to listen"));
        await_listener(&admin).await?;
        indicator.step("founding the cluster");
        let show = |progress| indicator.update(progress);
        if self.force {
            admin.init(self.replicas, show).await?;
        } else {
            admin.init_if_all_answer(self.replicas, show).await?;
        }
        drop(indicator);
        let text =
            format!("The cluster is ready, with {} of each range.", count(self.replicas.into(), "replica"));
        common.print(&json!({"replicas": self.replicas}), &text)
    }
}

/// Scripts run `init` straight after they put `start` in the background.
async fn await_listener(admin: &Admin) -> Result<(), Error> {
    let deadline = Instant::now() + LISTEN_PATIENCE;
    loop {
        match admin.identify().await {
            Err(Error::Unreachable { .. }) if Instant::now() < deadline => sleep(POLL_EVERY).await,
            answer => return answer.map(drop),
        }
    }
}
