//! Sees to it that deleted data gives its space back, even on a node that then goes idle.
//!
//! RocksDB compacts a file that has a range delete down to the last level, so those only have to get
//! out of the memtable. Single deletes are weighed for each range, by looking up a sample of the keys,
//! and the range is compacted once they come to a good part of it. Going by the share of deletes in a
//! file instead would rewrite a large range for the sake of a few.

use std::collections::{HashMap, HashSet};

use flotilla_proto::storage::mutation::Action;
use flotilla_proto::txn_keys::{self, Kind, Slot};
use flotilla_proto::{RangeId, Span};

use crate::{Data, DataOp, Result};

/// A range is compacted once one part in this many has been deleted.
const WORTHWHILE_DIVISOR: u64 = 4;
const WORTHWHILE_BYTES: u64 = 1 << 20;
/// After each look this many deletes are all weighed, since a few large values may be all that goes.
const ALL_WEIGHED: u64 = 64;
/// After those, one stands for this many, as a lookup may cost the writer a disk read.
const SAMPLING: u64 = 128;

#[derive(Default)]
pub(crate) struct Deletions {
    /// Before compression. Since the range was last compacted for them, or the node started.
    bytes: HashMap<RangeId, u64>,
    since_look: SinceLook,
}

#[derive(Default)]
struct SinceLook {
    deletes: u64,
    ranges: HashSet<RangeId>,
    has_range_deletes: bool,
}

impl SinceLook {
    /// How many deletes the next one stands for.
    fn next_weight(&mut self) -> u64 {
        self.deletes += 1;
        match self.deletes {
            ..=ALL_WEIGHED => 1,
            deletes => SAMPLING * u64::from(deletes.is_multiple_of(SAMPLING)),
        }
    }
}

/// Every commit deletes its locks, mostly before they have left the memtable.
fn is_lock(key: &[u8]) -> bool {
    matches!(txn_keys::parse(key), Some((_, Kind::Txn(_, Slot::Head))))
}

impl Data {
    /// Runs `write`, and books what it deletes. A range's state comes after its mutations, and after
    /// the dropping of a range that it absorbs.
    pub(crate) fn weighing_deletes(&self, ops: &[DataOp], write: impl FnOnce() -> Result<()>) -> Result<()> {
        let Deletions { bytes: by_range, since_look } = &mut *self.deletions.lock();
        let mut bytes = 0;
        for op in ops {
            match op {
                DataOp::Mutate(mutations) => {
                    for mutation in mutations {
                        if let Some(Action::DeleteUntil(end)) = &mutation.action {
                            since_look.has_range_deletes = true;
                            // RocksDB's own compactions may be put off then.
                            if self.leeway.lock().is_full {
                                bytes += self.approximate_size(&Span {
                                    start: mutation.key.clone(),
                                    end: end.clone(),
                                });
                            }
                        }
                        if let Some(Action::Delete(_)) = mutation.action
                            && !is_lock(&mutation.key)
                            && let weight @ 1.. = since_look.next_weight()
                            && let Ok(Some(value)) = self.noting_damage(self.db.get_pinned(&mutation.key))
                        {
                            bytes += weight * (mutation.key.len() + value.len()) as u64;
                        }
                    }
                }
                DataOp::DropState(range) => bytes += by_range.remove(range).unwrap_or(0),
                DataOp::State(state) if bytes > 0 => {
                    *by_range.entry(state.descriptor.id).or_default() += std::mem::take(&mut bytes);
                    since_look.ranges.insert(state.descriptor.id);
                }
                DataOp::State(_) | DataOp::Checksum { .. } => {}
            }
        }
        write()
    }

    /// To be called every few seconds. It returns once the compactions that were due are done.
    pub fn reclaim(&self) -> Result<()> {
        let SinceLook { ranges, has_range_deletes, .. } =
            std::mem::take(&mut self.deletions.lock().since_look);
        if has_range_deletes {
            self.flush()?;
        }
        for (range, span) in ranges.into_iter().filter_map(|range| Some((range, self.span_of(range)?))) {
            let deleted = self.deletions.lock().bytes.get(&range).copied().unwrap_or(0);
            if deleted >= WORTHWHILE_BYTES && deleted >= self.approximate_size(&span) / WORTHWHILE_DIVISOR {
                self.deletions.lock().bytes.remove(&range);
                self.compact(&span);
            }
        }
        Ok(())
    }
}
