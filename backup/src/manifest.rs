//! The manifest's file: a line that names the format, the message, and a SHA-256 of both.

use std::collections::BTreeMap;
use std::path::Path;

use bytes::Bytes;
use flotilla_proto::Span;
use flotilla_proto::backup::{File, Layer, Manifest, Moment, Part};
use prost::Message;
use ring::digest::{SHA256, SHA256_OUTPUT_LEN, digest};

use crate::{Error, Result, user_keys};

const HEADING: &str = "flotilla backup ";
const FORMAT: u32 = 1;

/// A manifest that has been checked.
pub(crate) struct Backup {
    /// The manifest's checksum.
    pub id: Bytes,
    pub moment: Moment,
    pub parts: Vec<Part>,
}

pub(crate) fn encode(manifest: &Manifest) -> Vec<u8> {
    let mut bytes = [format!("{HEADING}{FORMAT}\n").into_bytes(), manifest.encode_to_vec()].concat();
    bytes.extend(digest(&SHA256, &bytes).as_ref());
    bytes
}

pub(crate) fn span_of(part: &Part) -> Span {
    Span { start: part.start.clone(), end: part.end.clone() }
}

pub(crate) fn files_of(part: &Part) -> impl Iterator<Item = &File> {
    part.layers.iter().flat_map(|layer| &layer.files)
}

/// What a part has of a span that overlaps it.
pub(crate) fn narrow(part: &Part, span: &Span) -> Part {
    let Span { start, end } = span_of(part).intersection(span);
    let overlaps = |file: &&File| file.first_key < end && start <= file.last_key;
    let layers = part.layers.iter().map(|layer| layer.files.iter().filter(overlaps).cloned().collect());
    let layers = layers.map(|files| Layer { files }).filter(|layer| !layer.files.is_empty()).collect();
    Part { start, end, layers, turnover: part.turnover }
}

impl Backup {
    pub fn decode(bytes: &[u8], path: &Path) -> Result<Self> {
        let damaged = |fault| Error::Damaged { file: path.to_owned(), fault };
        let (sealed, id) = bytes.split_last_chunk::<SHA256_OUTPUT_LEN>().ok_or(damaged("is cut short"))?;
        let (format, message) = split_heading(sealed).ok_or(damaged("is not a backup's manifest"))?;
        if format > FORMAT {
            return Err(Error::NewerFormat { file: path.to_owned(), found: format });
        }
        if digest(&SHA256, sealed).as_ref() != id {
            return Err(damaged("does not match its checksum"));
        }
        match Manifest::decode(message) {
            Ok(Manifest { moment: Some(moment), parts }) if is_sound(&parts) => {
                Ok(Self { id: Bytes::copy_from_slice(id), moment, parts })
            }
            _ => Err(damaged("does not describe a whole backup")),
        }
    }

    /// Each once, though parts may share it.
    pub fn files(&self) -> BTreeMap<&Bytes, &File> {
        self.parts.iter().flat_map(files_of).map(|file| (&file.sha256, file)).collect()
    }

    pub fn bytes(&self) -> u64 {
        self.files().values().fold(0, |sum, file| file.size.saturating_add(sum))
    }
}

fn split_heading(bytes: &[u8]) -> Option<(u32, &[u8])> {
    let rest = bytes.strip_prefix(HEADING.as_bytes())?;
    let (format, message) = rest.split_at(rest.iter().position(|byte| *byte == b'\n')?);
    Some((str::from_utf8(format).ok()?.parse().ok()?, &message[1..]))
}

fn is_sound(parts: &[Part]) -> bool {
    let Span { start, end } = user_keys();
    let follow = |at: &Bytes, part: &Part| part.start == *at && part.start < part.end;
    let reached = parts.iter().try_fold(&start, |at, part| follow(at, part).then_some(&part.end));
    let is_ordered = |layer: &Layer| layer.files.is_sorted_by(|one, next| one.last_key < next.first_key);
    reached == Some(&end)
        && parts.iter().all(|part| part.layers.iter().all(is_ordered))
        && parts.iter().flat_map(files_of).all(|file| file.sha256.len() == SHA256_OUTPUT_LEN)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn manifest(change: impl FnOnce(&mut Part)) -> Vec<u8> {
        let (Span { start, end }, file) =
            (user_keys(), File { sha256: vec![7; 32].into(), ..File::default() });
        let mut part = Part { start, end, layers: vec![Layer { files: vec![file] }], turnover: 0.0 };
        change(&mut part);
        encode(&Manifest { moment: Some(Moment::default()), parts: vec![part] })
    }

    fn refusal(bytes: &[u8]) -> String {
        Backup::decode(bytes, Path::new("the-manifest")).err().expect("it is refused").to_string()
    }

    #[test]
    fn any_changed_or_missing_byte_is_noticed() {
        let whole = manifest(|_| {});
        assert_eq!(Backup::decode(&whole, Path::new("")).unwrap().files().len(), 1);
        for position in 0..whole.len() {
            let mut changed = whole.clone();
            changed[position] ^= 1;
            assert!(refusal(&changed).contains("the-manifest"));
            assert!(refusal(&whole[..position]).contains("the-manifest"));
        }
    }

    #[test]
    fn a_good_checksum_does_not_excuse_the_contents() {
        let changes: [fn(&mut Part); 4] = [
            |part| part.start = "\x01".into(),
            |part| part.end = "\x03".into(),
            |part| part.layers[0].files[0].sha256 = "../../outside".into(),
            |part| part.layers[0].files.extend_from_within(..),
        ];
        for change in changes {
            assert!(refusal(&manifest(change)).contains("does not describe a whole backup"));
        }
    }

    #[test]
    fn a_later_format_is_named() {
        assert!(refusal(&[b"flotilla backup 2\n", &[0; 40][..]].concat()).contains("format 2, newer"));
    }
}
