//! `flotilla-bench`. The tests that need etcd install it with `scripts/install-program`.

use std::fs;

use flotilla_tests::{Cluster, Finished, PATIENCE, Sandbox, binary, run, wait_until};
use serde_json::{Value, json};
use tokio::process::Command;
use tokio::time::timeout;

const KEYS: usize = 500;
const BRIEFLY: &str = "--clients 4 --duration 1s";

/// Each workload, with the kinds of operation that it is sure to make and those that it may.
const WORKLOADS: [(&str, &str, &[&str]); 8] = [
    ("get", "read", &["read"]),
    ("put", "update", &["update"]),
    ("a", "read", &["read", "update"]),
    ("b", "read", &["read", "update"]),
    ("c", "read", &["read"]),
    ("d", "read", &["read", "insert"]),
    ("e", "scan", &["scan", "insert"]),
    ("f", "read_modify_write", &["read", "read_modify_write"]),
];

async fn bench(endpoints: &[String], line: &str) -> Finished {
    run("flotilla-bench", &format!("{line} --keys {KEYS} --json --endpoint {}", endpoints.join(","))).await
}

async fn loaded(nodes: u16) -> Cluster {
    let cluster = Cluster::start(nodes).await;
    bench(&cluster.endpoints(), "load --ranges 8").await.succeeded();
    cluster
}

fn count(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is not a count"))
}

#[track_caller]
fn assert_sound(report: &Value) {
    assert_eq!(report["errors"], 0, "{report}");
    assert!(report["ops_per_sec"].as_f64().unwrap() > 0.0, "{report}");
    let latencies = ["p50", "p99", "p999", "max"].map(|name| report["latency_ms"][name].as_f64().unwrap());
    assert!(latencies[0] > 0.0 && latencies.is_sorted(), "{report}");
    let by_second = report["timeline"].as_array().unwrap().iter().map(|second| count(&second["ops"]));
    assert_eq!(by_second.sum::<u64>(), report["ops"], "{report}");
}

async fn verify_every_workload(endpoints: &[String], flags: &str) {
    for (workload, sure, possible) in WORKLOADS {
        let report =
            bench(endpoints, &format!("run --workload {workload} --verify {BRIEFLY} {flags}")).await.json();
        assert_sound(&report);
        let kinds = report["operations"].as_object().unwrap();
        assert!(kinds.contains_key(sure) && kinds.keys().all(|kind| possible.contains(&&**kind)), "{report}");
        assert!(count(&report["verification"]["checked"]) > 0, "{report}");
    }
}

