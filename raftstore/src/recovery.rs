//! Reads a node's replicas back at start, and finishes what a crash interrupted.
//!
//! The log and the data crash separately, so each range is in one of these conditions:
//!
//! | Log | Data | Meaning |
//! |---|---|---|
//! | holds the applied entry | state | The usual case. Later entries are applied again. |
//! | install intent | no state, and a later range on its keys | A merge has overtaken the install, and the log is dropped. |
//! | install intent | anything else | The install is redone, unless its state is already there. |
//! | tombstone, or a later replica | state | A removal was cut short, and the data is deleted. |
//! | of an earlier replica | newborn state | A salvage has founded the range anew, and the log is dropped. |
//! | missing or empty | newborn state | The range's birth was flushed before its first log write. |
//! | anything | no state, and named by a neighbour's | A merge was flushed, and the log is dropped. |
//! | marked as absorbed | no state | The same, though the neighbour has merged again or left since. |
//! | marked as salvaged | no state | Another range was founded on its keys, and the log is dropped. |
//! | anything | no state | An empty replica. If a split made it, replaying the parent fills it. |

use std::collections::{BTreeMap, BTreeSet};

use flotilla_engine::{Disk, Error, LogOp, Result, StoredLog};
use flotilla_proto::storage::ReplicaRecord;
use flotilla_proto::{NodeId, RangeId, RangeState, ReplicaId};
use flotilla_snapshot::{Intent, Staging};
use raft::eraftpb::Entry;

use crate::jobs::{delete_data, tombstone};
use crate::{Command, replica::TermRuns};

type States = BTreeMap<RangeId, RangeState>;

pub struct Recovered {
    pub(crate) node: NodeId,
    pub(crate) replicas: Vec<StoredReplica>,
    pub(crate) tombstones: BTreeMap<RangeId, ReplicaId>,
}

pub(crate) struct StoredReplica {
    pub range: RangeId,
    pub record: ReplicaRecord,
    pub state: Option<RangeState>,
    pub terms: TermRuns,
    pub last_index: u64,
    /// Every entry after the applied one.
    pub unapplied: Vec<Entry>,
}

impl StoredReplica {
    pub fn empty(range: RangeId, replica: ReplicaId) -> Self {
        Self::without_entries(range, ReplicaRecord { replica: replica.0, ..ReplicaRecord::default() })
    }

    fn without_entries(range: RangeId, record: ReplicaRecord) -> Self {
        let terms = TermRuns::starting_at(record.compacted_index, record.compacted_term);
        Self { range, record, state: None, terms, last_index: record.compacted_index, unapplied: Vec::new() }
    }
}

pub fn recover(disk: &impl Disk, staging: &impl Staging, node: NodeId) -> Result<Recovered> {
    let found = states_by_range(disk)?;
    erase_superseded_logs(disk, &found, node)?;
    let logs = bury_overtaken_installs(disk, staging, &found)?;
    // Removals first, since an install that followed one may have taken over its span.
    finish_removals(disk, &logs, &found)?;
    finish_installs(disk, staging, &logs)?;

    let mut states = states_by_range(disk)?;
    let absorbed: BTreeSet<_> = states.values().filter_map(|state| state.descriptor.last_absorbed).collect();
    let mut recovered = Recovered { node, replicas: Vec::new(), tombstones: BTreeMap::new() };
    for log in logs {
        let (range, replica) = (log.range, ReplicaId(log.record.replica));
        let state = states.remove(&range);
        if log.record.removed {
            recovered.tombstones.insert(range, replica);
        } else if state.is_none() && log.record.salvaged {
            disk.write_log(&tombstone(range, replica), false)?;
            recovered.tombstones.insert(range, replica);
        } else if state.is_none() && (log.record.absorbed || absorbed.contains(&range)) {
            disk.write_log(&tombstone(range, ReplicaId::ALL), false)?;
            recovered.tombstones.insert(range, ReplicaId::ALL);
        } else {
            recovered.replicas.push(load(disk, &log, state)?);
        }
    }
    for (range, state) in states {
        let member = state.descriptor.member_on(node).filter(|_| state.applied_index == RangeState::BIRTH);
        let member = member.ok_or_else(|| damaged(range, "it is missing, though the range has data"))?;
        recovered
            .replicas
            .push(StoredReplica { state: Some(state), ..StoredReplica::empty(range, member.replica) });
    }
    Ok(recovered)
}

fn states_by_range(disk: &impl Disk) -> Result<States> {
    Ok(disk.range_states()?.into_iter().map(|state| (state.descriptor.id, state)).collect())
}

fn erase_superseded_logs(disk: &impl Disk, states: &States, node: NodeId) -> Result<()> {
    for log in disk.stored_logs()? {
        let newborn = states.get(&log.range).filter(|state| state.applied_index == RangeState::BIRTH);
        if newborn
            .and_then(|state| state.descriptor.member_on(node))
            .is_some_and(|me| me.replica.0 > log.record.replica)
        {
            disk.write_log(&[LogOp::Erase(log.range)], true)?;
        }
    }
    Ok(())
}

