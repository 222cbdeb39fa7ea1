//! Memcomparable keys.

use flotilla_proto::memcomparable::{decode, encode};
use proptest::prelude::*;

use crate::damage::{bytes, damaged_bytes};
use crate::runner::{for_all, for_all_doubtful};

#[test]
fn a_key_comes_back() {
    for_all(bytes(40), |key| assert_eq!(decode(&encode(&key)), Some(key)));
}

#[test]
fn encoded_keys_sort_as_the_keys_do_whatever_follows_them() {
    for_all((bytes(20), [bytes(10), bytes(10)], bytes(9)), |(prefix, ends, suffix)| {
        let mut keys = ends.map(|end| [&prefix[..], &end].concat());
        keys.sort();
        let [lower, higher] = keys;
        assert!(lower == higher || [encode(&lower), suffix].concat() < encode(&higher));
    });
}

pub fn check_key(encoded: &[u8]) -> bool {
    decode(encoded).inspect(|key| assert_eq!(encode(key), encoded)).is_some()
}

#[test]
fn only_an_exact_encoding_is_accepted() {
    for_all_doubtful(damaged_bytes(bytes(40).prop_map(|key| encode(&key))), |encoded| check_key(&encoded));
}
