//! The metrics, the alert rules and the dashboard, as Prometheus would see them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use flotilla_client::{NodeId, RangeId};
use flotilla_tests::{Cluster, finish, wait_until};
use serde_json::{Value, json};
use tempfile::NamedTempFile;
use tokio::process::Command;

fn in_checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

fn file_with(text: &str) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    file
}

/// Panics with what the tool objects to.
async fn promtool(arguments: [&str; 2], input: &Path) {
    let installed = Command::new(in_checkout("scripts/install-program"))
        .arg("promtool")
        .stderr(Stdio::inherit())
        .output();
    let path = String::from_utf8(installed.await.unwrap().stdout).unwrap();
    let line = if arguments[1] == "metrics" { r#""$0" "$1" "$2" <"$3""# } else { r#""$0" "$@""# };
    finish(
        Command::new("sh").args(["-c", line, path.trim()]).args(arguments).arg(input).stdout(Stdio::piped()),
    )
    .await
    .succeeded();
}

/// Every name of a metric in a text.
fn names_in(text: &str) -> Vec<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("flotilla_")).collect()
}

#[tokio::test]
async fn promtool_accepts_the_metrics_the_rules_and_the_queries_of_the_dashboard() {
    let cluster = Cluster::start(1).await;
    cluster.client().await.put("key", "value").await.unwrap();
    promtool(["check", "metrics"], file_with(&cluster.node(1).http_get("/metrics").await.1).path()).await;
    promtool(["check", "rules"], &in_checkout("monitoring/alerts.yml")).await;
    promtool(["test", "rules"], &in_checkout("monitoring/alerts_test.yml")).await;

    let dashboard = fs::read_to_string(in_checkout("monitoring/dashboard.json")).unwrap();
    let dashboard: Value = serde_json::from_str(&dashboard.replace("$__rate_interval", "1m")).unwrap();
    let targets =
        dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array());
    let as_rule = |(number, target): (usize, &Value)| json!({"record": format!("query_{number}"), "expr": target["expr"]});
    let rules: Vec<_> = targets.flatten().enumerate().map(as_rule).collect();
    assert!(!rules.is_empty());
    let rules = json!({"groups": [{"name": "dashboard", "rules": rules}]});
    promtool(["check", "rules"], file_with(&rules.to_string()).path()).await;
}

#[tokio::test]
async fn a_fresh_node_has_every_metric_that_is_used_and_the_manual_has_every_one_that_exists() {
    let cluster = Cluster::start(1).await;
    let page = cluster.node(1).http_get("/metrics").await.1;
    let (comments, samples): (Vec<_>, Vec<_>) = page.lines().partition(|line| line.starts_with('#'));
    let series: Vec<_> = samples.into_iter().flat_map(names_in).collect();
    for file in ["monitoring/alerts.yml", "monitoring/dashboard.json"] {
        let text = fs::read_to_string(in_checkout(file)).unwrap();
        let (known, unknown): (Vec<_>, Vec<_>) =
            names_in(&text).into_iter().partition(|name| series.contains(name));
        assert!(!known.is_empty() && unknown.is_empty(), "{file} uses {unknown:?}");
    }
    let pages = fs::read_dir(in_checkout("docs")).unwrap();
    let manual: String = pages.filter_map(|page| fs::read_to_string(page.unwrap().path()).ok()).collect();
    let mut undocumented: Vec<_> = comments.into_iter().flat_map(names_in).collect();
    undocumented.retain(|name| !names_in(&manual).contains(name));
    assert!(undocumented.is_empty(), "the manual lacks {undocumented:?}");
}

#[tokio::test]
async fn each_stage_of_a_write_and_of_a_snapshot_is_timed() {
    let cluster = Cluster::start(4).await;
    cluster.client().await.put("key", "value").await.unwrap();
    let range = cluster.range_of("key").await.id;
    let total = async |series: &str| {
        let mut total = 0;
        for node in cluster.nodes() {
            total += node.metric(series).await;
        }
        total
    };
    let of_write = ["admission", "gather", "log_sync", "commit", "apply"]
        .map(|stage| format!("flotilla_{stage}_seconds_count"));
    let of_snapshot = ["queued", "building", "sending", "installing"]
        .map(|stage| format!("flotilla_snapshot_stage_seconds_count{{stage=\"{stage}\"}}"));
    let others = ["flotilla_request_seconds_count{kind=\"write\"}", "flotilla_snapshot_received_bytes_total"]
        .map(String::from);
    let mut before = Vec::new();
    for series in of_write.iter().chain(&of_snapshot).chain(&others) {
        before.push((series, total(series).await));
    }
    cluster.client().await.put("key", "another").await.unwrap();
    cluster.admin().add_replica(RangeId(range), NodeId(4), |_| {}).await.unwrap();
    for (series, before) in before {
        wait_until(&format!("{series} rises"), async || total(series).await > before).await;
    }
}
