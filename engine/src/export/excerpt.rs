//! One span of a checkpoint in files of its own, which keep no other data from being freed.

use std::fs;
use std::path::{Path, PathBuf};

use flotilla_proto::Span;

use super::{Export, Merge, PatchSink};
use crate::{IoContext, Result};

/// The caller owns the folder.
pub struct Excerpt {
    dir: PathBuf,
    linked: Vec<PathBuf>,
    patch: Vec<PathBuf>,
}

impl Excerpt {
    pub fn create(export: &Export, dir: &Path) -> Result<Self> {
        let mut excerpt = Self { dir: dir.to_owned(), linked: Vec::new(), patch: Vec::new() };
        for original in export.linked_files() {
            let path = excerpt.next_path();
            fs::hard_link(&original, &path).cannot("link", &original)?;
            excerpt.linked.push(path);
        }
        export.write_patch(&mut excerpt)?;
        Ok(excerpt)
    }

    /// The linked files and then the patch, each in key order, and whether the file is linked.
    pub fn files(&self) -> impl Iterator<Item = (&Path, bool)> {
        let linked = self.linked.iter().map(|path| (&**path, true));
        linked.chain(self.patch.iter().map(|path| (&**path, false)))
    }

    /// Visits the live keys of any part of its span.
    pub fn read_through(&self, span: &Span, mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>) -> Result<()> {
        Merge::new(vec![self.patch.clone(), self.linked.clone()], span)
            .visit(|key, value| value.map_or(Ok(()), |value| visit(key, value)))
    }
}

impl PatchSink for Excerpt {
    fn next_path(&mut self) -> PathBuf {
        self.dir.join(format!("excerpt-{}.sst", self.linked.len() + self.patch.len()))
    }

    fn finished(&mut self, path: PathBuf) -> Result<()> {
        self.patch.push(path);
        Ok(())
    }
}
