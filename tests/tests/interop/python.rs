//! The Python packages `tikv-client` and `tikv-python`.

use flotilla_tests::Cluster;
use tokio::process::Command;

use crate::{cluster_split_at, installed, run};

#[tokio::test]
async fn optimistic_and_pessimistic_transactions_work() {
    let (package, cluster) = (installed("python"), cluster_split_at([b"h".to_vec(), b"p".to_vec()]).await);
    let mut command = Command::new("python3");
    command.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/interop/test_python_client.py"));
    command.env("PYTHONPATH", package).env("PD_ADDRS", cluster.endpoints().join(","));
    run(command.env("RAW_ADDR", cluster.node(1).raw_address().to_string())).await;
}

/// `tikv-client` has no way to take a certificate.
#[tokio::test]
async fn raw_calls_work_over_tls() {
    let (package, cluster) = (installed("tikv-python"), Cluster::with_tls(2).await);
    cluster.transfer_leader(cluster.split(&["m"]).await[0], 2).await;
    let mut command = Command::new("python3");
    command.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/interop/test_python_tls.py"));
    // gRPC would send even loopback traffic to a proxy.
    command.env("PYTHONPATH", package).env("no_grpc_proxy", "127.0.0.1").env("CERTS", &cluster.certs().dir);
    run(command.env("RAW_ADDR", cluster.node(1).raw_address().to_string())).await;
}
