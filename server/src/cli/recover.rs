//! `flotilla recover`.

use std::io::{self, IsTerminal};

use anyhow::{Result, ensure};
use clap::Args;
use flotilla_client::NodeId;
use flotilla_proto::admin::LostKeys;
use serde_json::{Value, json};

use super::keys::KeyForm;
use super::options::Common;
use super::output::{self, columns};
use super::progress::Indicator;

const WARNING: &str = "\
A copy lacks whatever had not reached its node, acknowledged writes included, and may hold writes that
were never acknowledged. Transactions that touched these keys may be left half done.
If you can still start a lost node on its folder, do that instead. Afterwards it is refused for good.";

#[derive(Args)]
pub struct Recover {
    /// The nodes whose folders are gone for good; every other node must be up
    #[arg(value_name = "LOST_NODE", value_delimiter = ',')]
    lost: Vec<u64>,
    /// Go ahead without asking
    #[arg(long, conflicts_with = "dry_run")]
    yes: bool,
    /// Only say what would be lost
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    form: KeyForm,
}

impl Recover {
    pub async fn run(self, common: &Common) -> Result<()> {
        let (admin, lost) = (common.admin()?, self.lost.iter().copied().map(NodeId).collect::<Vec<_>>());
        let indicator = Indicator::new("asking the survivors what they hold");
        let plan = admin.plan_recovery(&lost).await?;
        drop(indicator);
        let losses: Vec<_> = plan.losses.iter().map(loss_json).collect();
        let result = |recovered: bool| json!({"losses": losses, "recovered": recovered});
        if plan.losses.is_empty() {
            let text = "Every range has a majority, so nothing is lost. `flotilla node decommission` retires a node.";
            return common.print(&result(false), text);
        }
        let table =
            columns(["TABLE", "START", "END", "WHAT IS LEFT"], plan.losses.iter().map(|loss| self.row(loss)));
        let text = format!("These keys have lost their majority:\n\n{table}\n\n{WARNING}\n");
        if self.yes && !common.json {
            output::line(text)?;
        } else if !self.yes {
            common.print(&result(false), &text)?;
            if self.dry_run {
                return Ok(());
            }
            ensure!(
                !common.json && is_confirmed().await?,
                "nothing has been changed; to go ahead, add --yes"
            );
        }
        let indicator = Indicator::new("founding the ranges anew");
        admin.recover(&lost, &plan).await?;
        drop(indicator);
        common.print(
            &result(true),
            "All keys are served again. Add nodes until `flotilla status` says that the cluster is healthy.",
        )
    }

    fn row(&self, loss: &LostKeys) -> [String; 4] {
        let left = match loss.source_node {
            0 => "NOTHING: the keys will be empty".into(),
            node => format!("the copy of range {} on node {node}", loss.source_range),
        };
        let [start, end] = self.form.show_bounds(&loss.start, &loss.end);
        [loss.table().to_string(), start, end, left]
    }
}

async fn is_confirmed() -> Result<bool> {
    if !io::stdin().is_terminal() {
        return Ok(false);
    }
    output::write("Type \"recover\" to go ahead: ")?;
    let answer = tokio::task::spawn_blocking(|| io::stdin().lines().next().transpose()).await??;
    Ok(answer.is_some_and(|answer| answer.trim().eq_ignore_ascii_case("recover")))
}

fn loss_json(loss: &LostKeys) -> Value {
    let source =
        (loss.source_node != 0).then(|| json!({"node": loss.source_node, "range": loss.source_range}));
    json!({"table": loss.table().name(), "start": hex::encode(&loss.start), "end": hex::encode(&loss.end), "source": source})
}
