//! `flotilla check`.

use anyhow::{Result, ensure};
use clap::Args;
use flotilla_client::RangeId;
use flotilla_proto::admin::Finding;
use flotilla_proto::admin::finding::Kind;
use flotilla_server::HOW_TO_REBUILD;
use serde_json::{Value, json};

use super::escape;
use super::options::Common;
use super::output::count;
use super::progress::Indicator;

#[derive(Args)]
pub struct Check {
    /// Compare only this range, and read no files through
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
    range: Option<u64>,
    /// Rebuild each replica that differs from a majority
    #[arg(long)]
    repair: bool,
}

impl Check {
    pub async fn run(self, common: &Common) -> Result<()> {
        let indicator = Indicator::new("reading the nodes' files");
        let show = |done, total| indicator.step(&format!("compared {done} of {total} ranges"));
        let (ranges, findings) = common.admin()?.check(self.range.map(RangeId), self.repair, show).await?;
        drop(indicator);
        let open = findings.iter().filter(|found| !found.rebuilt).count() as u64;
        let mut lines: Vec<_> = findings.iter().map(|found| escape::bytes(text(found))).collect();
        let checked = count(ranges, "range");
        lines.push(if open == 0 {
            format!("Checked {checked}: all replicas agree.")
        } else {
            format!("Checked {checked}.")
        });
        let findings: Vec<_> = findings.iter().map(finding_json).collect();
        common.print(
            &json!({"ranges": ranges, "consistent": open == 0, "findings": findings}),
            &lines.join("\n"),
        )?;
        ensure!(open == 0, "the check found {}", count(open, "problem"));
        Ok(())
    }
}

fn text(found: &Finding) -> String {
    let Finding { range, node, detail, .. } = found;
    match found.kind() {
        Kind::Outvoted if found.rebuilt => {
            format!("Range {range}: node {node} was the odd one out, and has been rebuilt: {detail}.")
        }
        Kind::Outvoted => format!(
            "Range {range}: node {node} is the odd one out: {detail}. `flotilla check --repair` rebuilds it."
        ),
        Kind::Disputed => format!(
            "Range {range}: no majority agrees with node {node}: {detail}. If you distrust it, run `flotilla range remove-replica {range} {node}`."
        ),
        Kind::Damaged if *range == 0 => {
            format!("Node {node}: {detail}. To mend it, stop it, {HOW_TO_REBUILD}.")
        }
        Kind::Damaged => format!("Range {range}: node {node} cannot read it: {detail}."),
        Kind::Unchecked => match (range, node) {
            (0, 0) => format!("Not everything was checked: {detail}."),
            (0, _) => format!("Node {node}: its files were not read: {detail}."),
            (_, 0) => format!("Range {range} was not checked: {detail}."),
            _ => format!("Range {range}: node {node} was not checked: {detail}."),
        },
    }
}

fn finding_json(found: &Finding) -> Value {
    let id = |id: u64| (id != 0).then_some(id);
    let kind = found.kind().as_str_name().trim_start_matches("KIND_").to_lowercase();
    json!({"range": id(found.range), "node": id(found.node), "kind": kind, "detail": found.detail, "rebuilt": found.rebuilt})
}
