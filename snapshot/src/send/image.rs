//! Lends a backup what a snapshot is cut from, and the rate that it is sent at.

use std::cell::Cell;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use flotilla_engine::{Error, Excerpt, IoContext, PATCH_FILE_BYTES, ReadView, Result};
use flotilla_proto::{RangeId, RangeState, Span};

use super::Sender;
use super::checkpoints::{MAX_AGE, Shared};
use super::cut::TINY_BYTES;
use crate::folders::{self, Scratch};

/// An image's files take about one part in this many of the disk's spare room, as a node may hold eight.
const PARTS_OF_ROOM: u64 = 16;
/// A file of this size, or of one value, is written even if the reserve must pay for it.
const LEAST_FILE_BYTES: u64 = 256 << 10;
const PIN_CHECK_INTERVAL: Duration = Duration::from_secs(1);
const NO_ROOM_TO_WAIT: &str =
    "the disk is too full to keep old files for so slow a copy; free some space, or raise snapshot.rate";

/// A range as of one entry of its log. Every method may wait for the disk.
pub struct Image<'a> {
    sender: &'a Sender,
    range: RangeId,
    span: &'a Span,
    frozen: Frozen<'a>,
    dir: Scratch,
    /// How much more of the disk it may take.
    room: u64,
}

enum Frozen<'a> {
    View {
        view: ReadView<'a>,
        started: Duration,
        bounds_version: u64,
    },
    Excerpt(Excerpt),
    /// For want of room for an excerpt. It keeps all the node's files from being freed.
    Checkpoint {
        shared: Arc<Shared>,
        check_pins_at: Cell<Duration>,
    },
}

impl Sender {
    /// `None` unless the node's replica is whole, holds the span and has applied so much.
    /// `on_frozen` is called as soon as that is settled, before the slow part.
    pub fn image<'a>(
        &'a self,
        range: RangeId,
        span: &'a Span,
        applied_index: u64,
        on_frozen: impl FnOnce() -> Result<()>,
    ) -> Result<Option<Image<'a>>> {
        let (data, dir) = (&self.folders.engine.data, self.folders.scratch("out"));
        fs::create_dir(&dir.0).cannot("create", &dir.0)?;
        let mut room = self.folders.engine.folder.reserve.spare_bytes()? / PARTS_OF_ROOM;
        let usable = |state: Option<RangeState>, started| {
            let suffices =
                |it: &RangeState| it.applied_index >= applied_index && it.descriptor.span.covers(span);
            state.filter(|state| suffices(state) && self.is_whole_since(range, started))
        };
        let frozen = if data.approximate_size(span) <= TINY_BYTES {
            let (started, view) = (self.source.now(), data.view());
            let Some(state) = usable(view.range_state(range)?, started) else { return Ok(None) };
            on_frozen()?;
            Frozen::View { view, started, bounds_version: state.descriptor.bounds_version }
        } else {
            let suffices =
                |shared: &Shared| Ok(usable(shared.checkpoint.range_state(range)?, shared.started).is_some());
            self.checkpoints.expect_backup(self.source.now());
            let shared = self.checkpoints.get(&self.folders, &*self.source, suffices)?;
            if !suffices(&shared)? {
                return Ok(None);
            }
            on_frozen()?;
            let export = shared.checkpoint.export(span, true)?;
            if let Some(left) = room.checked_sub(export.expected_patch_bytes()) {
                room = left;
                Frozen::Excerpt(Excerpt::create(&export, &dir.0)?)
            } else {
                Frozen::Checkpoint { check_pins_at: Cell::new(shared.started + MAX_AGE), shared }
            }
        };
        Ok(Some(Image { sender: self, range, span, frozen, dir, room }))
    }

    /// Waits until the bytes may be sent.
    pub async fn pace(&self, bytes: usize) {
        self.limiter.admit_spare(bytes).await;
    }

    /// How much to send at once at the present rate.
    pub fn chunk_bytes(&self) -> usize {
        self.limiter.chunk_bytes()
    }

    fn is_whole_since(&self, range: RangeId, moment: Duration) -> bool {
        self.source.whole_since(range).is_some_and(|since| since <= moment)
    }
}

impl Image<'_> {
    pub fn read(&self, span: &Span, mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>) -> Result<()> {
        match &self.frozen {
            Frozen::View { view, .. } => view.read_through(span, visit),
            Frozen::Excerpt(excerpt) => excerpt.read_through(span, visit),
            Frozen::Checkpoint { shared, .. } => shared
                .checkpoint
                .read_through(span, |key, value| self.check_pins().and_then(|()| visit(key, value))),
        }
    }

    /// Past its age, a checkpoint is given up once the files that it pins exceed the image's room.
    /// Whoever is slow between two keys calls this meanwhile.
    pub fn check_pins(&self) -> Result<()> {
        let Frozen::Checkpoint { shared, check_pins_at } = &self.frozen else { return Ok(()) };
        let now = self.sender.source.now();
        if now >= check_pins_at.get() {
            if shared.checkpoint.pinned_bytes(&self.sender.folders.engine.data)? > self.room {
                return Err(Error::Data(NO_ROOM_TO_WAIT.into()));
            }
            check_pins_at.set(now + PIN_CHECK_INTERVAL);
        }
        Ok(())
    }

    /// Files that hold exactly this span and may travel as they are, if there are such.
    pub fn files_of(&self, span: &Span) -> Option<impl Iterator<Item = (&Path, bool)>> {
        let may_travel = span == self.span && self.sender.may_link.load(Ordering::Relaxed);
        match &self.frozen {
            Frozen::Excerpt(excerpt) if may_travel => Some(excerpt.files()),
            _ => None,
        }
    }

    /// For a file that is deleted with the image.
    pub fn spare_path(&self) -> PathBuf {
        folders::file_path(&self.dir.0, 0)
    }

    /// How large that file may grow.
    pub fn spare_file_bytes(&self) -> u64 {
        self.room.clamp(LEAST_FILE_BYTES, PATCH_FILE_BYTES)
    }

    /// To be checked after reading. Deleting files does not spare a view, and that may happen to the
    /// replica, or to one that has split off it.
    pub fn is_intact(&self) -> Result<bool> {
        let Frozen::View { started, bounds_version, .. } = self.frozen else { return Ok(true) };
        let state = self.sender.folders.engine.data.view().range_state(self.range)?;
        let has_its_bounds = state.is_some_and(|state| state.descriptor.bounds_version == bounds_version);
        Ok(has_its_bounds && self.sender.is_whole_since(self.range, started))
    }
}