async fn install_etcd() -> String {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/install-program");
    let output = Command::new(script).arg("etcd").output().await.unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

#[tokio::test]
async fn the_bench_tool_loads_keys_and_reports_its_runs() {
    let cluster = Cluster::start(1).await;
    let client = cluster.client().await;
    let runs = ["get", "put"].map(|workload| format!("run --workload {workload} {BRIEFLY} --warm-up 100ms"));
    for command in ["load --verify", &runs[0], &runs[1]] {
        assert_sound(
            &bench(&cluster.endpoints(), &format!("{command} --key-size 20 --value-size 100")).await.json(),
        );
        let stored = client.scan("", "", 1000).await.unwrap();
        assert_eq!(stored.len(), KEYS, "after {command}");
        assert!(stored.iter().all(|(key, value)| (key.len(), value.len()) == (20, 100)), "after {command}");
    }
}

#[tokio::test]
async fn every_workload_reads_what_was_written() {
    let cluster = loaded(3).await;
    verify_every_workload(&cluster.endpoints(), "--threads 2").await;
    verify_every_workload(&cluster.endpoints(), "--unary").await;
}

#[tokio::test]
async fn every_workload_runs_on_etcd() {
    let (etcd, sandbox) = (install_etcd().await, Sandbox::claim());
    let [client, peer] = [0, 1].map(|index| format!("http://{}", sandbox.address(index)));
    let _etcd = Command::new(etcd)
        .args([
            "--listen-client-urls",
            &client,
            "--advertise-client-urls",
            &client,
            "--listen-peer-urls",
            &peer,
        ])
        .args(["--initial-advertise-peer-urls", &peer, "--initial-cluster", &format!("default={peer}")])
        .args(["--log-level", "error", "--data-dir"])
        .arg(sandbox.path("etcd"))
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    wait_until("etcd listens", async || tokio::net::TcpStream::connect(sandbox.address(0)).await.is_ok())
        .await;
    let endpoints = [client];
    let load = bench(&endpoints, "load --target etcd --clients 1 --verify").await.json();
    assert_eq!(load["verification"], json!({"checked": KEYS, "violations": 0}));
    verify_every_workload(&endpoints, "--target etcd").await;
    bench(&endpoints, "load --target etcd --ranges 2").await.failed_with("leave out --ranges");
}

#[tokio::test]
async fn unary_calls_follow_splits_and_new_leaders() {
    let cluster = loaded(3).await;
    let (endpoints, key) = (cluster.endpoints(), "key000000000100");
    let requests = async || {
        let mut sum = 0;
        for node in cluster.nodes() {
            sum += node.metric("flotilla_requests_total").await;
        }
        sum
    };
    let before = requests().await;
    let reshape = async {
        wait_until("the run has begun", async || requests().await > before).await;
        cluster.split(&[key]).await;
        let range = cluster.range_of(key).await;
        let other = range.voters.iter().find(|voter| **voter != range.leader).unwrap();
        cluster.transfer_leader(range.id, *other).await;
    };
    let line = "run --workload a --distribution uniform --unary --verify --clients 4 --duration 3s";
    let (finished, ()) = tokio::join!(bench(&endpoints, line), reshape);
    assert_sound(&finished.json());
}

#[tokio::test]
async fn an_open_loop_starts_or_counts_everything_that_is_due() {
    let cluster = loaded(1).await;
    for (flags, due, overflows) in
        [("--rate 200", 200, false), ("--rate 400000 --max-in-flight 8", 400_000, true)]
    {
        let report = bench(&cluster.endpoints(), &format!("run --workload a --verify --duration 1s {flags}"))
            .await
            .json();
        let [ops, late, errors, not_started] =
            ["ops", "ended_late", "errors", "not_started"].map(|name| count(&report[name]));
        assert_eq!((ops + late + errors, not_started, errors > 0), (due, errors, overflows), "{report}");
    }
}

#[tokio::test]
async fn a_wrong_value_fails_a_verified_run_and_shows_in_its_page() {
    let (cluster, sandbox) = (loaded(1).await, Sandbox::claim());
    let (client, page) = (cluster.client().await, sandbox.path("report.html"));
    // The most popular key of the latest distribution.
    let newest = "key000000000499";
    let line = format!("run --workload c --distribution latest --verify {BRIEFLY} --html {}", page.display());
    let of_another_key = client.get("key000000000007").await.unwrap();
    let faults = [
        (of_another_key, "holds the value of key000000000007"),
        (Some("junk".into()), "is corrupt"),
        (None, "is missing"),
    ];
    for (value, fault) in faults {
        match value {
            Some(value) => client.put(newest, value).await.unwrap(),
            None => client.delete(newest).await.unwrap(),
        }
        let message = format!("{newest} {fault}");
        let report = bench(&cluster.endpoints(), &line).await.failed_with(&message);
        assert!(count(&serde_json::from_str::<Value>(&report).unwrap()["verification"]["violations"]) > 0);
        let html = fs::read_to_string(&page).unwrap();
        assert!(html.contains(&message) && html.contains(&cluster.endpoints()[0]), "{html}");
        assert_eq!(html.matches("<svg").count(), 2);
        assert!(["<script", "src=", "href=", "url("].iter().all(|outside| !html.contains(outside)), "{html}");
    }
}

#[tokio::test]
async fn mistakes_are_explained_before_anything_is_measured() {
    let (cluster, sandbox) = (Cluster::start(1).await, Sandbox::claim());
    let nowhere = sandbox.path("no/such").display().to_string();
    let mistakes = [
        ("--verify --value-size 8", "raise --value-size"),
        ("--key-size 2", "raise --key-size"),
        ("--target etcd --unary", "leave out --unary"),
        ("--target etcd", "cannot reach etcd"),
        (&format!("--html {nowhere}"), "cannot write"),
    ];
    for (flags, remedy) in mistakes {
        bench(&cluster.endpoints(), &format!("run --workload put --duration 1h {flags}"))
            .await
            .failed_with(remedy);
    }
    run("flotilla-bench", &format!("compare --etcd {nowhere}")).await.failed_with("make bench");
}

#[tokio::test]
async fn the_comparison_judges_its_cases_and_draws_them() {
    let (etcd, sandbox) = (install_etcd().await, Sandbox::claim());
    let flags = "compare --json --runs 1 --keys 2000 --duration 2s --warm-up 0s --settle 200ms --ranges 20 \
                 --sustained-keys 2000 --sustained-duration 2s";
    let mut command = Command::new(binary("flotilla-bench"));
    command
        .kill_on_drop(true)
        .args(flags.split(' '))
        .args(["--etcd", &etcd, "--plot"])
        .arg(sandbox.path("plot.svg"));
    let output = timeout(6 * PATIENCE, command.output()).await.unwrap().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));

    let findings: Value = serde_json::from_slice(&output.stdout).unwrap();
    let results =
        findings["cases"].as_array().unwrap().iter().flat_map(|case| case["results"].as_array().unwrap());
    let ratios: Vec<_> = results.filter(|result| result["unit"] == "ratio").collect();
    assert!(ratios.iter().all(|ratio| ratio["value"].is_number()), "{findings}");
    let judged = ratios.iter().filter(|ratio| ratio["met"].is_boolean());
    let expected = [
        "flotilla.rate / etcd.rate",
        "flotilla.p99 / etcd.p99",
        "flotilla.rate / floor.rate",
        "flotilla.rate / etcd.rate",
        "flotilla.rate / etcd_spread.rate",
        "flotilla.put.p50 / etcd.put.p50",
        "flotilla.get.p50 / etcd.get.p50",
        "flotilla.put.rate / etcd.put.rate",
        "flotilla.get.rate / etcd.get.rate",
        "one_phase.rate / raw.rate",
        "two_phase.rate / raw.rate",
        "many.rate / few.rate",
        "overloaded.rate / peak",
        "lowest_second / median_second",
    ];
    assert_eq!(judged.map(|ratio| &ratio["name"]).take(expected.len()).collect::<Vec<_>>(), expected);
    let notes = findings["cases"][1]["notes"].to_string();
    assert!(notes.contains("has 3 members"), "{notes}");
    assert_eq!(notes.contains("flatter Flotilla"), notes.contains("etcd 3.4."), "{notes}");
    let plot = fs::read_to_string(sandbox.path("plot.svg")).unwrap();
    assert!(
        [">etcd<", ">Floor", "unary calls", "Sustained"].iter().all(|label| plot.contains(label)),
        "{plot}"
    );
}

