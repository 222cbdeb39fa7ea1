//! Findings as text.

use std::fmt;

use flotilla_proto::units::rounded_size;
use indicatif::HumanCount;

use super::findings::{Case, Findings, Outcome, Target, Unit};

impl Unit {
    pub fn show(self, value: f64) -> String {
        let sign = if value < 0.0 { "-" } else { "" };
        match self {
            _ if !value.is_finite() => "undefined".into(),
            Self::Bytes => format!("{sign}{}", rounded_size(value.abs() as u64)),
            Self::BytesPerSecond => format!("{}/s", Self::Bytes.show(value)),
            Self::Count => format!("{sign}{}", HumanCount(value.abs().round() as u64)),
            Self::Fraction => format!("{:.2}%", value * 100.0),
            Self::PerOperation => format!("{value:.4}"),
            Self::PerSecond => format!("{}/s", Self::Count.show(value)),
            Self::Ratio => format!("{value:.3}x"),
            Self::Seconds if value.abs() < 1e-3 => format!("{:.1} µs", value * 1e6),
            Self::Seconds if value.abs() < 1.0 => format!("{:.2} ms", value * 1e3),
            Self::Seconds => format!("{value:.2} s"),
        }
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cases: Vec<_> = self.cases.iter().map(Case::to_string).collect();
        f.write_str(cases.join("\n").trim_end())
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "== {} ==", self.name)?;
        self.notes.iter().try_for_each(|note| writeln!(f, "{note}"))?;
        let figures = self.figures.iter().map(|figure| {
            let runs: Vec<_> = figure.runs.iter().map(|value| figure.unit.show(*value)).collect();
            [figure.name.clone(), figure.unit.show(figure.median), runs.join(" | ")]
        });
        write_table(f, ["FIGURE", "MEDIAN", "RUNS"], figures.collect())?;
        write_table(f, ["RESULT", "VALUE", "TARGET"], self.results.iter().map(result_row).collect())?;
        self.error.iter().try_for_each(|error| writeln!(f, "DID NOT FINISH: {error}"))
    }
}

fn result_row(result: &Outcome) -> [String; 3] {
    let target = result.target.map_or_else(String::new, |target| {
        let (words, bound) = match target {
            Target::AtLeast(bound) => ("at least", bound),
            Target::AtMost(bound) => ("at most", bound),
            Target::Under(bound) => ("under", bound),
        };
        let verdict = if result.met == Some(true) { "met" } else { "MISSED" };
        format!("{words} {}: {verdict}", result.unit.show(bound))
    });
    [result.name.clone(), result.unit.show(result.value), target]
}

fn write_table(f: &mut fmt::Formatter<'_>, header: [&str; 3], mut rows: Vec<[String; 3]>) -> fmt::Result {
    if rows.is_empty() {
        return Ok(());
    }
    rows.insert(0, header.map(String::from));
    let [name_width, value_width] =
        [0, 1].map(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    writeln!(f)?;
    rows.iter().try_for_each(|[name, value, rest]| {
        writeln!(f, "{}", format!("  {name:name_width$}  {value:>value_width$}  {rest}").trim_end())
    })
}
