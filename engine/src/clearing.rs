//! Empties a span, and tidies up after it.

use std::ops::ControlFlow;

use flotilla_proto::Span;
use rocksdb::{BottommostLevelCompaction, CompactOptions, WriteBatch};

use crate::{Data, Direction, Result, Room, native};

/// Up to this many keys are deleted one by one. Range tombstones slow every read until they are flushed.
const FEW_KEYS: usize = 4096;
/// Less than this is left for RocksDB to drop in its own time, which spares a flush.
const WORTH_COMPACTING_BYTES: u64 = 1 << 20;

/// With more than this free, any of RocksDB's own compactions fits.
pub(crate) const TIGHT_BYTES: u64 = 4 << 30;

/// How much compactions may take on, so that their output does not fill the disk under the log.
#[derive(Default)]
pub(crate) struct Leeway {
    pub is_full: bool,
    spare_bytes: u64,
    /// Compactions that were asked for are not limited, as they are how deleted data gives its space back.
    asked_for: usize,
}

impl Data {
    pub(crate) fn fit_compactions(&self, room: Room, spare_bytes: u64) {
        let mut leeway = self.leeway.lock();
        (leeway.is_full, leeway.spare_bytes) = (room < Room::Ample, spare_bytes);
        self.apply_leeway(&leeway);
    }

    fn apply_leeway(&self, leeway: &Leeway) {
        native::limit_compactions(&self.db, if leeway.asked_for > 0 { u64::MAX } else { leeway.spare_bytes });
    }
    pub(crate) fn clear_span(&self, span: &Span) -> Result<()> {
        native::delete_files(&self.db, span)?;
        let leftover_bytes = self.approximate_size(span);
        let mut batch = WriteBatch::default();
        self.scan(span, Direction::Forward, |key, _| {
            batch.delete(key);
            if batch.len() > FEW_KEYS { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        if batch.len() > FEW_KEYS {
            batch.clear();
            batch.delete_range(&span.start, &span.end);
        }
        self.db.write_without_wal(batch)?;
        if leftover_bytes >= WORTH_COMPACTING_BYTES {
            self.compact(span);
        }
        Ok(())
    }

    /// Moves a span's keys into last-level files that hold no others, and drops what is deleted.
    pub fn compact(&self, span: &Span) {
        let _firm = self.bounds.firm(span);
        let mut options = CompactOptions::default();
        options.set_exclusive_manual_compaction(false);
        options.set_bottommost_level_compaction(BottommostLevelCompaction::ForceOptimized);
        let compact = || {
            self.leeway.lock().asked_for += 1;
            native::limit_compactions(&self.db, u64::MAX);
            self.db.compact_range_opt(Some(&span.start), Some(&span.end), &options);
            let mut leeway = self.leeway.lock();
            leeway.asked_for -= 1;
            self.apply_leeway(&leeway);
        };
        // Or those that have been put off would start too.
        if self.leeway.lock().spare_bytes >= TIGHT_BYTES {
            compact();
        } else if let Err(error) = self.between_compactions(compact) {
            tracing::warn!("cannot compact: {error}");
        }
    }
}
