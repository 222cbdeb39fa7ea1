//! Applies the operations of many ranges to RocksDB in one atomic write.

use std::collections::BTreeMap;

use flotilla_proto::storage::Mutation;
use flotilla_proto::storage::mutation::Action;
use prost::Message;
use rocksdb::WriteBatch;

use crate::data::state_key;
use crate::options::STATE;
use crate::{Data, DataOp, Result};

/// What a mutation adds to a batch besides its key and value, at most.
const MUTATION_OVERHEAD_BYTES: usize = 11;

impl Data {
    pub(crate) fn write(&self, ops: &[DataOp]) -> Result<()> {
        let (mut mutations, mut states) = (Vec::new(), BTreeMap::new());
        for op in ops {
            match op {
                DataOp::Mutate(more) => mutations.extend(more),
                DataOp::State(state) => drop(states.insert(state.descriptor.id, Some(state))),
                DataOp::DropState(range) => drop(states.insert(*range, None)),
                DataOp::Checksum { .. } => {}
            }
        }
        let mut batch = WriteBatch::with_capacity_bytes(mutations.iter().copied().map(size_in_batch).sum());
        // In key order, each insert finds most of its path through the memtable in the CPU's cache.
        // The sort is stable, and moves nothing across a range delete, so the outcome is the same.
        for run in mutations.split_mut(|mutation| matches!(mutation.action, Some(Action::DeleteUntil(_)))) {
            run.sort_by(|one, other| one.key.cmp(&other.key));
        }
        for Mutation { key, action } in mutations {
            match action {
                Some(Action::Put(value)) => batch.put(key, value),
                Some(Action::Delete(_)) => batch.delete(key),
                Some(Action::DeleteUntil(end)) => batch.delete_range(key, end),
                None => {}
            }
        }
        let (family, mut encoded) = (self.family(STATE), Vec::new());
        for (range, state) in states {
            self.note_span(range, state.map(|state| &state.descriptor.span));
            match state {
                Some(state) => {
                    encoded.clear();
                    state.to_wire().encode_raw(&mut encoded);
                    batch.put_cf(family, state_key(range), &encoded);
                }
                None => batch.delete_cf(family, state_key(range)),
            }
        }
        self.weighing_deletes(ops, || Ok(self.db.write_without_wal(batch)?))
    }
}

fn size_in_batch(mutation: &Mutation) -> usize {
    let value = match &mutation.action {
        Some(Action::Put(bytes) | Action::DeleteUntil(bytes)) => bytes.len(),
        Some(Action::Delete(_)) | None => 0,
    };
    MUTATION_OVERHEAD_BYTES + mutation.key.len() + value
}
