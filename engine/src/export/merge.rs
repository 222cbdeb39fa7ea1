//! Reads the newest version of each key out of files that overlap, in key order.
//!
//! Which version is the newest follows from where its file sat in the tree. Sequence numbers would
//! not do: those of an ingested file are kept outside it.

use std::path::PathBuf;

use flotilla_proto::Span;

use crate::native::Table;
use crate::{Error, Result};

pub struct Merge<'a> {
    runs: Vec<Run>,
    span: &'a Span,
}

/// Files in key order that do not overlap. Only one is open at a time.
struct Run {
    files: std::vec::IntoIter<PathBuf>,
    table: Option<Table>,
}

impl Run {
    fn entry(&self) -> Option<(&[u8], Option<&[u8]>)> {
        self.table.as_ref()?.entry()
    }

    fn open_until_entry(&mut self, span: &Span) -> Result<()> {
        while self.entry().is_none() {
            self.table = self.files.next().map(|path| Table::open(&path)).transpose()?;
            let Some(table) = &mut self.table else { break };
            table.seek(&span.start)?;
        }
        Ok(())
    }
}

impl<'a> Merge<'a> {
    /// The runs come newest first.
    pub fn new(runs: Vec<Vec<PathBuf>>, span: &'a Span) -> Self {
        Self {
            runs: runs.into_iter().map(|files| Run { files: files.into_iter(), table: None }).collect(),
            span,
        }
    }

    /// Visits each key of the span once, with its value unless it is deleted.
    pub fn visit(self, visit: impl FnMut(&[u8], Option<&[u8]>) -> Result<()>) -> Result<()> {
        self.try_visit(visit)
    }

    /// The same, for a visitor with errors of its own.
    pub fn try_visit<E: From<Error>>(
        mut self,
        mut visit: impl FnMut(&[u8], Option<&[u8]>) -> Result<(), E>,
    ) -> Result<(), E> {
        self.runs.iter_mut().try_for_each(|run| run.open_until_entry(self.span))?;
        let mut visited = Vec::new();
        // Of equal keys, `min_by_key` takes the first.
        while let Some((key, value)) = self.runs.iter().filter_map(Run::entry).min_by_key(|(key, _)| *key) {
            if *key >= *self.span.end {
                break;
            }
            visit(key, value)?;
            key.clone_into(&mut visited);
            for run in self.runs.iter_mut().filter(|run| run.entry().is_some_and(|(key, _)| key == visited)) {
                run.table.as_mut().map_or(Ok(()), Table::next_key)?;
                run.open_until_entry(self.span)?;
            }
        }
        Ok(())
    }
}
