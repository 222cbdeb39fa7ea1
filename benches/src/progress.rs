//! A live bar on standard error, if that is a terminal.

use std::collections::VecDeque;
use std::io::{self, IsTerminal};
use std::pin::pin;
use std::time::Duration;

use indicatif::{HumanCount, ProgressBar, ProgressStyle};
use tokio::time::{Instant, timeout};

use crate::tally::Tally;

const REDRAW_EVERY: Duration = Duration::from_millis(250);
/// The current rate is taken over this many redraws.
const RATE_SPAN: usize = 4;
const STEPS: u64 = 1000;

/// What fills the bar.
#[derive(Clone, Copy)]
pub enum Goal {
    Ops(u64),
    Time { warm_up: Duration, duration: Duration },
}

pub async fn show_during<T>(work: impl Future<Output = T>, tally: &Tally, goal: Goal) -> T {
    if !io::stderr().is_terminal() {
        return work.await;
    }
    let style =
        ProgressStyle::with_template("{bar:12} {percent:>3}%  {wide_msg}").expect("the template is valid");
    let (bar, started, mut work) = (ProgressBar::new(STEPS).with_style(style), Instant::now(), pin!(work));
    let (mut recent, mut mean_from) = (VecDeque::from([(Duration::ZERO, 0)]), (Duration::ZERO, 0));
    loop {
        if let Ok(outcome) = timeout(REDRAW_EVERY, &mut work).await {
            bar.finish_and_clear();
            return outcome;
        }
        let (glance, elapsed) = (tally.glance(), started.elapsed());
        let rate_since = |(then, ops): (Duration, u64)| {
            HumanCount(((glance.ops - ops) as f64 / (elapsed - then).as_secs_f64()) as u64)
        };
        let (fraction, is_warming_up) = match goal {
            Goal::Ops(ops) => (glance.ops as f64 / ops as f64, false),
            Goal::Time { warm_up, duration } => {
                (elapsed.div_duration_f64(warm_up + duration), elapsed < warm_up)
            }
        };
        let mut message = format!("{} ops/s", rate_since(recent[0]));
        if is_warming_up {
            message += " (warming up)";
            mean_from = (elapsed, glance.ops);
        } else {
            message += &format!(" (mean {})", rate_since(mean_from));
        }
        if let Some(p99) = glance.last_second.and_then(|second| second.p99_ms) {
            message += &format!(", p99 {p99:.1} ms");
        }
        bar.set_position((fraction.min(1.0) * STEPS as f64) as u64);
        bar.set_message(format!("{message}, {} errors", HumanCount(glance.errors)));
        recent.push_back((elapsed, glance.ops));
        if recent.len() > RATE_SPAN {
            recent.pop_front();
        }
    }
}
