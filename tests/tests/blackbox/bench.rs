//! `flotilla-bench`.

use flotilla_tests::{Cluster, run};

#[tokio::test]
async fn the_bench_tool_loads_keys_and_reports_its_runs() {
    let cluster = Cluster::start(1).await;
    let client = cluster.client().await;
    let common = format!("--keys 500 --value-size 100 --json --endpoint {}", cluster.endpoints()[0]);
    let runs = ["get", "put"].map(|workload| format!("run --workload {workload} --clients 4 --duration 1s"));
    for command in ["load", &runs[0], &runs[1]] {
        let report = run("flotilla-bench", &format!("{command} {common}")).await.json();
        assert_eq!(report["errors"], 0, "{report}");
        assert!(report["ops_per_sec"].as_f64().unwrap() > 0.0, "{report}");
        let latencies =
            ["p50", "p99", "p999", "max"].map(|name| report["latency_ms"][name].as_f64().unwrap());
        assert!(latencies[0] > 0.0 && latencies.is_sorted(), "{report}");

        let stored = client.scan("", "", 1000).await.unwrap();
        assert_eq!(stored.len(), 500, "after {command}");
        assert!(stored.iter().all(|(_, value)| value.len() == 100), "after {command}");
    }
}
