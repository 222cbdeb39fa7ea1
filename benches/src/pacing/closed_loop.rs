//! Clients that each start an operation when their last one has ended.

use std::sync::Arc;

use tokio::task::JoinSet;
use tokio::time::Instant;

use super::Stage;
use crate::target::Target;
use crate::workload::Supply;

pub async fn drive(stage: &Arc<Stage<impl Target>>, supply: impl Fn() -> Supply, clients: u32) {
    (0..clients).map(|_| client(stage.clone(), supply())).collect::<JoinSet<_>>().join_all().await;
}

/// One reading of the clock ends an operation and begins the next.
async fn client(stage: Arc<Stage<impl Target>>, mut supply: Supply) {
    let mut now = Instant::now();
    while now < stage.end {
        let succeeded;
        (now, succeeded) = stage.time(supply.next(&stage.performer.inserts), now).await;
        if !succeeded {
            // An operation that fails without waiting must not keep the thread.
            tokio::task::yield_now().await;
            now = Instant::now();
        }
    }
}
