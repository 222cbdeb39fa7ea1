use std::fmt;

use flotilla_proto::storage::{self, SnapshotFile};
use flotilla_proto::{Malformed, RangeId, RangeState};

pub(crate) const MAX_FILES: usize = 1 << 16;

/// Random, and the same on both nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SnapshotId(pub u64);

impl fmt::Display for SnapshotId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// A range as of one log entry, and the files that hold its keys at that entry.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Manifest {
    pub id: SnapshotId,
    pub state: RangeState,
    pub files: Vec<SnapshotFile>,
}

impl Manifest {
    pub fn range(&self) -> RangeId {
        self.state.descriptor.id
    }

    pub fn to_wire(&self) -> storage::Manifest {
        storage::Manifest { id: self.id.0, state: Some(self.state.to_wire()), files: self.files.clone() }
    }

    pub fn from_wire(wire: Option<&storage::Manifest>) -> Result<Self, Malformed> {
        let wire = wire.ok_or(Malformed("the snapshot's manifest is missing"))?;
        if wire.files.len() > MAX_FILES {
            return Err(Malformed("a snapshot has too many files"));
        }
        Ok(Self {
            id: SnapshotId(wire.id),
            state: RangeState::from_wire(wire.state.as_ref())?,
            files: wire.files.clone(),
        })
    }
}
