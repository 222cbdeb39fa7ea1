//! Settings, as they are typed and as they are stored.

use std::collections::BTreeMap;

use flotilla_placement::{SETTINGS, Setting, Settings};
use proptest::prelude::*;
use proptest::sample::select;

use crate::damage::damaged_text;
use crate::runner::for_all_doubtful;
use crate::units::{duration_text, size_text};

pub fn name() -> impl Strategy<Value = String> {
    select(SETTINGS.iter().map(|setting| setting.name.to_owned()).collect::<Vec<_>>())
}

/// Fit for some setting, or nearly.
pub fn value() -> impl Strategy<Value = String> {
    let word = select(&["true", "OFF", "yes", "0", "3", "1_000", "8MB/s"][..]).prop_map(String::from);
    let plausible = prop_oneof![size_text(), duration_text(), word].boxed();
    prop_oneof![plausible.clone(), damaged_text(plausible)]
}

fn stored(name: &str, value: &str) -> Settings {
    Settings::from_stored(&BTreeMap::from([(name.to_owned(), value.to_owned())]))
}

pub fn check_acceptance(name: &str, typed: &str) -> bool {
    let setting = Setting::named(name).unwrap();
    let Ok(canonical) = setting.canonical(typed) else { return false };
    let settings = stored(setting.name, &canonical);
    assert_eq!(settings, stored(setting.name, typed));
    assert_eq!(setting.value_in(&settings), canonical);
    for other in SETTINGS.iter().filter(|other| other.name != setting.name) {
        assert_eq!(other.value_in(&settings), other.value_in(&Settings::default()));
    }
    true
}

#[test]
fn a_value_that_is_accepted_comes_back_from_storage_and_changes_no_other_setting() {
    for_all_doubtful((name(), value()), |(name, typed)| check_acceptance(&name, &typed));
}

pub fn check_refusal(name: &str, value: &str) -> bool {
    let is_valid = Setting::named(name).and_then(|setting| setting.canonical(value)).is_ok();
    assert!(is_valid || stored(name, value) == Settings::default());
    is_valid
}

#[test]
fn a_name_or_value_that_is_refused_is_passed_over_in_storage() {
    for_all_doubtful((prop_oneof![name(), damaged_text(name())], value()), |(name, value)| {
        check_refusal(&name, &value)
    });
}
