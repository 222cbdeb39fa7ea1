//! The integration tests that ship in the `tikv-client` crate.

use tokio::process::Command;

use crate::{cluster_split_at, installed, run};

/// Their keys are mostly four-byte numbers, either below 1,000 or anywhere.
fn bounds() -> impl Iterator<Item = Vec<u8>> {
    let numbers = (1..=20).map(|step| step * 50).chain((1..=20).map(|step| step * (u32::MAX / 21)));
    numbers.map(|number: u32| [*b"x\0\0\0", number.to_be_bytes()].concat())
}

#[tokio::test]
async fn the_crates_own_tests_pass() {
    let (programs, cluster) = (installed("rust"), cluster_split_at(bounds()).await);
    for (program, tests) in [("integration_tests", 27), ("failpoint_tests", 6)] {
        let mut command = Command::new(programs.join(program));
        command
            .arg("--test-threads=1")
            .env("PD_ADDRS", cluster.endpoints().join(","))
            .env("MULTI_REGION", "1");
        let printed = run(&mut command).await;
        assert!(printed.contains(&format!("ok. {tests} passed; 0 failed; 0 ignored")), "{printed}");
    }
}
