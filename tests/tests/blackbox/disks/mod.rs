//! Disks that fill up, fail, are damaged or are lost.

mod check;
mod damage;
mod full;
mod recovery;

use bytes::Bytes;
use flotilla_tests::{Cluster, require, wait_for};

fn keys(prefix: &str, count: usize) -> Vec<Bytes> {
    (0..count).map(|number| format!("{prefix}{number:05}").into()).collect()
}

async fn wait_for_remark(cluster: &Cluster, words: &str) {
    let admin = cluster.admin();
    wait_for(&format!("status says {words:?}"), async || {
        require(admin.status().await?, |status| !status.healthy && status.remarks.concat().contains(words))
    })
    .await;
}
