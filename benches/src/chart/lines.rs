//! Values by second, on an axis from zero.

use indicatif::HumanCount;

use super::{Chart, Colour, TITLE_BASELINE};

const HEIGHT: f64 = 250.0;
const TOP: f64 = 38.0;
const BOTTOM: f64 = HEIGHT - 26.0;
const LEFT: f64 = 66.0;
const RIGHT_ROOM: f64 = 26.0;
const VALUE_STEPS: f64 = 5.0;
const TIME_STEPS: f64 = 10.0;
/// A generous guess, as the font is the reader's.
const LETTER_WIDTH: f64 = 7.0;
/// Up to this many seconds, each gets a dot.
const MOST_DOTS: usize = 60;

pub struct Line<'a> {
    pub label: &'a str,
    pub colour: Colour,
    /// One for each second. `None` breaks the line.
    pub values: Vec<Option<f64>>,
}

pub fn lines(title: &str, width: f64, lines: &[Line<'_>]) -> Chart {
    let (mut chart, right) = (Chart::new(title, width, HEIGHT), width - RIGHT_ROOM);
    let seconds = lines.iter().map(|line| line.values.len()).fold(1, usize::max);
    let highest = lines.iter().flat_map(|line| line.values.iter().flatten().copied()).fold(0.0, f64::max);
    let value_step = if highest > 0.0 { round_step(highest / VALUE_STEPS) } else { 1.0 };
    let value_steps = (highest / value_step).ceil().max(1.0);
    let x = |second: f64| LEFT + (right - LEFT) * second / seconds as f64;
    let y = |value: f64| BOTTOM - (BOTTOM - TOP) * value / (value_steps * value_step);

    for value in (0..=value_steps as u32).map(|step| f64::from(step) * value_step) {
        chart.add(format!(r#"<path d="M{LEFT} {:.1}H{right}" class="grid"/>"#, y(value)));
        chart.text((LEFT - 8.0, y(value) + 4.0), "end", "tick", &tick_label(value, value_step));
    }
    for second in (0..=seconds).step_by(round_step((seconds as f64 / TIME_STEPS).max(1.0)) as usize) {
        chart.text((x(second as f64), HEIGHT - 7.0), "middle", "tick", &format!("{second} s"));
    }
    for Line { colour, values, .. } in lines {
        let mut path = String::new();
        for (second, value) in values.iter().enumerate() {
            let Some(value) = value else { continue };
            let (x, y) = (x(second as f64 + 0.5), y(*value));
            let continues = second > 0 && values[second - 1].is_some();
            // A stroke of no length still shows, so a value between two gaps is not lost.
            path += &if continues { format!("L{x:.1} {y:.1}") } else { format!("M{x:.1} {y:.1}h0") };
            if seconds <= MOST_DOTS {
                chart.add(format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="2.5" class="solid {colour}"/>"#));
            }
        }
        chart.add(format!(r#"<path d="{path}" class="line {colour}"/>"#));
    }
    draw_legend(&mut chart, right, lines);
    chart
}

fn draw_legend(chart: &mut Chart, right: f64, lines: &[Line<'_>]) {
    let mut left = right;
    for line in lines.iter().rev() {
        left -= LETTER_WIDTH * line.label.len() as f64;
        chart.text((left, TITLE_BASELINE), "start", "tick", line.label);
        chart.block((left - 15.0, TITLE_BASELINE - 9.0), (10.0, 10.0), line.colour);
        left -= 30.0;
    }
}

/// The least of 1, 2 or 5 times a power of ten that is no less than `step`.
fn round_step(step: f64) -> f64 {
    let power = 10f64.powf(step.log10().floor());
    power * [1.0, 2.0, 5.0].into_iter().find(|factor| factor * power >= step).unwrap_or(10.0)
}

fn tick_label(value: f64, step: f64) -> String {
    if step >= 1.0 {
        HumanCount(value.round() as u64).to_string()
    } else {
        format!("{value:.*}", (-step.log10()).ceil() as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn svg(values: &[Option<f64>]) -> String {
        lines("title", 492.0, &[Line { label: "a", colour: Colour::Main, values: values.to_vec() }]).inline()
    }

    #[test]
    fn ticks_are_round_numbers() {
        assert_eq!([0.03, 1.0, 1.1, 600.0].map(round_step), [0.05, 1.0, 2.0, 1000.0]);
        assert_eq!(
            [tick_label(0.15, 0.05), tick_label(0.3, 0.1), tick_label(4e4, 2e4)],
            ["0.15", "0.3", "40,000"]
        );
    }

    #[test]
    fn a_second_without_a_value_breaks_the_line() {
        let svg = svg(&[Some(0.0), Some(5.0), None, Some(5.0)]);
        assert!(svg.contains(r#"d="M116.0 224.0h0L216.0 38.0M416.0 38.0h0""#), "{svg}");
    }

    #[test]
    fn a_chart_of_nothing_still_has_its_axes() {
        for values in [&[][..], &[None], &[Some(0.0)]] {
            let svg = svg(values);
            assert!(svg.contains(">1 s<") && !svg.contains("NaN") && !svg.contains("inf"), "{svg}");
        }
    }
}
