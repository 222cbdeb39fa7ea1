//! Sees to it that deleted data gives its space back, even on a node that then goes idle.
//!
//! RocksDB compacts a file that has a range delete down to the last level, so those only have to get
//! out of the memtable. Single deletes are counted for each range, and the range is compacted once
//! they come to a good part of it. Going by the share of deletes in a file instead would rewrite a
//! large range for the sake of a few.

use std::collections::{HashMap, HashSet};

use flotilla_proto::storage::mutation::Action;
use flotilla_proto::{RangeId, Span};
use rocksdb::LiveFile;

use crate::{Data, DataOp, Result};

/// So at most three bytes are rewritten for each that is freed.
const WORTHWHILE_SHARE: f64 = 0.25;
const WORTHWHILE_BYTES: f64 = (1 << 20) as f64;

#[derive(Default)]
pub(crate) struct Deletions {
    /// Since the range was last compacted for them, or the node started.
    keys: HashMap<RangeId, u64>,
    /// Since the last look.
    touched: HashSet<RangeId>,
    has_range_deletes: bool,
}

impl Deletions {
    /// A range's state is written after its mutations, and after dropping a range that it absorbs.
    pub fn note(&mut self, ops: &[DataOp]) {
        let mut keys = 0;
        for op in ops {
            match op {
                DataOp::Mutate(mutations) => {
                    for mutation in mutations {
                        keys += u64::from(matches!(mutation.action, Some(Action::Delete(_))));
                        self.has_range_deletes |= matches!(mutation.action, Some(Action::DeleteUntil(_)));
                    }
                }
                DataOp::DropState(range) => keys += self.keys.remove(range).unwrap_or(0),
                DataOp::State(state) if keys > 0 => {
                    *self.keys.entry(state.descriptor.id).or_default() += std::mem::take(&mut keys);
                    self.touched.insert(state.descriptor.id);
                }
                DataOp::State(_) => {}
            }
        }
    }
}

impl Data {
    /// To be called every few seconds. It returns once the compactions that were due are done.
    pub fn reclaim(&self) -> Result<()> {
        let mut deletions = self.deletions.lock();
        let (touched, has_range_deletes) =
            (std::mem::take(&mut deletions.touched), std::mem::take(&mut deletions.has_range_deletes));
        drop(deletions);
        if has_range_deletes {
            self.flush()?;
        }
        let files = if touched.is_empty() { Vec::new() } else { self.data_files()? };
        for (range, span) in touched.into_iter().filter_map(|range| Some((range, self.span_of(range)?))) {
            let keys = self.deletions.lock().keys.get(&range).copied().unwrap_or(0);
            let deleted_bytes = keys as f64 * bytes_per_key(&files, &span);
            if deleted_bytes >= WORTHWHILE_BYTES
                && deleted_bytes >= WORTHWHILE_SHARE * self.approximate_size(&span) as f64
            {
                self.deletions.lock().keys.remove(&range);
                self.compact(&span);
            }
        }
        Ok(())
    }
}

fn bytes_per_key(files: &[LiveFile], span: &Span) -> f64 {
    let overlaps = |file: &&LiveFile| {
        file.start_key.as_ref().is_some_and(|first| *first < span.end)
            && file.end_key.as_ref().is_some_and(|last| *last >= span.start)
    };
    let (bytes, keys) = files.iter().filter(overlaps).fold((0, 0), |(bytes, keys), file| {
        (bytes + file.size, keys + file.num_entries.saturating_sub(file.num_deletions))
    });
    if keys == 0 { 0.0 } else { bytes as f64 / keys as f64 }
}
