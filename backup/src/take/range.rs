//! Brings the parts of one range up to date, from one image of it.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use flotilla_client::RangeCopy;
use flotilla_engine::{IoContext, PatchSink, PatchWriter};
use flotilla_proto::backup::copy_ask::Kind as Ask;
use flotilla_proto::backup::copy_piece::Kind as Piece;
use flotilla_proto::backup::{File, FileEnd, Layer, Part};
use flotilla_proto::{Malformed, Span, txn_keys};

use super::Taker;
use super::comparison::Window;
use crate::folder::Folder;
use crate::manifest::{narrow, span_of};
use crate::{Error, Result};

/// A part is copied afresh at either of these, which bound the work of reading it and its dead weight.
const MAX_LAYERS: usize = 32;
const MAX_TURNOVER: f64 = 0.5;
const OUT_OF_TURN: Malformed = Malformed("a piece of a copy comes out of turn");

struct Copier<'a> {
    taker: &'a Taker<'a>,
    copy: RangeCopy,
}

/// What the windows of a part have shown so far.
#[derive(Default)]
struct Tally {
    records: usize,
    kept: usize,
    was_misled: bool,
}

pub(super) fn copy(taker: &Taker, copy: RangeCopy) -> Result<Vec<Part>> {
    let mut plan: Vec<Part> = Vec::new();
    let (span, mut copier) = (copy.span().clone(), Copier { taker, copy });
    let earlier = &taker.earlier[taker.earlier.partition_point(|part| part.end <= span.start)..];
    for mut part in earlier.iter().take_while(|part| part.start < span.end).map(|part| narrow(part, &span)) {
        if part.layers.len() >= MAX_LAYERS || part.turnover >= MAX_TURNOVER {
            part.layers.clear();
        }
        match plan.last_mut() {
            Some(last) if last.layers.is_empty() && part.layers.is_empty() => last.end = part.end,
            _ => plan.push(part),
        }
    }
    let renew = |part: Part| {
        let span = span_of(&part);
        let updated = if part.layers.is_empty() { None } else { copier.add_changes(part)? };
        updated.map_or_else(|| copier.copy_whole(span), Ok)
    };
    plan.into_iter().map(renew).collect()
}

impl Copier<'_> {
    fn ask(&mut self, span: &Span, ask: Ask) {
        self.taker.note_transfer(ask.encoded_len());
        self.copy.ask(span, ask);
    }

    fn next_piece(&mut self) -> Result<Piece> {
        let piece = self.taker.job.call(self.copy.next_piece())?;
        self.taker.note_transfer(piece.encoded_len());
        Ok(piece)
    }

    fn copy_whole(&mut self, span: Span) -> Result<Part> {
        self.ask(&span, Ask::Whole(true));
        let [mut linked, mut patch] = <[Layer; 2]>::default();
        loop {
            let first = self.next_piece()?;
            if matches!(first, Piece::Ended(_)) {
                let layers = [linked, patch].into_iter().filter(|layer| !layer.files.is_empty()).collect();
                return Ok(Part { start: span.start, end: span.end, layers, turnover: 0.0 });
            }
            let (file, is_linked) = self.receive_file(first, &span)?;
            if is_linked { &mut linked } else { &mut patch }.files.push(file);
        }
    }

    fn receive_file(&mut self, mut piece: Piece, span: &Span) -> Result<(File, bool)> {
        let path = self.taker.job.folder.partial_path();
        let mut partial = fs::File::create_new(&path).cannot("create", &path)?;
        while let Piece::Chunk(chunk) = &piece {
            partial.write_all(chunk).cannot("write", &path)?;
            piece = self.next_piece()?;
        }
        let Piece::FileEnd(FileEnd { sha256, linked }) = piece else { return Err(OUT_OF_TURN.into()) };
        let bad_file = |cause: String| Error::BadFile { node: self.copy.node().0, cause };
        let file = match Folder::describe(&path, span, linked) {
            Err(error) if error.is_damage() => return Err(bad_file(error.to_string())),
            outcome => outcome?,
        };
        if file.sha256 != sha256 {
            return Err(bad_file(format!("{path:?} does not match its checksum")));
        }
        keep(self.taker, &path, &file)?;
        Ok((file, linked))
    }

    /// `None` if a fingerprint has matched a record that differs.
    fn add_changes(&mut self, mut part: Part) -> Result<Option<Part>> {
        let (taker, span) = (self.taker, span_of(&part));
        let mut layer = NewLayer { taker, span: &span, files: Vec::new() };
        let (mut writer, mut tally) = (PatchWriter::new(&mut layer), Tally::default());
        let mut window = Window::starting_at(span.start.clone());
        taker.job.folder.read(&part, |key, value| {
            // A record may stand for an older version of its key, which is stored after it.
            let bound = txn_keys::bound_of(key).unwrap_or(key);
            if window.should_end_at(bound) {
                let full = std::mem::replace(&mut window, Window::starting_at(bound.to_vec().into()));
                self.compare(full, bound, &mut writer, &mut tally)?;
            }
            window.add(key, value);
            Ok(())
        })?;
        self.compare(window, &span.end, &mut writer, &mut tally)?;
        writer.finish_file()?;
        drop(writer);
        part.layers.extend((!layer.files.is_empty()).then_some(Layer { files: layer.files }));
        // With no records, whatever the files hold is dead weight.
        part.turnover += 1.0 - tally.kept as f64 / tally.records.max(1) as f64;
        Ok((!tally.was_misled).then_some(part))
    }

    fn compare(
        &mut self,
        window: Window,
        end: &[u8],
        layer: &mut PatchWriter,
        tally: &mut Tally,
    ) -> Result<()> {
        let (span, fingerprints, mut comparison) = window.close(end);
        self.ask(&span, Ask::Fingerprints(fingerprints));
        let mut write = |key: &[u8], value: Option<&[u8]>| Ok(layer.add(key, value)?);
        loop {
            match self.next_piece()? {
                Piece::Changes(changes) => comparison.take_in(&changes, &mut write)?,
                Piece::Ended(ended) => {
                    tally.records += comparison.records();
                    match comparison.finish(&ended.seal, &mut write)? {
                        Some(kept) => tally.kept += kept,
                        None => tally.was_misled = true,
                    }
                    return Ok(());
                }
                _ => return Err(OUT_OF_TURN.into()),
            }
        }
    }
}

fn keep(taker: &Taker, partial: &Path, file: &File) -> flotilla_engine::Result<()> {
    taker.copied_bytes.fetch_add(file.size, Relaxed);
    taker.job.folder.keep(partial, file)
}

struct NewLayer<'a> {
    taker: &'a Taker<'a>,
    span: &'a Span,
    files: Vec<File>,
}

impl PatchSink for NewLayer<'_> {
    fn next_path(&mut self) -> PathBuf {
        self.taker.job.folder.partial_path()
    }

    fn finished(&mut self, path: PathBuf) -> flotilla_engine::Result<()> {
        let file = Folder::describe(&path, self.span, false)?;
        keep(self.taker, &path, &file).map(|()| self.files.push(file))
    }
}
