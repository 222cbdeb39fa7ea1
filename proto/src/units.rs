//! Sizes and durations as people type them.

use std::time::Duration;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum UnitError {
    #[error("{0:?} is not a size; write it like 4096, 512KiB, 64 mb or 1.5GiB")]
    Size(String),
    #[error("{0:?} is not a duration; write it with a unit, like 500ms, 90s, 5m or 1h 30m")]
    Duration(String),
}

const SIZE_UNITS: [&str; 5] = ["B", "KiB", "MiB", "GiB", "TiB"];

/// Every unit is a power of 1024, so `64 mb` and `64MiB` are the same size.
pub fn parse_size(text: &str) -> Result<u64, UnitError> {
    let invalid = || UnitError::Size(text.to_owned());
    let lowered = text.trim().to_ascii_lowercase();
    let (number, unit) = lowered.split_at(lowered.find(|c: char| c.is_alphabetic()).unwrap_or(lowered.len()));
    let power = match unit {
        "" | "b" | "byte" | "bytes" => 0,
        "k" | "kb" | "ki" | "kib" => 1,
        "m" | "mb" | "mi" | "mib" => 2,
        "g" | "gb" | "gi" | "gib" => 3,
        "t" | "tb" | "ti" | "tib" => 4,
        _ => return Err(invalid()),
    };
    let (number, scale) = (number.trim_end().replace('_', ""), 1u64 << (10 * power));
    if let Ok(whole) = number.parse::<u64>() {
        return whole.checked_mul(scale).ok_or_else(invalid);
    }
    let bytes = number.parse::<f64>().map_err(|_| invalid())? * scale as f64;
    if power > 0 && (1.0..u64::MAX as f64).contains(&bytes) { Ok(bytes as u64) } else { Err(invalid()) }
}

/// Writes a size in the largest unit that loses nothing, so that it parses back to the same value.
pub fn exact_size(bytes: u64) -> String {
    match (1..SIZE_UNITS.len()).rev().find(|power| bytes > 0 && bytes.is_multiple_of(1 << (10 * power))) {
        Some(power) => format!("{}{}", bytes >> (10 * power), SIZE_UNITS[power]),
        None => bytes.to_string(),
    }
}

/// Writes a size for reading, to one decimal place.
pub fn rounded_size(bytes: u64) -> String {
    match (1..SIZE_UNITS.len()).rev().find(|power| bytes >= 1 << (10 * power)) {
        Some(power) => format!("{:.1} {}", bytes as f64 / (1u64 << (10 * power)) as f64, SIZE_UNITS[power]),
        None => format!("{bytes} B"),
    }
}

pub fn parse_duration(text: &str) -> Result<Duration, UnitError> {
    // The parser can panic on a sum of 2^64 seconds, which these two limits keep out of reach.
    const MOST_BYTES: usize = 200;
    const MOST_DIGITS: usize = 10;
    // So that whatever is accepted is written back within those limits.
    const LONGEST: Duration = Duration::from_secs(1 << 58);
    // It reads the digits on either side of a space as one number.
    let unspaced = text.replace(char::is_whitespace, "");
    let is_modest = text.len() <= MOST_BYTES
        && unspaced.split(|c: char| !c.is_ascii_digit()).all(|number| number.len() <= MOST_DIGITS);
    // Lower case, because the parser would read "5M" as five months.
    let parsed = is_modest.then(|| humantime::parse_duration(&text.trim().to_lowercase()).ok()).flatten();
    parsed.filter(|duration| *duration < LONGEST).ok_or_else(|| UnitError::Duration(text.to_owned()))
}

pub fn exact_duration(duration: Duration) -> String {
    humantime::format_duration(duration).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_type_them() {
        for text in ["64MiB", "64 mb", " 64M ", "65536k", "67108864", "67_108_864 bytes", "0.0625 GiB"] {
            assert_eq!(parse_size(text), Ok(64 << 20), "{text}");
        }
    }

    #[test]
    fn what_is_not_a_size_is_refused() {
        for text in ["", "mb", "-1", "-1mb", "1.5", "1,5 GiB", "12 parsecs", "99999999999 TiB", "nan", "6é"]
        {
            assert_eq!(parse_size(text), Err(UnitError::Size(text.into())));
        }
    }

    #[test]
    fn exact_sizes_parse_back() {
        for bytes in [0, 1, 1023, 1024, 1536, 100 << 20, u64::MAX] {
            assert_eq!(parse_size(&exact_size(bytes)), Ok(bytes));
        }
    }

    #[test]
    fn durations_need_a_unit() {
        for text in ["90s", "90 s", "1m 30s", "1M30S", "90 seconds", "1.5m"] {
            assert_eq!(parse_duration(text), Ok(Duration::from_secs(90)), "{text}");
        }
        assert!(parse_duration("90").is_err());
    }

    #[test]
    fn a_duration_too_long_to_count_is_refused() {
        for text in
            ["18446744073709551615s 1000000us", "1844674407 3709551615s 1000ms", &"9999999999y".repeat(60)]
        {
            assert_eq!(parse_duration(text), Err(UnitError::Duration(text.into())));
        }
    }
}
