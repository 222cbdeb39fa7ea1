//! The settings that are stored in the cluster and changed while it runs.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use flotilla_proto::units::{exact_duration, exact_size, parse_duration, parse_size};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub replicas: u64,
    pub split_size: u64,
    pub split_rate: u64,
    pub merge: bool,
    pub log_max_entries: u64,
    pub log_max_size: u64,
    pub snapshot_rate: u64,
    pub snapshot_link: bool,
    pub dead_after: Duration,
    pub balance: bool,
    pub check_interval: Option<Duration>,
    pub txn_retention: Option<Duration>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            replicas: 3,
            split_size: 256 << 20,
            split_rate: 20_000,
            merge: true,
            log_max_entries: 100_000,
            log_max_size: 64 << 20,
            snapshot_rate: 100 << 20,
            snapshot_link: true,
            dead_after: Duration::from_secs(300),
            balance: true,
            check_interval: Some(Duration::from_secs(24 * 3600)),
            txn_retention: None,
        }
    }
}

impl Settings {
    /// Names and values that this build does not know were set by a newer one, and are passed over.
    pub fn from_stored(stored: &BTreeMap<String, String>) -> Self {
        let mut settings = Self::default();
        for setting in &SETTINGS {
            if let Some(text) = stored.get(setting.name) {
                let _ = (setting.set)(&mut settings, text);
            }
        }
        settings
    }
}

pub struct Setting {
    pub name: &'static str,
    pub meaning: &'static str,
    set: fn(&mut Settings, &str) -> Result<(), String>,
    show: fn(&Settings) -> String,
}

pub static SETTINGS: [Setting; 12] = [
    Setting {
        name: "replicas",
        meaning: "Voters for each range",
        set: |settings, text| count(text, 1..=9).map(|value| settings.replicas = value),
        show: |settings| settings.replicas.to_string(),
    },
    Setting {
        name: "range.split_size",
        meaning: "A larger range is split",
        set: |settings, text| size(text, 64 << 10).map(|value| settings.split_size = value),
        show: |settings| exact_size(settings.split_size),
    },
    Setting {
        name: "range.split_rate",
        meaning: "Requests a second that split a range if they last; 0 is never",
        set: |settings, text| count(text, 0..=1_000_000_000).map(|value| settings.split_rate = value),
        show: |settings| settings.split_rate.to_string(),
    },
    Setting {
        name: "range.merge",
        meaning: "Whether small, quiet neighbours are merged",
        set: |settings, text| switch(text).map(|value| settings.merge = value),
        show: |settings| settings.merge.to_string(),
    },
    Setting {
        name: "log.max_entries",
        meaning: "A replica compacts its log above this many entries",
        set: |settings, text| count(text, 10..=1_000_000_000).map(|value| settings.log_max_entries = value),
        show: |settings| settings.log_max_entries.to_string(),
    },
    Setting {
        name: "log.max_size",
        meaning: "A replica compacts its log above this size",
        set: |settings, text| size(text, 4 << 10).map(|value| settings.log_max_size = value),
        show: |settings| exact_size(settings.log_max_size),
    },
    Setting {
        name: "snapshot.rate",
        meaning: "Bytes a second that a node sends, and that it receives; 0 is unlimited",
        set: |settings, text| {
            size(text.trim().trim_end_matches("/s"), 0).map(|value| settings.snapshot_rate = value)
        },
        show: |settings| exact_size(settings.snapshot_rate),
    },
    Setting {
        name: "snapshot.link",
        meaning: "Whether snapshots ship files as they are; if not, every key is rewritten",
        set: |settings, text| switch(text).map(|value| settings.snapshot_link = value),
        show: |settings| settings.snapshot_link.to_string(),
    },
    Setting {
        name: "node.dead_after",
        meaning: "Silence after which a node's replicas are rebuilt elsewhere",
        set: |settings, text| duration(text, Duration::from_secs(1)).map(|value| settings.dead_after = value),
        show: |settings| exact_duration(settings.dead_after),
    },
    Setting {
        name: "balance",
        meaning: "Whether replicas and leaders are evened out, spread over zones, and trimmed to `replicas`",
        set: |settings, text| switch(text).map(|value| settings.balance = value),
        show: |settings| settings.balance.to_string(),
    },
    Setting {
        name: "check.interval",
        meaning: "How often files are read through and replicas compared in the background; off is never",
        set: |settings, text| {
            duration_or_off(text, Duration::from_secs(1)).map(|value| settings.check_interval = value)
        },
        show: |settings| settings.check_interval.map_or("off".into(), exact_duration),
    },
    Setting {
        name: "txn.retention",
        meaning: "The age at which old versions are given up; off leaves that to clients' collectors",
        set: |settings, text| {
            duration_or_off(text, Duration::from_secs(1)).map(|value| settings.txn_retention = value)
        },
        show: |settings| settings.txn_retention.map_or("off".into(), exact_duration),
    },
];

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SettingError {
    #[error("no setting is named {0:?}; the settings are {names}", names = SETTINGS.each_ref().map(|known| known.name).join(", "))]
    Unknown(String),
    #[error("cannot set {name}: {cause}")]
    Value { name: &'static str, cause: String },
}

impl Setting {
    pub fn named(name: &str) -> Result<&'static Self, SettingError> {
        let known = SETTINGS.iter().find(|setting| setting.name.eq_ignore_ascii_case(name.trim()));
        known.ok_or_else(|| SettingError::Unknown(name.to_owned()))
    }

    pub fn value_in(&self, settings: &Settings) -> String {
        (self.show)(settings)
    }

    /// Checks a value as someone typed it, and returns it as it is stored and shown.
    pub fn canonical(&self, text: &str) -> Result<String, SettingError> {
        let mut settings = Settings::default();
        (self.set)(&mut settings, text).map_err(|cause| SettingError::Value { name: self.name, cause })?;
        Ok(self.value_in(&settings))
    }
}