/// A merge drops a range's state, which would pass for an install that was never finished. Redoing
/// that would wipe keys that are the neighbour's by now. Returns the logs that are left.
fn bury_overtaken_installs(
    disk: &impl Disk,
    staging: &impl Staging,
    states: &States,
) -> Result<Vec<StoredLog>> {
    let (logs, mut has_buried) = (disk.stored_logs()?, false);
    for intent in intents(&logs)?.iter().filter(|intent| !states.contains_key(&intent.range())) {
        if states.values().any(|later| later.descriptor.has_absorbed(&intent.manifest.state.descriptor)) {
            disk.write_log(&tombstone(intent.range(), ReplicaId::ALL), true)?;
            staging.discard(intent.range(), intent.manifest.id);
            has_buried = true;
        }
    }
    if has_buried { disk.stored_logs() } else { Ok(logs) }
}

fn intents(logs: &[StoredLog]) -> Result<Vec<Intent>> {
    let intents = logs.iter().filter_map(|log| log.intent.as_ref()).map(Intent::from_wire);
    intents.map(|intent| intent.map_err(|cause| Error::damaged("install intent", cause))).collect()
}

fn finish_removals(disk: &impl Disk, logs: &[StoredLog], states: &States) -> Result<()> {
    for log in logs {
        let is_stale = |state: &&RangeState| {
            log.record.removed || state.descriptor.member(ReplicaId(log.record.replica)).is_none()
        };
        states
            .get(&log.range)
            .filter(is_stale)
            .map_or(Ok(()), |stale| delete_data(disk, &stale.descriptor))?;
    }
    disk.flush_data()
}

fn finish_installs(disk: &impl Disk, staging: &impl Staging, logs: &[StoredLog]) -> Result<()> {
    let intents = intents(logs)?;
    intents.iter().try_for_each(|intent| intent.redo(disk, staging).map(drop))?;
    disk.flush_data()?;
    intents.iter().for_each(|intent| staging.discard(intent.range(), intent.manifest.id));
    Ok(())
}

fn load(disk: &impl Disk, log: &StoredLog, state: Option<RangeState>) -> Result<StoredReplica> {
    let (range, compacted) = (log.range, log.record.compacted_index);
    let mut replica = StoredReplica::without_entries(range, log.record);
    if let Some(entries) = &log.entries {
        if *entries.start() <= compacted {
            disk.write_log(&[LogOp::Compact(range, compacted)], false)?;
        }
        replica.last_index = compacted.max(*entries.end());
    }
    if !(compacted..=replica.last_index).contains(&log.record.commit) {
        return Err(damaged(range, "it does not reach from its compacted index to its commit index"));
    }
    load_terms(disk, &mut replica, compacted)?;

    let applied = state.as_ref().map_or(compacted, |state| state.applied_index);
    if let Some(state) = &state {
        let holds_applied =
            applied <= replica.last_index && replica.terms.at(applied) == Some(state.applied_term);
        let starts_afresh = log.intent.is_some() || (applied == RangeState::BIRTH && replica.last_index == 0);
        if !holds_applied && !starts_afresh {
            return Err(damaged(
                range,
                format!("it does not hold entry {applied}, where the range's data stands"),
            ));
        }
    }
    if applied < replica.last_index {
        replica.unapplied = disk.read_log(range, applied + 1..=replica.last_index, usize::MAX)?;
        if replica.unapplied.len() as u64 != replica.last_index - applied {
            return Err(damaged(range, format!("entries after {applied} are missing")));
        }
        for entry in &replica.unapplied {
            Command::decode(&entry.data)
                .map_err(|cause| damaged(range, format!("entry {}: {cause}", entry.index)))?;
        }
    }
    Ok(StoredReplica { state, ..replica })
}

/// Terms only rise along a log, so bisection finds each change without reading the entries between.
fn load_terms(disk: &impl Disk, replica: &mut StoredReplica, compacted: u64) -> Result<()> {
    let (range, last) = (replica.range, replica.last_index);
    if last == compacted {
        return Ok(());
    }
    let term_at = |index: u64| {
        let entry = disk.read_log(range, index..=index, 0)?.pop();
        entry.map(|entry| entry.term).ok_or_else(|| damaged(range, format!("entry {index} is missing")))
    };
    let last_term = term_at(last)?;
    let (mut start, mut term) = (compacted, replica.record.compacted_term);
    while term < last_term {
        let (mut same, mut later) = (start, (last, last_term));
        while same + 1 < later.0 {
            let middle = same.midpoint(later.0);
            match term_at(middle)? {
                found if found <= term => same = middle,
                found => later = (middle, found),
            }
        }
        (start, term) = later;
        replica.terms.note(start, term);
    }
    Ok(())
}

fn damaged(range: RangeId, cause: impl ToString) -> Error {
    Error::damaged(format!("log of range {range}"), cause)
}
