//! Writes sorted keys into files that RocksDB can ingest.

use std::ops::ControlFlow;
use std::path::PathBuf;

use flotilla_proto::Span;
use rocksdb::{Options, SstFileWriter};

use crate::{Checkpoint, Result, options};

/// Cuts a stream of ascending keys into files of the usual size. No keys make no files.
struct SstWriter<'a, N> {
    options: &'a Options,
    name_file: N,
    current: Option<SstFileWriter<'a>>,
    files: Vec<PathBuf>,
}

impl<'a, N: FnMut(usize) -> PathBuf> SstWriter<'a, N> {
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        let writer = match &mut self.current {
            Some(writer) => writer,
            None => {
                let path = (self.name_file)(self.files.len());
                let writer = SstFileWriter::create(self.options);
                writer.open(&path)?;
                self.files.push(path);
                self.current.insert(writer)
            }
        };
        writer.put(key, value)?;
        if writer.file_size() >= options::FILE_BYTES { self.finish_file() } else { Ok(()) }
    }

    fn finish_file(&mut self) -> Result<()> {
        Ok(self.current.take().map_or(Ok(()), |mut writer| writer.finish())?)
    }
}

impl Checkpoint {
    /// Writes the live keys of a span into new files, named by their position.
    pub fn export(&self, span: &Span, name_file: impl FnMut(usize) -> PathBuf) -> Result<Vec<PathBuf>> {
        let options = options::data_files();
        let mut writer = SstWriter { options: &options, name_file, current: None, files: Vec::new() };
        let mut written = Ok(());
        self.scan(span, |key, value| {
            written = writer.put(key, value);
            if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        written?;
        writer.finish_file()?;
        Ok(writer.files)
    }
}
