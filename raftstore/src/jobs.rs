//! Slow disk work that a store hands out, to be run away from its own thread.

use std::ops::RangeInclusive;
use std::sync::Arc;

use flotilla_engine::{DataOp, Disk, LogOp, Result, crash_point};
use flotilla_proto::storage::ReplicaRecord;
use flotilla_proto::{Descriptor, RangeId, ReplicaId};
use flotilla_snapshot::{Intent, SnapshotId, Staging};

use crate::{Completion, Rebirth};

const FETCH_BYTES: usize = 4 << 20;

pub enum DiskJob {
    /// Reads entries that a follower needs and the cache has dropped.
    Fetch {
        range: RangeId,
        indexes: RangeInclusive<u64>,
    },
    /// Makes these applied indexes survive a crash, so that the log up to them can go.
    Flush(Vec<(RangeId, u64)>),
    Install(Intent),
    /// Deletes a replica's data, after leaving a tombstone for `bury`.
    Remove {
        range: Arc<Descriptor>,
        bury: Option<ReplicaId>,
    },
    Salvage(Box<Rebirth>),
    /// Drops the log of a range whose data a merge has passed to its neighbour.
    Bury(RangeId),
    /// Deletes staged files that no intent needs any more.
    Discard(RangeId, SnapshotId),
}

impl DiskJob {
    /// An error means that the disk cannot be trusted, and the node must stop.
    pub fn run(self, disk: &impl Disk, staging: &impl Staging) -> Result<Completion> {
        Ok(match self {
            Self::Fetch { range, indexes } => {
                let first = *indexes.start();
                Completion::Fetched { range, first, entries: disk.read_log(range, indexes, FETCH_BYTES)? }
            }
            Self::Flush(wanted) => {
                crash_point("install-log-reset");
                flush_if_behind(disk, &wanted)?;
                crash_point("install-state-flushed");
                Completion::Flushed(wanted)
            }
            Self::Install(intent) => {
                Completion::Installed { range: intent.range(), outcome: intent.install(disk, staging)? }
            }
            Self::Remove { range, bury } => {
                disk.flush_bounds(&range)?;
                if let Some(replica) = bury {
                    disk.write_log(&tombstone(range.id, replica), true)?;
                }
                delete_data(disk, &range)?;
                Completion::Removed(range.id)
            }
            Self::Salvage(rebirth) => rebirth.store(disk).map(|()| Completion::Salvaged)?,
            Self::Bury(range) => {
                // A tombstone beside the old state would make a restart delete the keys.
                if disk.flushed_state(range)?.is_some() {
                    disk.flush_data()?;
                }
                disk.write_log(&tombstone(range, ReplicaId::ALL), false)?;
                Completion::Buried
            }
            Self::Discard(range, snapshot) => {
                crash_point("install-intent-dropped");
                staging.discard(range, snapshot);
                Completion::Discarded
            }
        })
    }
}

fn flush_if_behind(disk: &impl Disk, wanted: &[(RangeId, u64)]) -> Result<()> {
    for &(range, index) in wanted {
        if disk.flushed_index(range)? < index {
            return disk.flush_data();
        }
    }
    Ok(())
}

pub(crate) fn tombstone(range: RangeId, replica: ReplicaId) -> [LogOp; 2] {
    let record = ReplicaRecord { replica: replica.0, removed: true, ..ReplicaRecord::default() };
    [LogOp::Erase(range), LogOp::Record(range, record)]
}

/// The state goes last. Until its deletion is flushed, it tells a restart what is left to delete.
pub(crate) fn delete_data(disk: &impl Disk, range: &Descriptor) -> Result<()> {
    disk.clear_span(&range.span)?;
    disk.write_data(&[DataOp::DropState(range.id)])
}
