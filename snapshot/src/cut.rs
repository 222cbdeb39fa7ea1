//! Cuts one range's files out of a checkpoint of the whole node.

use std::fs;
use std::path::PathBuf;

use flotilla_engine::{Error, IoContext, Result};

use crate::folders::{self, Scratch};
use crate::{Folders, Manifest, Order};

/// The files of a snapshot, ready to send. They outlive the checkpoint.
pub(crate) struct Cut {
    pub manifest: Manifest,
    dir: Scratch,
}

impl Cut {
    pub fn take(folders: &Folders, order: &Order) -> Result<Self> {
        let checkpoint_dir = folders.checkpoint();
        let checkpoint = folders.engine.data.checkpoint(&checkpoint_dir.0)?;
        let state = checkpoint
            .range_state(order.range())?
            .filter(|state| state.applied_index >= order.state.applied_index);
        let state = state
            .ok_or_else(|| Error::damaged(format!("range {}", order.range()), "it has left this node"))?;

        let dir = folders.outgoing(order.id);
        fs::create_dir(&dir.0).cannot("create", &dir.0)?;
        let paths =
            checkpoint.export(&state.descriptor.span, |position| folders::file_path(&dir.0, position))?;
        let files = paths.iter().map(|path| folders::measure(path)).collect::<Result<_>>()?;
        Ok(Self { manifest: Manifest { id: order.id, state, files }, dir })
    }

    pub fn path(&self, position: usize) -> PathBuf {
        folders::file_path(&self.dir.0, position)
    }
}
