//! Turns a node's answer to some records' fingerprints into the puts and deletes that bring them up to date.

use bytes::Bytes;
use flotilla_proto::backup::{Changes, Positions};
use flotilla_proto::{Malformed, Span};

use crate::Result;
use crate::records::{Marks, WINDOW_RECORDS};

/// Bounds the keys in memory, and how long a node reads before it answers.
const WINDOW_BYTES: usize = 16 << 20;
/// A key of the txn table has a record for each kind of client, and a window does not end between them.
const RECORDS_PER_KEY: usize = 3;

type Write<'a> = &'a mut dyn FnMut(&[u8], Option<&[u8]>) -> Result<()>;

/// A run of the previous backup's records, being gathered.
pub(super) struct Window {
    start: Bytes,
    fingerprints: Vec<u8>,
    held: Vec<Held>,
    bytes: usize,
}

struct Held {
    key: Vec<u8>,
    seal: u128,
    is_kept: bool,
}

pub(super) struct Comparison {
    held: Vec<Held>,
    /// So many have been written down as deleted or replaced, or are counted in `kept` and `seal`.
    passed: usize,
    kept: usize,
    seal: u128,
}

impl Window {
    pub fn starting_at(start: Bytes) -> Self {
        Self { start, fingerprints: Vec::new(), held: Vec::new(), bytes: 0 }
    }

    pub fn should_end_at(&self, bound: &[u8]) -> bool {
        let is_full = self.held.len() + RECORDS_PER_KEY > WINDOW_RECORDS || self.bytes >= WINDOW_BYTES;
        is_full && self.held.last().is_some_and(|last| *last.key < *bound)
    }

    pub fn add(&mut self, key: &[u8], value: &[u8]) {
        let Marks { fingerprint, seal } = Marks::of(key, value);
        self.fingerprints.extend(fingerprint);
        self.held.push(Held { key: key.to_vec(), seal, is_kept: false });
        self.bytes += key.len() + value.len();
    }

    /// Returns what to ask the node, and what takes its answer.
    pub fn close(self, end: &[u8]) -> (Span, Bytes, Comparison) {
        let comparison = Comparison { held: self.held, passed: 0, kept: 0, seal: 0 };
        (Span { start: self.start, end: Bytes::copy_from_slice(end) }, self.fingerprints.into(), comparison)
    }
}

impl Comparison {
    pub fn records(&self) -> usize {
        self.held.len()
    }

    pub fn take_in(&mut self, changes: &Changes, write: Write) -> Result<()> {
        for Positions { from, to } in &changes.kept {
            let kept = self.held.get_mut(*from as usize..*to as usize);
            kept.ok_or(Malformed("an unknown record is kept"))?
                .iter_mut()
                .for_each(|held| held.is_kept = true);
        }
        for record in &changes.records {
            self.pass_while(|key| *key < *record.key, write)?;
            self.passed += usize::from(self.held.get(self.passed).is_some_and(|held| record.key == held.key));
            write(&record.key, Some(&record.value))?;
        }
        Ok(())
    }

    /// Returns how many records stand, or `None` if they are not the ones that the node has.
    pub fn finish(mut self, seal: &[u8], write: Write) -> Result<Option<usize>> {
        self.pass_while(|_| true, write)?;
        Ok((self.seal.to_be_bytes() == *seal).then_some(self.kept))
    }

    fn pass_while(&mut self, is_passed: impl Fn(&[u8]) -> bool, write: Write) -> Result<()> {
        while let Some(held) = self.held.get(self.passed).filter(|held| is_passed(&held.key)) {
            if held.is_kept {
                (self.kept, self.seal) = (self.kept + 1, self.seal.wrapping_add(held.seal));
            } else {
                write(&held.key, None)?;
            }
            self.passed += 1;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::serve::Differ;

    type Records = BTreeMap<Vec<u8>, Vec<u8>>;

    fn window(records: &Records) -> (Span, Bytes, Comparison) {
        let mut window = Window::starting_at(Bytes::new());
        records.iter().for_each(|(key, value)| window.add(key, value));
        window.close(b"end")
    }

    /// Returns the writes, unless the seals differ.
    fn update(old: &Records, fingerprints: &[u8], new: &Records, piece_bytes: usize) -> Option<Vec<Change>> {
        let (mut comparison, mut differ, mut writes) =
            (window(old).2, Differ::new(fingerprints).unwrap(), vec![]);
        let mut write = |key: &[u8], value: Option<&[u8]>| {
            writes.push((key.to_vec(), value.map(<[u8]>::to_vec)));
            Ok(())
        };
        let mut pieces: Vec<_> =
            new.iter().filter_map(|(key, value)| differ.see(key, value, piece_bytes)).collect();
        let (last, seal) = differ.finish();
        pieces.push(last);
        pieces.iter().for_each(|changes| comparison.take_in(changes, &mut write).unwrap());
        comparison.finish(&seal, &mut write).unwrap().map(|_| writes)
    }

    type Change = (Vec<u8>, Option<Vec<u8>>);

    #[test]
    fn exactly_the_differences_are_written_in_key_order() {
        let mut random = fastrand::Rng::with_seed(1);
        for round in 0..500 {
            let [old, new]: [Records; 2] = [(); 2].map(|()| {
                (0..random.u8(..40)).map(|_| (vec![random.u8(..20)], vec![random.u8(..2)])).collect()
            });
            let differs = |key: &Vec<u8>| old.get(key) != new.get(key);
            let expected =
                (0..20).map(|key| vec![key]).filter(differs).map(|key| (key.clone(), new.get(&key).cloned()));
            assert_eq!(update(&old, &window(&old).1, &new, round % 9), Some(expected.collect()));
        }
    }

    #[test]
    fn a_fingerprint_that_misleads_is_noticed() {
        let [old, new] = [b"old", b"new"].map(|value| Records::from([(b"k".to_vec(), value.to_vec())]));
        assert_eq!(update(&old, &window(&new).1, &new, 1), None);
    }
}
