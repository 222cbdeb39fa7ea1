//! Checks the logs of all nodes against each other.
//!
//! 1. Log matching: entries with one index and term have the same command, and follow the same entry.
//! 2. Once any node takes an entry as committed, none ever takes another at that index. So all
//!    apply the same entries, and each leader has those of its predecessors.

use bytes::Bytes;
use flotilla_proto::storage::ReplicaRecord;
use flotilla_proto::{RangeId, RangeState};
use raft::eraftpb::Entry;
use rustc_hash::FxHashMap;

use super::{Verdict, require};
use crate::RangeLog;

#[derive(Default)]
pub(super) struct Logs {
    /// By range, index and term: the command, and the term of the entry before.
    written: FxHashMap<(RangeId, u64, u64), (Bytes, u64)>,
    /// The term of each committed entry, by range and index.
    committed: FxHashMap<(RangeId, u64), u64>,
}

impl Logs {
    pub fn appended(&mut self, range: RangeId, log: Option<&RangeLog>, entries: &[Entry]) -> Verdict {
        let previous = log.and_then(|log| log.term_at(entries[0].index - 1));
        let mut previous =
            previous.ok_or_else(|| format!("an append leaves a gap in the log of range {range}"))?;
        for Entry { index, term, data, .. } in entries {
            let first =
                self.written.entry((range, *index, *term)).or_insert_with(|| (data.clone(), previous));
            require!(
                (&first.0, first.1) == (data, previous),
                "logs of range {range} share entry {index} of term {term}, but differ there or before"
            );
            previous = *term;
        }
        Ok(())
    }

    pub fn recorded(&mut self, range: RangeId, log: Option<&RangeLog>, record: &ReplicaRecord) -> Verdict {
        self.committed(range, record.compacted_index, record.compacted_term)?;
        if record.commit <= record.compacted_index {
            return Ok(());
        }
        let term = log.and_then(|log| log.term_at(record.commit));
        let term = term.ok_or_else(|| format!("the commit index of range {range} lies outside its log"))?;
        self.committed(range, record.commit, term)
    }

    /// Committing an entry commits all those that it follows.
    pub fn committed(&mut self, range: RangeId, mut index: u64, mut term: u64) -> Verdict {
        while index > RangeState::BIRTH {
            if let Some(earlier) = self.committed.insert((range, index), term) {
                require!(
                    earlier == term,
                    "entry {index} of range {range} is committed with term {term}, but was with term {earlier}"
                );
                break;
            }
            let written = self.written.get(&(range, index, term));
            let written =
                written.ok_or_else(|| format!("entry {index} of range {range} is committed unwritten"))?;
            (index, term) = (index - 1, written.1);
        }
        Ok(())
    }

    /// Whether another entry has been committed in this one's place.
    pub fn has_lost(&self, range: RangeId, entry: &Entry) -> bool {
        self.committed.get(&(range, entry.index)).is_some_and(|term| *term != entry.term)
    }
}
