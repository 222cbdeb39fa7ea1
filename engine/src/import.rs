//! Puts exported files into a span that has been cleared.
//!
//! RocksDB takes another database's files only where nothing overlaps them: no key, no tombstone and
//! no running compaction. That is arranged here, within a bound. Failing that, the files are rewritten,
//! which always works.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use flotilla_proto::Span;
use rocksdb::{WriteBatch, properties};

use crate::export::{Merge, PatchWriter, overlaps};
use crate::native::{self, Placement, Table};
use crate::options::{LAST_LEVEL, LEVEL_0_CROWDED};
use crate::{Data, Error, IoContext, PatchSink, Result, crash_point, hang_point};

/// Up to this size, files are read into the memtable. Ingesting them could force a flush.
const TINY_BYTES: u64 = 1 << 20;
const BATCH_BYTES: usize = 4 << 20;
/// Ingested together, and so at most this many are added to level 0 between two looks at it.
const FILES_PER_INGESTION: usize = 4;
const COMPACTION_PATIENCE: Duration = Duration::from_secs(5);
const LEVEL_0_PATIENCE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(10);

/// How the linked files went in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Imported {
    AsTheyAre,
    Rewritten,
    ThroughMemory,
}

/// Checks every block of a file from another node, and that it has nothing outside the span.
/// Returns its first and last key.
pub fn verify_file(path: &Path, span: &Span, is_linked: bool) -> Result<(Vec<u8>, Vec<u8>)> {
    let damaged = |cause: &dyn ToString| Error::damaged(format!("snapshot file {path:?}"), cause.to_string());
    let mut table = Table::open(path)?;
    table.verify().map_err(|cause| damaged(&cause))?;
    if table.has_range_deletes() || !(is_linked || table.is_from_writer()) {
        return Err(damaged(&"it is not of a kind that a snapshot holds"));
    }
    let key = |table: &Table| table.entry().map(|(key, _)| key.to_vec()).filter(|key| span.contains(key));
    let first = table.seek(b"").map(|()| key(&table))?;
    let last = table.seek_to_last().map(|()| key(&table))?;
    first.zip(last).ok_or_else(|| damaged(&"it is empty, or has keys outside the range"))
}

impl Data {
    /// The files stay where they are. New ones may be put beside them, and are removed again.
    /// The keys are durable by the next flush.
    pub fn import(&self, span: &Span, linked: &[PathBuf], patch: &[PathBuf]) -> Result<Imported> {
        let sizes = linked.iter().chain(patch).map(|path| Ok(fs::metadata(path).cannot("find", path)?.len()));
        if sizes.sum::<Result<u64>>()? <= TINY_BYTES {
            self.import_through_memory(Merge::new(vec![patch.to_vec(), linked.to_vec()], span))?;
            return Ok(Imported::ThroughMemory);
        }
        let _firm = self.bounds.firm(span);
        // Otherwise a neighbour's file that reaches across the span would keep the new ones out of the last level.
        if self.data_files()?.iter().any(|file| file.level == LAST_LEVEL && overlaps(file, span)) {
            self.compact(span);
        }
        hang_point("ingestion");
        let mut imported = Imported::AsTheyAre;
        if let Err(obstacle) = self.ingest_linked(span, linked) {
            tracing::warn!(
                "rewriting a snapshot's linked files, which RocksDB does not take as they are: {obstacle}"
            );
            self.ingest_rewritten(span, linked)?;
            imported = Imported::Rewritten;
        }
        crash_point("install-linked-ingested");
        patch.chunks(FILES_PER_INGESTION).try_for_each(|files| self.ingest_on_top(files))?;
        Ok(imported)
    }

    /// Whether more files in level 0 would soon slow down every write on the node.
    pub fn is_level_0_crowded(&self) -> bool {
        self.count(properties::num_files_at_level(0)) >= LEVEL_0_CROWDED
    }

    fn import_through_memory(&self, files: Merge) -> Result<()> {
        let mut batch = WriteBatch::default();
        files.visit(|key, value| {
            value.inspect(|value| batch.put(key, value));
            if batch.size_in_bytes() >= BATCH_BYTES {
                self.db.write_without_wal(std::mem::take(&mut batch))?;
            }
            Ok(())
        })?;
        Ok(self.db.write_without_wal(batch)?)
    }

    fn ingest_linked(&self, span: &Span, files: &[PathBuf]) -> Result<()> {
        let ingest = || native::ingest(&self.db, files, Placement::LastLevel);
        if files.is_empty() || ingest().is_ok() || self.between_compactions(ingest)?.is_ok() {
            return Ok(());
        }
        // What is left in the way must be tombstones and the keys under them.
        self.compact(span);
        self.between_compactions(ingest)?
    }

    /// On a busy node one compaction follows another, and most of them span all keys.
    pub(crate) fn between_compactions<T>(&self, act: impl FnOnce() -> T) -> Result<T> {
        let _alone = self.pausing_compactions.lock();
        let outcome = self.tune(&[("disable_auto_compactions", "true")]).map(|()| {
            wait_while(COMPACTION_PATIENCE, || self.count(properties::NUM_RUNNING_COMPACTIONS) > 0);
            act()
        });
        // Also after a failure: an option takes effect even if RocksDB cannot write it down.
        self.tune(&[("disable_auto_compactions", "false")]).and(outcome)
    }

    fn ingest_rewritten(&self, span: &Span, files: &[PathBuf]) -> Result<()> {
        struct Ingest<'a>(&'a Data, PathBuf);
        impl PatchSink for Ingest<'_> {
            fn next_path(&mut self) -> PathBuf {
                // One left by a crash may be part of the database by now, and must not be written over.
                let _ = fs::remove_file(&self.1);
                self.1.clone()
            }

            fn finished(&mut self, path: PathBuf) -> Result<()> {
                self.0.ingest_on_top(std::slice::from_ref(&path))?;
                fs::remove_file(&path).cannot("delete", &path)
            }
        }
        let Some(first) = files.first() else { return Ok(()) };
        let mut sink = Ingest(self, first.with_file_name("rewritten.sst"));
        let mut writer = PatchWriter::new(&mut sink);
        Merge::new(vec![files.to_vec()], span)
            .visit(|key, value| value.map_or(Ok(()), |_| writer.add(key, value)))?;
        writer.finish_file()
    }

    fn ingest_on_top(&self, files: &[PathBuf]) -> Result<()> {
        wait_while(LEVEL_0_PATIENCE, || self.is_level_0_crowded());
        native::ingest(&self.db, files, Placement::OnTop)
    }

    pub(crate) fn count(&self, property: impl rocksdb::CStrLike) -> u64 {
        self.db.property_int_value(property).ok().flatten().unwrap_or(0)
    }
}

fn wait_while(patience: Duration, holds: impl Fn() -> bool) {
    let deadline = Instant::now() + patience;
    while holds() && Instant::now() < deadline {
        std::thread::sleep(POLL);
    }
}
