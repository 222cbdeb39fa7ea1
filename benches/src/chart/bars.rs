//! Horizontal bars from zero, each with its value.

use indicatif::HumanCount;

use super::{Chart, Colour};

const TOP: f64 = 32.0;
const ROW: f64 = 28.0;
const THICKNESS: f64 = 20.0;
const LABEL_ROOM: f64 = 170.0;
const VALUE_ROOM: f64 = 80.0;
const GAP: f64 = 8.0;

pub struct Bar<'a> {
    pub label: &'a str,
    pub value: f64,
    pub colour: Colour,
}

pub fn bars(title: &str, width: f64, bars: &[Bar<'_>]) -> Chart {
    let mut chart = Chart::new(title, width, TOP + ROW * bars.len() as f64);
    let highest = bars.iter().map(|bar| bar.value).fold(1.0, f64::max);
    for (row, bar) in bars.iter().enumerate() {
        let (top, length) = (TOP + ROW * row as f64, (width - LABEL_ROOM - VALUE_ROOM) * bar.value / highest);
        let (baseline, value) = (top + THICKNESS * 0.75, HumanCount(bar.value.round() as u64).to_string());
        chart.text((LABEL_ROOM - GAP, baseline), "end", "label", bar.label);
        chart.block((LABEL_ROOM, top), (length, THICKNESS), bar.colour);
        chart.text((LABEL_ROOM + length + GAP, baseline), "start", "label", &value);
    }
    chart
}
