//! Sorts a span's records into those that a backup has, going by its fingerprints, and those that it needs.

use std::collections::HashMap;

use bytes::Bytes;
use flotilla_proto::Malformed;
use flotilla_proto::backup::{Changes, Positions, Record};

use crate::records::{FINGERPRINT_BYTES, Marks, WINDOW_RECORDS};

pub(crate) struct Differ {
    /// Each is used once, which bounds the list of those kept.
    positions: HashMap<[u8; FINGERPRINT_BYTES], u32>,
    changes: Changes,
    bytes: usize,
    seal: u128,
}

impl Differ {
    pub fn new(fingerprints: &[u8]) -> Result<Self, Malformed> {
        match fingerprints.as_chunks::<FINGERPRINT_BYTES>() {
            (fingerprints, []) if fingerprints.len() <= WINDOW_RECORDS => {
                let positions = fingerprints.iter().copied().zip(0..).collect();
                Ok(Self { positions, changes: Changes::default(), bytes: 0, seal: 0 })
            }
            _ => Err(Malformed("the fingerprints are too many, or one is cut short")),
        }
    }

    /// Takes the records in key order. Returns the changes once there are `piece_bytes` of them.
    pub fn see(&mut self, key: &[u8], value: &[u8], piece_bytes: usize) -> Option<Changes> {
        let Marks { fingerprint, seal } = Marks::of(key, value);
        if let Some(position) = self.positions.remove(&fingerprint) {
            self.seal = self.seal.wrapping_add(seal);
            match self.changes.kept.last_mut() {
                Some(run) if run.to == position => run.to += 1,
                _ => self.changes.kept.push(Positions { from: position, to: position + 1 }),
            }
            return None;
        }
        let record = Record { key: Bytes::copy_from_slice(key), value: Bytes::copy_from_slice(value) };
        self.bytes += size_of::<Record>() + key.len() + value.len();
        self.changes.records.push(record);
        (self.bytes >= piece_bytes).then(|| {
            self.bytes = 0;
            std::mem::take(&mut self.changes)
        })
    }

    /// Returns the last changes, and the seal.
    pub fn finish(self) -> (Changes, Bytes) {
        (self.changes, Bytes::copy_from_slice(&self.seal.to_be_bytes()))
    }
}
