//! The order-preserving key encoding of the `txn` table.
//!
//! A key is cut into groups of eight bytes, the last one padded with zeros, and each group is
//! followed by 255 minus its padding. The last group always has some padding.

const GROUP: usize = 8;

pub fn encode(key: &[u8]) -> Vec<u8> {
    let mut encoded = Vec::with_capacity((key.len() / GROUP + 1) * (GROUP + 1));
    for start in (0..=key.len()).step_by(GROUP) {
        let group = &key[start..key.len().min(start + GROUP)];
        let padding = GROUP - group.len();
        encoded.extend_from_slice(group);
        encoded.extend_from_slice(&[0; GROUP][..padding]);
        encoded.push(u8::MAX - padding as u8);
    }
    encoded
}

/// The length of the encoded key that `bytes` starts with.
pub fn length(bytes: &[u8]) -> Option<usize> {
    let last = bytes.chunks_exact(GROUP + 1).position(|group| group[GROUP] != u8::MAX)?;
    Some((last + 1) * (GROUP + 1))
}

/// Returns `None` unless `encoded` is exactly one encoded key.
pub fn decode(encoded: &[u8]) -> Option<Vec<u8>> {
    let mut key = Vec::with_capacity(encoded.len());
    for group in encoded.chunks_exact(GROUP + 1) {
        let used = GROUP.checked_sub(usize::from(u8::MAX - group[GROUP]))?;
        key.extend_from_slice(&group[..used]);
    }
    (encode(&key) == encoded).then_some(key)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_what_tikv_clients_send() {
        assert_eq!(encode(b"tk"), b"tk\0\0\0\0\0\0\xf9");
        assert_eq!(encode(b"12345678"), b"12345678\xff\0\0\0\0\0\0\0\0\xf7");
    }

    #[test]
    fn decodes_whole_keys_only() {
        for length in 0..20 {
            let key = vec![0xfe; length];
            let encoded = encode(&key);
            assert_eq!(decode(&encoded), Some(key));
            assert_eq!(decode(&encoded[1..]), None);
            assert_eq!(decode(&[&encoded[..], &encoded[..]].concat()), None);
        }
    }
}
