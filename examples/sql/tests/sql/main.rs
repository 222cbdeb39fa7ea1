//! The example on three real nodes. They are started from the `flotilla` binary in this target folder.

mod gluesql_suite;

use std::env;
use std::io::Write;
use std::process::{Command, Stdio};

use flotilla_sql::Storage;
use flotilla_tests::{Cluster, require, wait_for};
use gluesql_core::prelude::{Glue, Payload};
use tokio::runtime::Runtime;

/// The storage blocks, so only the cluster is driven inside the runtime.
fn start() -> (Runtime, Cluster) {
    let runtime = Runtime::new().unwrap();
    let cluster = runtime.block_on(Cluster::start(3));
    (runtime, cluster)
}

fn connect(endpoints: &[String], database: &str) -> Glue<Storage> {
    Glue::new(Storage::connect(endpoints, database).unwrap())
}

#[track_caller]
fn select(glue: &mut Glue<Storage>, query: &str) -> Vec<String> {
    let Some(Payload::Select { rows, .. }) = glue.execute(query).unwrap().pop() else { panic!("no rows") };
    rows.into_iter().flatten().map(String::from).collect()
}

/// GlueSQL's tests have no place for a cluster that they share, so they run in a process below this one.
#[test]
fn gluesqls_own_tests_pass() {
    let (_runtime, cluster) = start();
    let output = Command::new(env::current_exe().unwrap())
        .args(["--ignored", "gluesql_suite"])
        .env("FLOTILLA_ENDPOINT", cluster.endpoints().join(","))
        .output()
        .unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    println!("{report}");
    assert!(output.status.success());
    for suite in ["store", "transaction", "alter_table", "transaction_alter_table"] {
        assert!(report.contains(&format!("gluesql_suite::{suite}::")), "no {suite} test ran");
    }
}

#[test]
fn rows_survive_the_loss_of_the_node_that_leads_every_range() {
    let (runtime, mut cluster) = start();
    runtime.block_on(async {
        for range in cluster.admin().ranges().await.unwrap() {
            cluster.transfer_leader(range.id, 1).await;
        }
    });
    let mut glue = connect(&cluster.endpoints(), "shop");
    glue.execute("CREATE TABLE item (id INTEGER PRIMARY KEY, price INTEGER)").unwrap();
    glue.execute("INSERT INTO item SELECT N, 2 * N FROM SERIES(600)").unwrap();
    glue.execute("BEGIN; DELETE FROM item WHERE id > 512").unwrap();

    runtime.block_on(async {
        cluster.node_mut(1).process().kill().await;
        let admin = cluster.node(2).admin();
        wait_for("the others lead", async || {
            let ranges = admin.ranges().await?;
            require(ranges, |ranges| ranges.iter().all(|range| range.leader > 1))
        })
        .await;
    });
    let totals = "SELECT COUNT(*), SUM(price) FROM item";
    let mut newcomer = connect(&cluster.endpoints(), "shop");
    assert_eq!(select(&mut newcomer, totals), ["600", "360600"]);
    glue.execute("COMMIT").unwrap();
    assert_eq!(select(&mut newcomer, totals), ["512", "262656"]);
}

#[test]
fn sessions_see_snapshots_and_the_first_to_commit_wins() {
    let (_runtime, cluster) = start();
    let [mut first, mut second, mut stranger] =
        ["bank", "bank", "ban"].map(|database| connect(&cluster.endpoints(), database));
    first.execute("CREATE TABLE account (id INTEGER PRIMARY KEY, balance INTEGER)").unwrap();
    first.execute("CREATE TABLE log (entry TEXT); INSERT INTO account VALUES (1, 100)").unwrap();
    assert!(stranger.execute("SELECT * FROM account").is_err());

    second.execute("BEGIN; INSERT INTO log VALUES ('lost')").unwrap();
    first.execute("UPDATE account SET balance = balance - 30").unwrap();
    assert_eq!(select(&mut second, "SELECT balance FROM account"), ["100"]);
    let refusal = second.execute("UPDATE account SET balance = balance - 80; COMMIT").unwrap_err();
    assert!(refusal.to_string().contains("try again"), "{refusal}");
    assert_eq!(select(&mut second, "SELECT balance FROM account"), ["70"]);

    // Rows without a primary key never conflict.
    first.execute("BEGIN; INSERT INTO log VALUES ('one')").unwrap();
    second.execute("INSERT INTO log VALUES ('two')").unwrap();
    assert_eq!(select(&mut first, "COMMIT; SELECT * FROM log"), ["one", "two"]);
}

#[test]
fn the_prompt_runs_a_script_until_a_statement_fails() {
    let (_runtime, cluster) = start();
    let mut prompt = Command::new(env!("CARGO_BIN_EXE_flotilla-sql"))
        .env("FLOTILLA_ENDPOINT", cluster.endpoints().join(","))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let script = "CREATE TABLE ship (id INTEGER, name TEXT);\nINSERT INTO ship\nVALUES (1, 'Nina');\n\
                  SELECT * FROM ship;\nSELECT * FROM boat;\nDROP TABLE ship;\n";
    prompt.stdin.take().unwrap().write_all(script.as_bytes()).unwrap();
    let output = prompt.wait_with_output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), "ok\nok, rows: 1\nid | name\n1 | Nina\n");
    assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains("boat"));
}
