//! Replaces a replica's data with a staged snapshot, safely across a crash.
//!
//! | Step | After a crash here, a restart |
//! |---|---|
//! | 1. Flush, if a replay could redo a split in the span | finds the old replica |
//! | 2. Record the intent in the log | redoes steps 3 to 6 |
//! | 3. Clear the old span and the new | redoes steps 3 to 6 |
//! | 4. Ingest the linked files, then the patch | redoes steps 3 to 6 |
//! | 5. Write the range's state | redoes steps 3 to 6 |
//! | 6. Reset the log, and go on serving | redoes steps 3 to 5, and replays the new log |
//! | 7. See the state flushed | finds the new replica |
//! | 8. Drop the intent and the staged files | finds the new replica |
//!
//! The store does steps 6 to 8. It does not hurry step 7, so that many installs share one flush.

use std::sync::Arc;

use flotilla_engine::{DataOp, Disk, LogOp, Result, crash_point};
use flotilla_proto::storage::InstallIntent;
use flotilla_proto::{Descriptor, Malformed, RangeId};

use crate::{Manifest, SnapshotId};

/// The files of snapshots that have arrived. A simulation supplies its own.
pub trait Staging {
    /// Checks that the files are all there and unchanged.
    fn verify(&self, manifest: &Manifest) -> Result<()>;

    /// Adds the files to the node's data and leaves them staged. Any of their keys may survive a
    /// crash, and all do after a flush.
    fn ingest(&self, manifest: &Manifest) -> Result<()>;

    fn discard(&self, range: RangeId, id: SnapshotId);
}

#[derive(Clone, Debug)]
pub struct Intent {
    pub manifest: Manifest,
    /// What the replica owned before, unless it was empty.
    pub replaces: Option<Arc<Descriptor>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Installed,
    /// The files proved unusable after the old data had gone. The replica keeps its log and its
    /// vote, and is empty until another snapshot comes.
    Abandoned(String),
}

impl Intent {
    pub fn range(&self) -> RangeId {
        self.manifest.range()
    }

    /// Steps 1 to 5.
    pub fn install(&self, disk: &impl Disk, staging: &impl Staging) -> Result<Outcome> {
        self.replaces.as_ref().map_or(Ok(()), |old| disk.flush_bounds(old))?;
        crash_point("install-flushed");
        disk.write_log(&[LogOp::Intent(self.range(), Some(self.to_wire().into()))], true)?;
        crash_point("install-intent-recorded");
        self.replace_data(disk, || Ok(staging.ingest(&self.manifest)))
    }

    /// Repeats steps 3 to 5 after a crash, unless their outcome was flushed.
    pub fn redo(&self, disk: &impl Disk, staging: &impl Staging) -> Result<Outcome> {
        if disk.flushed_index(self.range())? >= self.manifest.state.applied_index {
            return Ok(Outcome::Installed);
        }
        // The leader may have been told, and these may be the last copy. So sound files are not given up,
        // even if the disk is full or failing.
        self.replace_data(disk, || match staging.verify(&self.manifest) {
            Ok(()) => staging.ingest(&self.manifest).map(Ok),
            unusable => Ok(unusable),
        })
    }

    /// The outer error of `ingest` stops the node, and the inner one abandons the snapshot.
    fn replace_data(&self, disk: &impl Disk, ingest: impl FnOnce() -> Result<Result<()>>) -> Result<Outcome> {
        let new_span = &self.manifest.state.descriptor.span;
        let given_up = self.replaces.as_ref().filter(|old| !new_span.covers(&old.span));
        given_up.map_or(Ok(()), |old| disk.clear_span(&old.span))?;
        disk.clear_span(new_span)?;
        crash_point("install-span-cleared");
        let (state, outcome) = match ingest()? {
            Ok(()) => (DataOp::State(self.manifest.state.clone()), Outcome::Installed),
            Err(cause) => {
                tracing::error!(
                    range = self.range().0,
                    "abandoned a snapshot, and will ask for another: {cause}"
                );
                disk.clear_span(new_span)?;
                (
                    DataOp::DropState(self.range()),
                    Outcome::Abandoned(format!("its files are unusable: {cause}")),
                )
            }
        };
        crash_point("install-patch-ingested");
        disk.write_data(&[state])?;
        // Keys that the range lets go of may pass to another, and a redo must not clear them again.
        if given_up.is_some() || outcome != Outcome::Installed {
            disk.flush_data()?;
        }
        crash_point("install-state-written");
        Ok(outcome)
    }

    pub fn to_wire(&self) -> InstallIntent {
        InstallIntent {
            manifest: Some(self.manifest.to_wire()),
            replaces: self.replaces.as_ref().map(|old| old.to_wire()),
        }
    }

    pub fn from_wire(wire: &InstallIntent) -> std::result::Result<Self, Malformed> {
        let replaces = wire.replaces.as_ref().map(|old| Descriptor::from_wire(Some(old))).transpose()?;
        Ok(Self { manifest: Manifest::from_wire(wire.manifest.as_ref())?, replaces: replaces.map(Arc::new) })
    }
}