#[tokio::test]
async fn a_short_chaos_run_meets_every_fault_and_passes() {
    // The seed fixes the faults, and they wait for the clients, so a slow machine only takes longer.
    let flags = "chaos --json --seed 1 --duration 10s --fault-every 1s --nodes 4 --rate 200";
    let mut command = Command::new(binary("flotilla-bench"));
    let output = timeout(10 * PATIENCE, command.args(flags.split(' ')).output()).await.unwrap().unwrap();
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{stdout}\n{stderr}");

    let report: Value = serde_json::from_str(&stdout).unwrap();
    assert_eq!(report["verdict"], "pass", "{report}");
    for fault in ["kill", "kill_all", "pause", "partition", "one_way"] {
        assert!(count(&report["faults"][fault]) > 0, "no {fault} in {report}");
    }
    for change in ["move", "split", "merge", "leader_transfer"] {
        assert!(count(&report["changes"][change]["done"]) > 0, "no {change} in {report}");
    }
    assert!(count(&report["connections_held"]) > 0 && count(&report["keys"]["linearizable"]) > 0, "{report}");
    let ledger_puts = report["operations"]["ledger_put"].as_object().unwrap().values().map(count);
    assert_eq!(ledger_puts.sum::<u64>(), report["ledger"]["read_back"], "{report}");
}
