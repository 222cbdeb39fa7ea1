//! One checkpoint serves all the ranges that were waiting when it was taken.

use std::sync::Arc;
use std::time::Duration;

use flotilla_engine::{Checkpoint, Result, crash_point};
use parking_lot::Mutex;

use super::Source;
use crate::Folders;
use crate::folders::Scratch;

/// A checkpoint keeps every file of the node from being freed, so it is not kept for long.
pub(super) const MAX_AGE: Duration = Duration::from_secs(30);

/// A backup asks for one range after another, with those of other nodes in between.
const BACKUP_RETURNS_WITHIN: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Checkpoints {
    /// Locked while a new one is taken, so that those who ask meanwhile share it.
    latest: Mutex<Option<Arc<Shared>>>,
    /// Each further owner is an [`Interest`].
    interests: Arc<()>,
    backup_expected_until: Mutex<Duration>,
}

/// Held from a snapshot's order until it is cut. The latest checkpoint is kept while there is one.
pub(super) struct Interest {
    _counted: Arc<()>,
}

pub(super) struct Shared {
    pub checkpoint: Checkpoint,
    /// Everything written before this is in it.
    pub started: Duration,
    /// After the checkpoint, so that it is closed before its files go.
    _dir: Scratch,
}

impl Checkpoints {
    pub fn interest(&self) -> Interest {
        Interest { _counted: self.interests.clone() }
    }

    pub fn expect_backup(&self, now: Duration) {
        *self.backup_expected_until.lock() = now + BACKUP_RETURNS_WITHIN;
    }

    /// The latest checkpoint if it `suffices`, or else a new one.
    pub fn get(
        &self,
        folders: &Folders,
        source: &dyn Source,
        suffices: impl FnOnce(&Shared) -> Result<bool>,
    ) -> Result<Arc<Shared>> {
        let mut latest = self.latest.lock();
        if let Some(shared) = latest.take().filter(|shared| source.now() < shared.started + MAX_AGE)
            && suffices(&shared)?
        {
            return Ok(latest.insert(shared).clone());
        }
        let (started, dir) = (source.now(), folders.scratch("checkpoint"));
        let checkpoint = Checkpoint::create(&folders.engine.data, &dir.0)?;
        folders.metrics.checkpoints.inc();
        crash_point("send-checkpoint-taken");
        Ok(latest.insert(Arc::new(Shared { checkpoint, started, _dir: dir })).clone())
    }

    /// Cuts under way keep the checkpoint until they end.
    pub fn release_unless_awaited(&self, now: Duration) {
        let is_awaited = Arc::strong_count(&self.interests) > 1 || now < *self.backup_expected_until.lock();
        let is_due = |shared: &mut Arc<Shared>| !is_awaited || now >= shared.started + MAX_AGE;
        let released = self.latest.try_lock().and_then(|mut latest| latest.take_if(is_due));
        // Deleting its files is slow, so that is done without the lock.
        drop(released);
    }
}
