//! The throughputs that were measured, as one SVG picture.

use crate::chart::{self, Bar, Chart, Colour, Line};
use crate::scenario::findings::{Case, Findings, median};

const WIDTH: f64 = 760.0;

/// A label, the case and figure that it shows, and a colour.
type Source = (&'static str, &'static str, &'static str, Colour);

/// The many ranges are left out, as they are comparable only with the few of their own case.
const PUTS: [Source; 4] = [
    ("Floor: bare RocksDBs", "puts", "floor.rate", Colour::Muted),
    ("Flotilla", "puts", "flotilla.rate", Colour::Main),
    ("Flotilla, unary calls", "unary", "flotilla.put.rate", Colour::Main),
    ("etcd", "puts", "etcd.rate", Colour::Second),
];

const GETS: [Source; 3] = [
    ("Flotilla", "gets", "flotilla.rate", Colour::Main),
    ("Flotilla, unary calls", "unary", "flotilla.get.rate", Colour::Main),
    ("etcd", "gets", "etcd.rate", Colour::Second),
];

/// Leaves out whatever was not measured.
pub fn draw(findings: &Findings) -> String {
    let charts = [
        bars("Puts a second, 256 clients", &PUTS, findings),
        bars("Linearizable gets a second, 256 clients", &GETS, findings),
        findings.case("sustained").and_then(sustained),
    ];
    chart::picture(WIDTH, charts.into_iter().flatten())
}

fn bars(title: &str, sources: &[Source], findings: &Findings) -> Option<Chart> {
    let bar = |(label, case, name, colour): &Source| {
        let figure = findings.case(case)?.figures.iter().find(|figure| figure.name == *name)?;
        Some(Bar { label, value: figure.median, colour: *colour })
    };
    let bars: Vec<_> = sources.iter().filter_map(bar).collect();
    (!bars.is_empty()).then(|| chart::bars(title, WIDTH, &bars))
}

fn sustained(case: &Case) -> Option<Chart> {
    let seconds = Some(&case.timeline).filter(|seconds| !seconds.is_empty())?;
    let lines = [
        Line {
            label: "each second",
            colour: Colour::Main,
            values: seconds.iter().copied().map(Some).collect(),
        },
        Line {
            label: "half the median",
            colour: Colour::Muted,
            values: vec![Some(median(seconds) / 2.0); seconds.len()],
        },
    ];
    Some(chart::lines("Sustained puts a second", WIDTH, &lines))
}
