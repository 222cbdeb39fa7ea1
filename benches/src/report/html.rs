//! A report as one page that needs no script and nothing from outside.

use clap::ValueEnum;
use indicatif::HumanCount;

use super::{Config, Latency, Report, Second, Totals};
use crate::chart::{self, Colour, Line, escape};
use crate::workload::Workload;

const CHART_WIDTH: f64 = 880.0;
const STYLE: &str = include_str!("style.css");

impl Report {
    pub fn html(&self) -> String {
        let title = escape(&self.config.as_ref().map_or("Report".into(), Config::title));
        let sections = [self.tiles(), self.problems(), self.charts(), self.percentiles(), self.settings()];
        format!(
            "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>{title}</title>\n<style>\n{}{STYLE}</style>\n<main>\n<h1>{title}</h1>\n<p>{}</p>\n{}</main>\n</html>\n",
            chart::STYLE,
            self.summary(),
            sections.concat()
        )
    }

    fn is_load(&self) -> bool {
        self.config.as_ref().is_some_and(|config| config.workload.is_none())
    }

    fn rate_name(&self) -> &str {
        if self.is_load() { "Keys a second" } else { "Ops a second" }
    }

    fn summary(&self) -> String {
        let (ops, seconds) = (HumanCount(self.totals.ops), self.seconds);
        if self.is_load() {
            return format!("{ops} keys were written in {seconds:.1} s. Latency is that of a whole batch.");
        }
        let is_open = self.config.as_ref().is_some_and(|config| config.rate.is_some());
        let origin = if is_open { "was due" } else { "began" };
        format!(
            "{ops} operations succeeded in {seconds:.1} s. Latency counts from when an operation {origin}."
        )
    }

    fn tiles(&self) -> String {
        let Totals { ops_per_sec, errors, latency_ms, .. } = &self.totals;
        let mut tiles = vec![
            (self.rate_name(), whole(*ops_per_sec)),
            ("Median latency", millis(latency_ms.p50)),
            ("99th percentile", millis(latency_ms.p99)),
            ("Errors", HumanCount(*errors).to_string()),
        ];
        tiles.extend(
            self.verification.as_ref().map(|found| ("Wrong reads", HumanCount(found.violations).to_string())),
        );
        let tiles: String =
            tiles.iter().map(|(label, value)| format!("<div>{label}<b>{value}</b></div>")).collect();
        format!("<div class=\"tiles\">{tiles}</div>\n")
    }

    fn problems(&self) -> String {
        let violation = self.verification.as_ref().and_then(|found| found.first_violation.as_ref());
        let count = |count: u64| (count > 0).then(|| HumanCount(count).to_string());
        let problems = [
            ("The first wrong read", violation.cloned()),
            ("The first error", self.first_error.clone().filter(|error| Some(error) != violation)),
            ("Operations that were due and never started", count(self.not_started)),
            ("Errors in the warm-up", count(self.warm_up_errors)),
        ];
        let paragraph = |(label, text): (_, Option<String>)| {
            Some(format!("<p class=\"problem\">{label}: {}</p>\n", escape(&text?)))
        };
        problems.into_iter().filter_map(paragraph).collect()
    }

    fn charts(&self) -> String {
        let line = |label, colour, value: &dyn Fn(&Second) -> Option<f64>| Line {
            label,
            colour,
            values: self.timeline.iter().map(value).collect(),
        };
        let mut rates = vec![line("succeeded", Colour::Main, &|second| Some(second.ops_per_sec))];
        if self.totals.errors > 0 {
            let length = |second: &Second| (self.seconds - second.second as f64).min(1.0);
            rates.push(line("failed", Colour::Alarm, &|second| Some(second.errors as f64 / length(second))));
        }
        let latencies = [
            line("median", Colour::Main, &|second| second.p50_ms),
            line("99th percentile", Colour::Second, &|second| second.p99_ms),
        ];
        format!(
            "<div class=\"scrolls\">\n{}{}</div>\n",
            chart::lines(self.rate_name(), CHART_WIDTH, &rates).inline(),
            chart::lines("Latency, in milliseconds", CHART_WIDTH, &latencies).inline()
        )
    }

