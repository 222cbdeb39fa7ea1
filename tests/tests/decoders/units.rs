//! Sizes and durations.

use std::time::Duration;

use flotilla_proto::units::{exact_duration, exact_size, parse_duration, parse_size, rounded_size};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use crate::damage::{damaged_text, edge_number};
use crate::runner::{for_all, for_all_doubtful};

fn size() -> impl Strategy<Value = u64> {
    (edge_number(), 0..64u32, 0..64u32).prop_map(|(number, right, left)| number >> right << left)
}

/// Includes the amounts at which a smaller unit carries into a larger one.
fn amount() -> impl Strategy<Value = String> {
    let whole = || prop_oneof![0..100u64, edge_number(), (0..20u32).prop_map(|power| 10u64.pow(power))];
    prop_oneof![
        4 => whole().prop_map(|whole| whole.to_string()),
        1 => (whole(), whole()).prop_map(|(whole, fraction)| format!("{whole}.{fraction}")),
    ]
}

pub fn size_text() -> impl Strategy<Value = String> {
    let unit = select(&["", "b", " bytes", "k", "KiB", " mb", "Mi", "G", "TiB"][..]);
    (amount(), unit).prop_map(|(amount, unit)| amount + unit)
}

pub fn duration_text() -> impl Strategy<Value = String> {
    let unit = select(&["ns", "us", "ms", "s", " s", "M", "h", "days", "weeks", "months", "y"][..]);
    vec((amount(), unit).prop_map(|(amount, unit)| amount + unit), 1..4).prop_map(|terms| terms.join(" "))
}

#[test]
fn an_exact_size_comes_back() {
    for_all(size(), |bytes| assert_eq!(parse_size(&exact_size(bytes)), Ok(bytes)));
}

#[test]
fn a_rounded_size_comes_back_to_within_its_rounding() {
    for_all(size().prop_map(|bytes| bytes / 2), |bytes| {
        assert!(parse_size(&rounded_size(bytes)).unwrap().abs_diff(bytes) <= bytes / 19);
    });
}

#[test]
fn a_whole_size_is_its_number_times_its_unit_or_too_large() {
    for_all_doubtful((size(), 0..5usize), |(number, power)| {
        let expected = u64::try_from(u128::from(number) << (10 * power)).ok();
        assert_eq!(parse_size(&format!("{number} {}", ["B", "kb", "M", "GiB", "ti"][power])).ok(), expected);
        expected.is_some()
    });
}

pub fn check_size(text: &str) -> bool {
    let parsed = parse_size(text);
    match &parsed {
        Ok(bytes) => assert_eq!(parse_size(&exact_size(*bytes)), parsed),
        Err(error) => assert!(error.to_string().contains(&format!("{text:?}"))),
    }
    parsed.is_ok()
}

#[test]
fn any_text_is_a_size_or_is_named_in_the_refusal() {
    for_all_doubtful(prop_oneof![size_text(), damaged_text(size_text())], |text| check_size(&text));
}

#[test]
fn an_exact_duration_comes_back() {
    for_all((size(), prop_oneof![Just(0), 0..1_000_000_000u32]), |(seconds, nanos)| {
        let duration = Duration::new(seconds >> 6, nanos);
        assert_eq!(parse_duration(&exact_duration(duration)), Ok(duration));
    });
}

pub fn check_duration(text: &str) -> bool {
    let parsed = parse_duration(text);
    match &parsed {
        Ok(duration) => assert_eq!(parse_duration(&exact_duration(*duration)), parsed),
        Err(error) => assert!(error.to_string().contains(&format!("{text:?}"))),
    }
    parsed.is_ok()
}

#[test]
fn any_text_is_a_duration_or_is_named_in_the_refusal() {
    for_all_doubtful(prop_oneof![duration_text(), damaged_text(duration_text())], |text| {
        check_duration(&text)
    });
}
