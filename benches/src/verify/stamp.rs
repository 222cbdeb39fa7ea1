//! The first bytes of a value, which say what it is.
//!
//! They are a checksum of all the rest, a random salt, and the fields. The fields are masked with
//! noise drawn from the salt, so that a value compresses no better for having a stamp.

use bytes::{Bytes, BytesMut};

pub const STAMP_BYTES: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    /// The number of the key that the value was written to.
    pub key: u64,
    /// Chosen at random for each `load` and `run`.
    pub writer: u64,
    pub sequence: u64,
}

impl Stamp {
    /// `value` must start with noise. One that is too short for a stamp stays as it is.
    pub fn seal(self, mut value: BytesMut) -> Bytes {
        if value.len() >= STAMP_BYTES {
            let (words, _) = value.as_chunks_mut();
            let mut mask = mask(words[0]);
            for (word, field) in words[1..].iter_mut().zip([self.key, self.writer, self.sequence]) {
                *word = (field ^ mask.next()).to_le_bytes();
            }
            let checksum = crc32fast::hash(&value[4..]);
            value[..4].copy_from_slice(&checksum.to_le_bytes());
        }
        value.freeze()
    }

    /// `None` if the value is damaged or never had a stamp.
    pub fn of(value: &[u8]) -> Option<Self> {
        let [head, fields @ ..]: [[u8; 8]; 4] = *value.as_chunks().0.first_chunk()?;
        let mut mask = mask(head);
        let [key, writer, sequence] = fields.map(|word| u64::from_le_bytes(word) ^ mask.next());
        (head[..4] == crc32fast::hash(&value[4..]).to_le_bytes()).then_some(Self { key, writer, sequence })
    }
}

fn mask(checksum_and_salt: [u8; 8]) -> Mask {
    Mask(u64::from_le_bytes(checksum_and_salt) >> 32)
}

/// SplitMix64. A library's generator could change its output, and stored stamps outlive builds.
struct Mask(u64);

impl Mask {
    fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let word = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let word = (word ^ (word >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        word ^ (word >> 31)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dataset::{Dataset, Generator};

    const STAMP: Stamp = Stamp { key: 7, writer: 8, sequence: 9 };

    fn sealed(size: usize) -> Bytes {
        STAMP.seal(Generator::new(Dataset::new(1, size)).draft_value())
    }

    #[test]
    fn a_stamp_is_read_back_if_there_is_room_for_it() {
        assert_eq!(
            [0, 31, 32, 257].map(|size| Stamp::of(&sealed(size))),
            [None, None, Some(STAMP), Some(STAMP)]
        );
    }

    #[test]
    fn any_flipped_bit_or_cut_is_noticed() {
        let value = sealed(100);
        for index in 0..value.len() {
            let mut damaged = value.to_vec();
            damaged[index] ^= 1 << (index % 8);
            assert_eq!((Stamp::of(&damaged), Stamp::of(&value[..index])), (None, None), "at {index}");
        }
    }

    #[test]
    fn equal_stamps_share_no_bytes_to_compress() {
        let (first, second) = (sealed(64), sealed(64));
        assert!(first[..32].chunks(8).zip(second.chunks(8)).all(|(first, second)| first != second));
        assert_eq!(first[32..], [0; 32]);
    }
}
