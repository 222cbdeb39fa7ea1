//! A frozen image of the whole database, made of hard links to its files.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use flotilla_proto::{RangeId, RangeState, Span};
use rocksdb::{DB, LiveFile, ReadOptions, ReadTier};

use super::{Merge, PatchSink, PatchWriter};
use crate::native::Table;
use crate::options::{self, LAST_LEVEL};
use crate::{Data, Result, hang_point};

/// The caller owns the folder, and removes it after dropping this.
pub struct Checkpoint {
    image: Data,
    /// Level by level. Within level 0 the newest comes first, and within the others the lowest.
    files: Vec<LiveFile>,
}

/// How one span is taken out of a checkpoint.
pub struct Export<'a> {
    checkpoint: &'a Checkpoint,
    span: &'a Span,
    linked: Vec<&'a LiveFile>,
    others: Vec<&'a LiveFile>,
}

impl Checkpoint {
    /// Flushes, then links every live file into `dir`, which must not exist.
    pub fn create(data: &Data, dir: &Path) -> Result<Self> {
        hang_point("checkpoint");
        rocksdb::checkpoint::Checkpoint::new(&data.db)?.create_checkpoint(dir)?;
        let (database, families) = options::checkpoint();
        let image = Data::around(DB::open_cf_descriptors_read_only(&database, dir, families, false)?);
        Ok(Self { files: image.data_files()?, image })
    }

    /// The state that the range's data in this image corresponds to.
    pub fn range_state(&self, range: RangeId) -> Result<Option<RangeState>> {
        self.image.range_state(range, options::reading(ReadTier::All))
    }

    pub fn read_through(&self, span: &Span, visit: impl FnMut(&[u8], &[u8]) -> Result<()>) -> Result<()> {
        self.image.read_through(ReadOptions::default(), span, visit)
    }

    /// Of its files that the live data no longer has, and that it therefore keeps from being freed.
    pub fn pinned_bytes(&self, live: &Data) -> Result<u64> {
        let live: HashSet<_> = live.data_files()?.into_iter().map(|file| file.name).collect();
        Ok(self.files.iter().filter(|file| !live.contains(&file.name)).map(|file| file.size as u64).sum())
    }

    pub fn export<'a>(&'a self, span: &'a Span, may_link: bool) -> Result<Export<'a>> {
        let mut export = Export { checkpoint: self, span, linked: Vec::new(), others: Vec::new() };
        if !may_link {
            return Ok(export);
        }
        for file in self.files.iter().filter(|file| overlaps(file, span)) {
            let table = Table::open(&self.path(file))?;
            // A patch cannot say what a range tombstone has deleted from the linked files.
            if table.deletes_within(span) {
                export.linked.clear();
                break;
            }
            let (first, last) = key_bounds(file);
            let is_whole = file.level == LAST_LEVEL && span.contains(first) && span.contains(last);
            let follows = export.linked.last().is_none_or(|previous| key_bounds(previous).1 < first);
            if !follows {
                export.linked.clear();
                break;
            }
            if is_whole && !table.has_range_deletes() { &mut export.linked } else { &mut export.others }
                .push(file);
        }
        Ok(export)
    }

    fn path(&self, file: &LiveFile) -> PathBuf {
        self.image.db.path().join(file.name.trim_start_matches('/'))
    }
}

impl Export<'_> {
    /// In key order. They are gone with the checkpoint, unless the caller links them elsewhere.
    pub fn linked_files(&self) -> Vec<PathBuf> {
        self.linked.iter().map(|file| self.checkpoint.path(file)).collect()
    }

    /// An estimate of the linked files and the patch together.
    pub fn expected_bytes(&self) -> u64 {
        self.checkpoint.image.approximate_size(self.span)
    }

    pub fn expected_patch_bytes(&self) -> u64 {
        self.expected_bytes().saturating_sub(self.linked.iter().map(|file| file.size as u64).sum())
    }

    pub fn write_patch(&self, sink: &mut dyn PatchSink) -> Result<()> {
        let mut writer = PatchWriter::new(sink);
        if self.linked.is_empty() {
            return writer.copy(&self.checkpoint.image, ReadOptions::default(), self.span);
        }
        let runs = self.others.chunk_by(|a, b| a.level == b.level && a.level > 0);
        let runs = runs.map(|run| run.iter().map(|file| self.checkpoint.path(file)).collect()).collect();
        Merge::new(runs, self.span).visit(|key, value| writer.add(key, value))?;
        writer.finish_file()
    }
}

/// The first and last key, both inclusive.
fn key_bounds(file: &LiveFile) -> (&[u8], &[u8]) {
    (file.start_key.as_deref().unwrap_or_default(), file.end_key.as_deref().unwrap_or_default())
}

pub(crate) fn overlaps(file: &LiveFile, span: &Span) -> bool {
    let (first, last) = key_bounds(file);
    *first < *span.end && *span.start <= *last
}
