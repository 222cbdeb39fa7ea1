//! Writes ascending keys into files that RocksDB can ingest.

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::LazyLock;

use flotilla_proto::Span;
use rocksdb::{Options, ReadOptions, SstFileWriter};

use crate::{Data, Direction, Result, options};

/// Larger than other files, because each may have to land in level 0.
pub const PATCH_FILE_BYTES: u64 = 32 << 20;

/// Receives a patch file by file, so that the first can travel while the rest are written.
pub trait PatchSink {
    fn next_path(&mut self) -> PathBuf;

    /// An error stops the export.
    fn finished(&mut self, path: PathBuf) -> Result<()>;

    /// A file is finished once it has this size.
    fn file_bytes(&self) -> u64 {
        PATCH_FILE_BYTES
    }
}

/// No keys make no files, as RocksDB refuses an empty one.
pub struct PatchWriter<'a> {
    sink: &'a mut dyn PatchSink,
    current: Option<(SstFileWriter<'static>, PathBuf)>,
}

impl<'a> PatchWriter<'a> {
    pub fn new(sink: &'a mut dyn PatchSink) -> Self {
        Self { sink, current: None }
    }

    /// Writes the live keys of a span.
    pub(crate) fn copy(mut self, data: &Data, options: ReadOptions, span: &Span) -> Result<()> {
        data.read_through(options, span, |key, value| self.add(key, Some(value)))?;
        self.finish_file()
    }

    /// No value means a delete.
    pub fn add(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        static OPTIONS: LazyLock<Options> = LazyLock::new(options::data_files);
        let (writer, _) = match &mut self.current {
            Some(current) => current,
            None => {
                let (writer, path) = (SstFileWriter::create(&OPTIONS), self.sink.next_path());
                writer.open(&path)?;
                self.current.insert((writer, path))
            }
        };
        match value {
            Some(value) => writer.put(key, value)?,
            None => writer.delete(key)?,
        }
        if writer.file_size() >= self.sink.file_bytes() { self.finish_file() } else { Ok(()) }
    }

    pub fn finish_file(&mut self) -> Result<()> {
        let Some((mut writer, path)) = self.current.take() else { return Ok(()) };
        writer.finish()?;
        self.sink.finished(path)
    }
}

impl Data {
    /// Visits all the live keys of a span, and leaves the block cache as it is.
    pub(crate) fn read_through(
        &self,
        mut options: ReadOptions,
        span: &Span,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        options.fill_cache(false);
        let mut visited = Ok(());
        self.scan_with(options, span, Direction::Forward, |key, value| {
            visited = visit(key, value);
            if visited.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        visited
    }
}
