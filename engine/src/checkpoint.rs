//! A frozen image of the whole database, made of hard links to its files.

use std::ops::ControlFlow;
use std::path::Path;

use flotilla_proto::{RangeId, RangeState, Span};
use rocksdb::{DB, Options, ReadOptions, ReadTier};

use crate::options::{DATA, STATE};
use crate::{Data, Direction, Result};

/// The caller owns the folder, and removes it after dropping this.
pub struct Checkpoint {
    image: Data,
}

impl Checkpoint {
    pub(crate) fn create(db: &DB, dir: &Path) -> Result<Self> {
        rocksdb::checkpoint::Checkpoint::new(db)?.create_checkpoint(dir)?;
        let mut options = Options::default();
        // A bound makes RocksDB open files as they are read, and a snapshot reads few of them.
        options.set_max_open_files(64);
        options.set_skip_stats_update_on_db_open(true);
        Ok(Self { image: Data { db: DB::open_cf_for_read_only(&options, dir, [DATA, STATE], false)? } })
    }

    /// The state that the range's data in this image corresponds to.
    pub fn range_state(&self, range: RangeId) -> Result<Option<RangeState>> {
        self.image.range_state(range, ReadTier::All)
    }

    pub fn scan(&self, span: &Span, visit: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>) -> Result<()> {
        let mut options = ReadOptions::default();
        options.fill_cache(false);
        self.image.scan_with(options, span, Direction::Forward, visit)
    }
}
