//! Replaces a replica's data with a staged snapshot, safely across a crash.
//!
//! | Step | After a crash here, a restart |
//! |---|---|
//! | 1. Flush the data | finds the old replica |
//! | 2. Record the intent in the log | redoes steps 3 to 5 |
//! | 3. Clear the old span and the new | redoes steps 3 to 5 |
//! | 4. Ingest the files | redoes steps 3 to 5 |
//! | 5. Write the range's state, and flush | finds the new data, and does step 6 |
//! | 6. Reset the log and drop the intent, in one write | finds the new replica |
//!
//! Step 1 is there because ingestion is durable at once and the memtable is not: a replay must not
//! be able to write into the span again. Step 6 is the store's. The staged files are needed until
//! step 5 is done.

use std::sync::Arc;

use flotilla_engine::{DataOp, Disk, LogOp, Result};
use flotilla_proto::storage::InstallIntent;
use flotilla_proto::{Descriptor, Malformed, RangeId};

use crate::Manifest;

/// The files of snapshots that have arrived. A simulation supplies its own.
pub trait Staging {
    /// Checks that the files are all there and unchanged.
    fn verify(&self, manifest: &Manifest) -> Result<()>;

    /// Adds the files to the node's data, durably, and leaves them staged.
    fn ingest(&self, manifest: &Manifest) -> Result<()>;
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
        self.manifest.state.descriptor.id
    }

    pub fn install(&self, disk: &impl Disk, staging: &impl Staging) -> Result<Outcome> {
        disk.flush_data()?;
        disk.write_log(&[LogOp::Intent(self.range(), Some(self.to_wire().into()))], true)?;
        self.replace_data(disk, || staging.ingest(&self.manifest))
    }

    /// Finishes an install that a crash interrupted, as far as step 5.
    pub fn redo(&self, disk: &impl Disk, staging: &impl Staging) -> Result<Outcome> {
        if disk.flushed_index(self.range())? >= self.manifest.state.applied_index {
            return Ok(Outcome::Installed);
        }
        self.replace_data(disk, || {
            staging.verify(&self.manifest).and_then(|()| staging.ingest(&self.manifest))
        })
    }

    fn replace_data(&self, disk: &impl Disk, ingest: impl FnOnce() -> Result<()>) -> Result<Outcome> {
        let new_span = &self.manifest.state.descriptor.span;
        if let Some(old) = self.replaces.as_ref().filter(|old| !new_span.covers(&old.span)) {
            disk.clear_span(&old.span)?;
        }
        disk.clear_span(new_span)?;
        let (state, outcome) = match ingest() {
            Ok(()) => (DataOp::State(self.manifest.state.clone()), Outcome::Installed),
            Err(cause) => {
                tracing::error!(range = %self.range(), "abandoned a snapshot, and will ask for another: {cause}");
                disk.clear_span(new_span)?;
                (
                    DataOp::DropState(self.range()),
                    Outcome::Abandoned(format!("its files are unusable: {cause}")),
                )
            }
        };
        disk.write_data(&[state])?;
        disk.flush_data()?;
        Ok(outcome)
    }

    fn to_wire(&self) -> InstallIntent {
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