fn count(text: &str, allowed: RangeInclusive<u64>) -> Result<u64, String> {
    let value = text.trim().replace('_', "").parse().ok().filter(|value| allowed.contains(value));
    value.ok_or_else(|| {
        format!("{text:?} is not a whole number from {} to {}", allowed.start(), allowed.end())
    })
}

fn size(text: &str, least: u64) -> Result<u64, String> {
    let value = parse_size(text).map_err(|error| error.to_string())?;
    if value >= least {
        Ok(value)
    } else {
        Err(format!("{text:?} is below the minimum of {}", exact_size(least)))
    }
}

fn duration(text: &str, least: Duration) -> Result<Duration, String> {
    let value = parse_duration(text).map_err(|error| error.to_string())?;
    if value >= least {
        Ok(value)
    } else {
        Err(format!("{text:?} is below the minimum of {}", exact_duration(least)))
    }
}

fn duration_or_off(text: &str, least: Duration) -> Result<Option<Duration>, String> {
    if switch(text) == Ok(false) { Ok(None) } else { duration(text, least).map(Some) }
}

fn switch(text: &str) -> Result<bool, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "on" | "yes" | "1" => Ok(true),
        "false" | "off" | "no" | "0" => Ok(false),
        _ => Err(format!("{text:?} is neither true nor false")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn typed_values_are_stored_in_one_form() {
        let cases = [
            ("log.max_size", "64 mb", "64MiB"),
            ("snapshot.rate", "8MB/s", "8MiB"),
            ("balance", "OFF", "false"),
            ("node.dead_after", "300 s", "5m"),
        ];
        for (name, typed, stored) in cases {
            assert_eq!(Setting::named(name).unwrap().canonical(typed).unwrap(), stored);
        }
    }

    #[test]
    fn every_default_is_a_valid_value() {
        for setting in &SETTINGS {
            let default = setting.value_in(&Settings::default());
            assert_eq!(setting.canonical(&default), Ok(default));
        }
    }

    #[test]
    fn refusals_name_the_cause() {
        let error = Setting::named("replicas").unwrap().canonical("0").unwrap_err();
        assert_eq!(error.to_string(), r#"cannot set replicas: "0" is not a whole number from 1 to 9"#);
        assert!(Setting::named("replica").err().unwrap().to_string().contains("replicas, range.split_size"));
    }

    #[test]
    fn what_a_newer_build_stored_is_passed_over() {
        let stored = [("replicas", "5"), ("balance", "sometimes"), ("novelty", "1")];
        let settings = Settings::from_stored(&stored.map(|(name, value)| (name.into(), value.into())).into());
        assert_eq!(settings, Settings { replicas: 5, ..Settings::default() });
    }
}
