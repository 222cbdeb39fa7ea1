//! The keys and values that every command and target shares.

use anyhow::{Result, ensure};
use bytes::{Bytes, BytesMut};
use flotilla_proto::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use flotilla_proto::units::{exact_size, parse_size};

/// Key numbers are padded with zeros, so that keys sort as their numbers do.
const DIGITS: usize = 12;
const PREFIX: &[u8] = b"key";
pub const MAX_KEYS: u64 = 10u64.pow(DIGITS as u32);
pub const KEY_BYTES: usize = PREFIX.len() + DIGITS;

#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Dataset {
    /// The number of keys
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..=MAX_KEYS))]
    pub keys: u64,

    /// The size of each key, like 15 or 1KiB
    #[arg(long, value_name = "SIZE", default_value_t = KEY_BYTES, value_parser = parse_key_size)]
    pub key_size: usize,

    /// The size of each value, like 256 or 4KiB
    #[arg(long, value_name = "SIZE", default_value = "256", value_parser = parse_value_size)]
    pub value_size: usize,
}

impl Dataset {
    pub const fn new(keys: u64, value_size: usize) -> Self {
        Self { keys, key_size: KEY_BYTES, value_size }
    }

    pub fn pair_bytes(&self) -> usize {
        self.key_size + self.value_size
    }

    /// Fails unless the key numbers below `count` can all be written in a key.
    pub fn ensure_room_for(&self, count: u64) -> Result<()> {
        let room = 10u64.pow(self.key_size.min(DIGITS) as u32);
        ensure!(
            count <= room,
            "there are only {room} keys of {} bytes; raise --key-size, or lower --keys",
            self.key_size
        );
        Ok(())
    }

    /// The first key number of one of `parts` equal parts. Part `parts` starts at the end.
    pub fn start_of_part(&self, part: u32, parts: u32) -> u64 {
        (u128::from(self.keys) * u128::from(part) / u128::from(parts)) as u64
    }

    /// The inverse of [`Generator::key`].
    pub fn number_of(&self, key: &[u8]) -> Option<u64> {
        let digits = key.strip_prefix(self.prefix()).filter(|_| key.len() == self.key_size)?;
        digits.iter().try_fold(0u64, |number, digit| {
            number.checked_mul(10)?.checked_add(char::from(*digit).to_digit(10)?.into())
        })
    }

    /// A key as text, for messages.
    pub fn name_of(&self, number: u64) -> String {
        Generator::new(*self).key(number).escape_ascii().to_string()
    }

    /// Short keys give up the prefix before they give up digits.
    fn prefix(&self) -> &'static [u8] {
        &PREFIX[..self.key_size.saturating_sub(DIGITS).min(PREFIX.len())]
    }
}

fn parse_key_size(text: &str) -> Result<usize, String> {
    match parse_size(text).map_err(|error| error.to_string())? {
        bytes if (1..=MAX_KEY_BYTES as u64).contains(&bytes) => Ok(bytes as usize),
        _ => Err(format!("a key may be from 1 byte to {}", exact_size(MAX_KEY_BYTES as u64))),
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

    pub fn fork(&self) -> Self {
        Self::new(self.dataset)
    }

    /// Makes room for this many keys and values in one piece.
    pub fn reserve(&mut self, pairs: usize) {
        self.buffer.reserve(pairs * self.dataset.pair_bytes());
    }

    pub fn key(&mut self, number: u64) -> Bytes {
        self.push_key(number);
        self.buffer.split().freeze()
    }

    /// The lowest key above that of `number`.
    pub fn key_after(&mut self, number: u64) -> Bytes {
        self.push_key(number);
        self.buffer.extend_from_slice(&[0]);
        self.buffer.split().freeze()
    }

    fn push_key(&mut self, mut number: u64) {
        let prefix = self.dataset.prefix();
        self.buffer.resize(self.dataset.key_size, b'0');
        let (start, digits) = self.buffer.split_at_mut(prefix.len());
        start.copy_from_slice(prefix);
        for digit in digits.iter_mut().rev().take(DIGITS) {
            *digit += (number % 10) as u8;
            number /= 10;
        }
    }

    /// Half fresh random bytes and half zeros, so it compresses to half, alone or among others.
    pub fn draft_value(&mut self) -> BytesMut {
        let size = self.dataset.value_size;
        self.buffer.resize(size, 0);
        self.random.fill(&mut self.buffer[..size.div_ceil(2)]);
        self.buffer.split()
    }

    pub fn value(&mut self) -> Bytes {
        self.draft_value().freeze()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DATASET: Dataset = Dataset::new(3, 256);

    #[test]
    fn keys_have_the_chosen_size_and_give_their_numbers_back() {
        for (key_size, key) in [(3, "907"), (13, "k000000000907"), (17, "key00000000000907")] {
            let dataset = Dataset { key_size, ..DATASET };
            assert_eq!(Generator::new(dataset).key(907), key);
            assert_eq!(dataset.number_of(key.as_bytes()), Some(907));
        }
        assert_eq!(DATASET.name_of(MAX_KEYS - 1), "key999999999999");
        for stranger in ["key1", "key00000000000x", "yek000000000001"] {
            assert_eq!(DATASET.number_of(stranger.as_bytes()), None);
        }
    }

    #[test]
    fn short_keys_have_room_for_few_numbers() {
        let dataset = Dataset { key_size: 3, ..DATASET };
        assert!(dataset.ensure_room_for(1000).is_ok());
        assert!(dataset.ensure_room_for(1001).unwrap_err().to_string().contains("--key-size"));
    }

    #[test]
    fn values_are_half_noise_and_half_zeros() {
        let mut generator = Generator::new(DATASET);
        let (first, second) = (generator.value(), generator.value());
        assert_ne!(first[..128], second[..128]);
        assert_eq!((&first[128..], &second[128..]), (&[0; 128][..], &[0; 128][..]));
    }
}
