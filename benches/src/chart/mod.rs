//! Charts as SVG that needs no script and nothing from outside, in light and dark.

mod bars;
mod lines;

use std::fmt;

pub use self::bars::{Bar, bars};
pub use self::lines::{Line, lines};

pub const STYLE: &str = include_str!("style.css");

const TITLE_BASELINE: f64 = 18.0;
const MARGIN: f64 = 20.0;

#[derive(Clone, Copy)]
pub enum Colour {
    Main,
    Second,
    Alarm,
    Muted,
}

/// As a class of [`STYLE`].
impl fmt::Display for Colour {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Main => "main",
            Self::Second => "second",
            Self::Alarm => "alarm",
            Self::Muted => "muted",
        })
    }
}

pub struct Chart {
    title: String,
    width: f64,
    height: f64,
    shapes: String,
}

impl Chart {
    fn new(title: &str, width: f64, height: f64) -> Self {
        let mut chart = Self { title: escape(title), width, height, shapes: String::new() };
        chart.text((0.0, TITLE_BASELINE), "start", "title", title);
        chart
    }

    fn text(&mut self, (x, y): (f64, f64), anchor: &str, class: &str, text: &str) {
        self.add(format!(
            r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}" class="{class}">{}</text>"#,
            escape(text)
        ));
    }

    fn block(&mut self, (x, y): (f64, f64), (width, height): (f64, f64), colour: Colour) {
        self.add(format!(r#"<rect x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height}" rx="2" class="solid {colour}"/>"#));
    }

    fn add(&mut self, shape: String) {
        self.shapes.extend([&shape, "\n"]);
    }

    /// For a page that has [`STYLE`].
    pub fn inline(&self) -> String {
        let Self { title, width, height, shapes } = self;
        format!(
            "<svg viewBox=\"0 0 {width} {height}\" role=\"img\" aria-label=\"{title}\">\n{shapes}</svg>\n"
        )
    }
}

/// A file of charts, one below another.
pub fn picture(chart_width: f64, charts: impl Iterator<Item = Chart>) -> String {
    let (width, mut height, mut groups) = (chart_width + 2.0 * MARGIN, MARGIN, String::new());
    for chart in charts {
        groups += &format!("<g transform=\"translate({MARGIN} {height})\">\n{}</g>\n", chart.shapes);
        height += chart.height + MARGIN;
    }
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" \
         viewBox=\"0 0 {width} {height}\">\n<style>\n{STYLE}</style>\n\
         <rect width=\"100%\" height=\"100%\" class=\"paper\"/>\n{groups}</svg>\n"
    )
}

/// Makes any text safe as the content of an element, or as a quoted attribute.
pub fn escape(text: &str) -> String {
    [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")]
        .into_iter()
        .fold(text.to_owned(), |text, (special, entity)| text.replace(special, entity))
}
