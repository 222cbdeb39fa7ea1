//! The Python package `tikv-client`.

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