    fn percentiles(&self) -> String {
        let row = |name: &str, totals: &Totals| {
            let Latency { p50, p90, p99, p999, max } = totals.latency_ms;
            let counts = [
                HumanCount(totals.ops).to_string(),
                whole(totals.ops_per_sec),
                HumanCount(totals.errors).to_string(),
            ];
            let cells = counts.into_iter().chain([p50, p90, p99, p999, max].map(millis));
            let cells: String = cells.map(|cell| format!("<td>{cell}</td>")).collect();
            format!("<tr><td>{}</td>{cells}</tr>\n", name.replace('_', "-"))
        };
        let kinds = self.operations.iter().filter(|_| self.operations.len() > 1);
        let kinds: String = kinds.map(|(name, totals)| row(name, totals)).collect();
        let header = ["Operation", "Succeeded", "A second", "Errors", "p50", "p90", "p99", "p99.9", "Max"];
        format!(
            "<h2>Percentiles</h2>\n<div class=\"scrolls\"><table>\n<tr>{}</tr>\n{kinds}{}</table></div>\n",
            header.map(|name| format!("<th>{name}</th>")).concat(),
            row("all", &self.totals)
        )
    }

    fn settings(&self) -> String {
        let Some(config) = &self.config else { return String::new() };
        let count = |count: u64| HumanCount(count).to_string();
        let settings = [
            ("Endpoints", Some(config.endpoints.join(", "))),
            ("Keys", Some(format!("{}, of {} bytes", count(config.keys), count(config.key_size as u64)))),
            ("Values", Some(format!("{} bytes, half compressible", count(config.value_size as u64)))),
            ("Distribution", config.distribution.map(name_of)),
            ("Clients", config.clients.map(|clients| format!("{}, in a closed loop", count(clients.into())))),
            ("Rate", config.rate.map(|rate| format!("{} a second, in an open loop", count(rate.into())))),
            ("In flight", config.max_in_flight.map(|most| format!("at most {}", count(most as u64)))),
            ("Warm-up", config.warm_up_seconds.map(|seconds| format!("{seconds} s"))),
            ("Timeout", Some(format!("{} s", config.timeout_seconds))),
            ("Threads", Some(config.threads.to_string())),
            ("Verified", self.verification.as_ref().map(|found| format!("{} values", count(found.checked)))),
            ("Tool", Some(concat!("flotilla-bench ", env!("CARGO_PKG_VERSION")).into())),
        ];
        let row = |(name, value): (_, Option<String>)| {
            Some(format!("<tr><th>{name}</th><td>{}</td></tr>\n", escape(&value?)))
        };
        let rows: String = settings.into_iter().filter_map(row).collect();
        format!("<h2>Configuration</h2>\n<table class=\"config\">\n{rows}</table>\n")
    }
}

impl Config {
    fn title(&self) -> String {
        let work = match self.workload {
            None => "Load".into(),
            Some(Workload::Put) => "Puts".into(),
            Some(Workload::Get) => "Gets".into(),
            Some(letter) => format!("YCSB workload {}", name_of(letter).to_uppercase()),
        };
        format!("{work}: {}{}", self.target, if self.unary { ", with unary calls" } else { "" })
    }
}

fn name_of(choice: impl ValueEnum) -> String {
    choice.to_possible_value().expect("no choice is hidden").get_name().to_owned()
}

fn whole(value: f64) -> String {
    HumanCount(value.round() as u64).to_string()
}

/// Zero is what a histogram of no successes gives.
fn millis(value: f64) -> String {
    match value {
        0.0 => "–".into(),
        ..1.0 => format!("{value:.3} ms"),
        ..100.0 => format!("{value:.2} ms"),
        _ => format!("{} ms", whole(value)),
    }
}

#[cfg(test)]
mod tests {
    use anyhow::anyhow;
    use tokio::time::Instant;

    use super::*;
    use crate::report::Verification;
    use crate::tally::Tally;

    #[test]
    fn text_from_users_and_stores_is_escaped() {
        let (tally, now, text) = (Tally::new(), Instant::now(), |name| format!("<{name} a=\"&'\">"));
        tally.record(None, &Err(anyhow!(text("error"))), now, now);
        let report = Report {
            config: Some(Config { endpoints: vec![text("endpoint")], ..Config::default() }),
            verification: Some(Verification {
                checked: 1,
                violations: 1,
                first_violation: Some(text("wrong")),
            }),
            ..tally.report()
        };
        let page = report.html();
        for name in ["error", "endpoint", "wrong"] {
            assert!(page.contains(&format!("&lt;{name} a=&quot;&amp;&#39;&quot;&gt;")), "{page}");
            assert!(!page.contains(&format!("<{name}")), "{page}");
        }
    }
}
