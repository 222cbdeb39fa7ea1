//! Values of the `raw` table.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use flotilla_engine::raw_value::RawValue;
use proptest::option;
use proptest::prelude::*;

use crate::damage::{bytes, damaged_bytes, edge_number};
use crate::runner::{for_all, for_all_doubtful};

fn value_and_expiry() -> impl Strategy<Value = (Vec<u8>, Option<SystemTime>)> {
    (bytes(20), option::of(edge_number().prop_map(|millis| UNIX_EPOCH + Duration::from_millis(millis))))
}

#[test]
fn a_value_comes_back_with_its_expiry() {
    for_all(value_and_expiry(), |(value, expires_at)| {
        let original = RawValue { value: &value, expires_at };
        assert_eq!(RawValue::decode(&original.encode()), Ok(original));
    });
}

pub fn stored_value() -> impl Strategy<Value = Vec<u8>> {
    value_and_expiry()
        .prop_map(|(value, expires_at)| RawValue { value: &value, expires_at }.encode().to_vec())
}

pub fn check_value(stored: &[u8]) -> bool {
    RawValue::decode(stored).inspect(|value| assert_eq!(value.encode(), stored)).is_ok()
}

#[test]
fn only_an_exact_encoding_is_accepted() {
    for_all_doubtful(damaged_bytes(stored_value()), |stored| check_value(&stored));
}
