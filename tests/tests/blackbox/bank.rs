//! The bench tool's bank, which is also a test of transactions.

use flotilla_client::Table;
use flotilla_tests::{Cluster, Finished, PATIENCE, binary, run, wait_for};
use serde_json::Value;
use tikv_client::{CheckLevel, TransactionClient, TransactionOptions};
use tokio::process::Command;
use tokio::time::timeout;

const ACCOUNTS: u64 = 20;

async fn bank(cluster: &Cluster, flags: &str) -> Finished {
    let endpoints = cluster.endpoints().join(",");
    let line =
        format!("run --workload bank --keys {ACCOUNTS} --timeout 30s --json --endpoint {endpoints} {flags}");
    run("flotilla-bench", &line).await
}

#[tokio::test]
async fn transfers_of_every_style_keep_the_total() {
    let cluster = Cluster::start(3).await;
    cluster.admin().split(Table::Txn, vec!["bank/000010".into()]).await.unwrap();
    let report = bank(&cluster, "--clients 8 --duration 4s").await.json();
    assert_eq!(
        (&report["errors"], &report["verification"]["violations"]),
        (&0.into(), &0.into()),
        "{report}"
    );
    assert!(report["verification"]["checked"].as_u64() >= Some(2 * ACCOUNTS), "{report}");

    bank(&cluster, "--rate 5").await.failed_with("use --clients");
    bank(&cluster, "--target etcd").await.failed_with("leave out --target");
    let raw = format!("run --workload put --keys 9 --commit async --endpoint {}", cluster.endpoints()[0]);
    run("flotilla-bench", &raw).await.failed_with("--workload bank");
}

#[tokio::test]
async fn money_from_nowhere_fails_a_run() {
    let cluster = Cluster::start(1).await;
    let client = TransactionClient::new(cluster.endpoints()).await.unwrap();
    let forge = async || {
        let options = TransactionOptions::new_optimistic().drop_check(CheckLevel::None);
        let (mut transaction, key) = (client.begin_with_options(options).await?, "bank/000007".to_owned());
        anyhow::ensure!(transaction.key_exists(key.clone()).await?, "the account is not open yet");
        transaction.put(key, "1000000 0").await?;
        Ok(transaction.commit().await?)
    };
    let (finished, _) =
        tokio::join!(bank(&cluster, "--clients 1 --duration 5s"), wait_for("the forgery commits", forge));
    finished.failed_with("instead of 20000");
}

#[tokio::test]
async fn a_short_chaos_run_of_the_bank_passes() {
    let flags = "chaos --workload bank --json --seed 1 --duration 10s --fault-every 1s --nodes 4";
    let mut command = Command::new(binary("flotilla-bench"));
    let output = timeout(10 * PATIENCE, command.args(flags.split(' ')).output()).await.unwrap().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    assert!(output.status.success() && report["verdict"] == "pass", "{report}");
    assert!(report["audits"]["right"].as_u64() > Some(1), "{report}");
    assert!(report["changes"].as_object().unwrap().values().all(|change| change["done"] != 0), "{report}");
}
