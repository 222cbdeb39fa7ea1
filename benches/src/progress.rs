//! A live bar on standard error, if that is a terminal.

use std::io::{self, IsTerminal};
use std::pin::pin;
use std::time::Duration;

use indicatif::{HumanCount, ProgressBar, ProgressStyle};
use tokio::time::{Instant, timeout};

use crate::tally::Tally;

const REDRAW_EVERY: Duration = Duration::from_millis(250);
const STEPS: u64 = 1000;

/// What fills the bar.
#[derive(Clone, Copy)]
pub enum Goal {
    Ops(u64),
    Time(Duration),
}

pub async fn show_during<T>(work: impl Future<Output = T>, tally: &Tally, goal: Goal) -> T {
    if !io::stderr().is_terminal() {
        return work.await;
    }
    let style =
        ProgressStyle::with_template("{bar:30} {percent:>3}%  {wide_msg}").expect("the template is valid");
    let (bar, started, mut work) = (ProgressBar::new(STEPS).with_style(style), Instant::now(), pin!(work));
    loop {
        if let Ok(outcome) = timeout(REDRAW_EVERY, &mut work).await {
            bar.finish_and_clear();
            return outcome;
        }
        let so_far = tally.report(started.elapsed());
        let fraction = match goal {
            Goal::Ops(ops) => so_far.ops as f64 / ops as f64,
            Goal::Time(duration) => so_far.seconds / duration.as_secs_f64(),
        };
        let (rate, errors) = (HumanCount(so_far.ops_per_sec as u64), HumanCount(so_far.errors));
        bar.set_position((fraction.min(1.0) * STEPS as f64) as u64);
        bar.set_message(format!("{rate} ops/s, p99 {:.1} ms, {errors} errors", so_far.latency_ms.p99));
    }
}
