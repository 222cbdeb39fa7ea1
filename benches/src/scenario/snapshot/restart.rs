//! Whether the time to restart depends on how much has ever been written.

use std::time::Instant;

use anyhow::Result;

use super::Snapshot;
use crate::cluster::Cluster;
use crate::dataset::KEY_BYTES;
use crate::scenario::fill;
use crate::scenario::findings::{Case, Target, Unit};

struct Store {
    name: &'static str,
    cluster: Cluster,
    written: u64,
}

pub async fn measure(flags: &Snapshot, case: &mut Case) -> Result<()> {
    // A restart straight after another would have less to recover, so each follows fresh writes.
    let fresh = flags.writes / 10;
    case.note(format!(
        "One node with the default log limits. A write is one put of a new {} byte pair. \
         SIGKILL comes straight after {fresh} of them; the time is from process start to a read of the last.",
        KEY_BYTES + fill::SMALL_VALUE_BYTES
    ));
    let mut stores = Vec::new();
    for (name, writes) in [("few", flags.writes), ("many", 10 * flags.writes)] {
        case.progress(format!("making {writes} writes"));
        let cluster = Cluster::start(&flags.common.site, 1).await?;
        cluster.hold_placement().await?;
        let mut store = Store { name, cluster, written: 0 };
        store.write(writes - fresh).await?;
        stores.push(store);
    }
    for index in flags.common.alternate([0, 1]) {
        stores[1 - index].cluster.until_quiet().await?;
        let store = &mut stores[index];
        store.write(fresh).await?;
        let node = &store.cluster.nodes[0];
        node.kill().await?;
        let started = Instant::now();
        node.spawn()?;
        store.cluster.until_readable(&fill::key(store.written - 1)).await?;
        case.record(format!("{}.restart", store.name), Unit::Seconds, started.elapsed().as_secs_f64());
        case.record(format!("{}.writes", store.name), Unit::Count, store.written as f64);
    }
    case.compare("many.restart", "few.restart", Some(Target::AtMost(2.0)));
    stores.into_iter().try_for_each(|store| store.cluster.close())
}

impl Store {
    async fn write(&mut self, count: u64) -> Result<()> {
        fill::one_by_one(&self.cluster.patient_client().await?, self.written..self.written + count).await?;
        self.written += count;
        Ok(())
    }
}
