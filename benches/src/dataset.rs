//! The keys and values that every command and target shares.

use std::fmt::Write;

use bytes::{Bytes, BytesMut};
use flotilla_proto::limits::MAX_VALUE_BYTES;
use flotilla_proto::units::{exact_size, parse_size};

/// Key numbers have twelve digits, so that keys sort as their numbers do.
const MAX_KEYS: u64 = 1_000_000_000_000;
pub const KEY_BYTES: usize = "key".len() + 12;

#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Dataset {
    /// The number of keys
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..=MAX_KEYS))]
    pub keys: u64,

    /// The size of each value, like 256 or 4KiB
    #[arg(long, default_value = "256", value_parser = parse_value_size)]
    pub value_size: usize,
}

impl Dataset {
    /// The first key number of one of `parts` equal parts. Part `parts` starts at the end.
    pub fn start_of_part(&self, part: u32, parts: u32) -> u64 {
        (u128::from(self.keys) * u128::from(part) / u128::from(parts)) as u64
    }
}

fn parse_value_size(text: &str) -> Result<usize, String> {
    let bytes = parse_size(text).map_err(|error| error.to_string())?;
    let limit = MAX_VALUE_BYTES as u64;
    if bytes <= limit {
        Ok(bytes as usize)
    } else {
        Err(format!("a value may be at most {}", exact_size(limit)))
    }
}

/// Makes one client's keys and values. They are cut from a buffer that is used again once they are
/// dropped, so a client with one request at a time does not allocate.
pub struct Generator {
    dataset: Dataset,
    random: fastrand::Rng,
    buffer: BytesMut,
}

impl Generator {
    pub fn new(dataset: Dataset) -> Self {
        Self { dataset, random: fastrand::Rng::new(), buffer: BytesMut::new() }
    }

    /// Makes room for this many keys and values in one piece.
    pub fn reserve(&mut self, pairs: usize) {
        self.buffer.reserve(pairs * (KEY_BYTES + self.dataset.value_size));
    }

    pub fn key(&mut self, number: u64) -> Bytes {
        self.buffer.reserve(KEY_BYTES);
        write!(self.buffer, "key{number:012}").expect("the buffer grows as needed");
        self.buffer.split().freeze()
    }

    pub fn uniform_key(&mut self) -> Bytes {
        let number = self.random.u64(..self.dataset.keys);
        self.key(number)
    }

    /// Half fresh random bytes and half zeros, so it compresses to half, alone or among others.
    pub fn value(&mut self) -> Bytes {
        let size = self.dataset.value_size;
        self.buffer.resize(size, 0);
        self.random.fill(&mut self.buffer[..size.div_ceil(2)]);
        self.buffer.split().freeze()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    const DATASET: Dataset = Dataset { keys: 3, value_size: 256 };

    #[test]
    fn keys_have_one_length_and_cover_the_dataset() {
        let mut generator = Generator::new(DATASET);
        assert_eq!(generator.key(MAX_KEYS - 1).len(), KEY_BYTES);
        let drawn: BTreeSet<_> = (0..1000).map(|_| generator.uniform_key()).collect();
        assert_eq!(Vec::from_iter(drawn), ["key000000000000", "key000000000001", "key000000000002"]);
    }

    #[test]
    fn values_are_half_noise_and_half_zeros() {
        let mut generator = Generator::new(DATASET);
        let (first, second) = (generator.value(), generator.value());
        assert_ne!(first[..128], second[..128]);
        assert_eq!((&first[128..], &second[128..]), (&[0; 128][..], &[0; 128][..]));
    }
}
