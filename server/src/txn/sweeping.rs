//! Compacts the replicas that a rising safe point has left with much garbage.
//!
//! Compaction drops garbage wherever it passes, but it passes only where there are writes.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use flotilla_engine::{Data, Garbage};
use flotilla_proto::{Descriptor, RangeId, Table};
use tokio::time::{Instant, sleep};

use crate::kv::Failure;
use crate::node::Node;

const ROUND_INTERVAL: Duration = Duration::from_secs(3);
/// A replica is compacted once one part in this many is garbage.
const WORTHWHILE_DIVISOR: u64 = 4;
const WORTHWHILE_BYTES: u64 = 1 << 20;
/// The rest after weighing a replica, as a multiple of the time that it took.
const WEIGHING_REST: u32 = 19;

/// What a replica held when it was last weighed.
#[derive(Clone, Copy)]
struct Weighing {
    safe_point: u64,
    applied_index: u64,
    garbage: Garbage,
}

fn is_worthwhile(bytes: u64, all_bytes: u64) -> bool {
    bytes >= WORTHWHILE_BYTES.max(all_bytes / WORTHWHILE_DIVISOR)
}

impl Weighing {
    /// Whether a higher safe point could make a replica that has had no writes worth compacting.
    fn may_be_due_at(&self, safe_point: u64) -> bool {
        let Garbage { all_bytes, bytes, later_bytes, later_from } = self.garbage;
        later_from < safe_point && is_worthwhile(bytes + later_bytes, all_bytes)
    }
}

pub(super) async fn keep_sweeping(node: Arc<Node>) {
    let mut weighings = HashMap::<RangeId, Weighing>::new();
    loop {
        // Taken before the pause, in which followers apply what was written below it.
        let safe_point = node.engine.data.safe_point();
        sleep(ROUND_INTERVAL).await;
        if safe_point == 0 {
            continue;
        }
        let (earlier, table) = (std::mem::take(&mut weighings), Table::Txn.whole());
        let ranges: Vec<_> =
            node.cluster.directory().overlapping(&table).map(|entry| entry.descriptor.id).collect();
        for range in ranges {
            let Ok(standing) = node.standing(range) else { continue };
            match node.sweep(standing.descriptor, safe_point, earlier.get(&range).copied()).await {
                Ok(weighing) => drop(weighings.insert(range, weighing)),
                Err(failure) => tracing::warn!(range = range.0, "cannot look for garbage: {failure}"),
            }
        }
    }
}

impl Node {
    async fn sweep(
        &self,
        range: Arc<Descriptor>,
        safe_point: u64,
        last: Option<Weighing>,
    ) -> Result<Weighing, Failure> {
        if let Some(last) = last.filter(|last| last.safe_point == safe_point) {
            return Ok(last);
        }
        let applied_index = self.applied_index(range.id).await?;
        if let Some(last) =
            last.filter(|last| last.applied_index == applied_index && !last.may_be_due_at(safe_point))
        {
            return Ok(Weighing { safe_point, ..last });
        }
        let span = range.span.clone();
        let (garbage, mut rest) = self.timed(move |data| data.weigh_garbage(&span, safe_point)).await?;
        let mut garbage = garbage?;
        rest *= WEIGHING_REST;
        if is_worthwhile(garbage.bytes, garbage.all_bytes) {
            rest += self.timed(move |data| data.compact(&range.span)).await?.1;
            garbage.all_bytes -= std::mem::take(&mut garbage.bytes);
            self.transactions.sweeps.inc();
        }
        sleep(rest).await;
        Ok(Weighing { safe_point, applied_index, garbage })
    }

    async fn timed<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Data) -> T + Send + 'static,
    ) -> Result<(T, Duration), Failure> {
        let engine = self.engine.clone();
        let timed = move || {
            let started = Instant::now();
            (work(&engine.data), started.elapsed())
        };
        tokio::task::spawn_blocking(timed).await.map_err(|_| Failure::Stopping)
    }
}
