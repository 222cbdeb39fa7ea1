//! Shows what a long command is doing, on standard error and only if that is a terminal.

use std::time::Duration;

use flotilla_proto::admin::Progress;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::escape;

const REDRAW_EVERY: Duration = Duration::from_millis(100);
const SPINNER: &str = "{spinner} {wide_msg}";
const BAR: &str = "{spinner} {msg} {wide_bar} {binary_bytes}/{binary_total_bytes}, {binary_bytes_per_sec}";

/// Leaves nothing on the screen once it is dropped.
pub struct Indicator(ProgressBar);

impl Indicator {
    pub fn new(step: &str) -> Self {
        let indicator = Self(ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear));
        indicator.step(step);
        if !indicator.0.is_hidden() {
            indicator.0.enable_steady_tick(REDRAW_EVERY);
        }
        indicator
    }

    pub fn step(&self, step: &str) {
        self.show(SPINNER, step);
    }

    pub fn update(&self, progress: Progress) {
        if progress.total_bytes == 0 {
            return self.step(&progress.step);
        }
        self.0.set_length(progress.total_bytes);
        self.0.set_position(progress.done_bytes);
        self.show(BAR, &progress.step);
    }

    fn show(&self, template: &str, step: &str) {
        self.0.set_style(ProgressStyle::with_template(template).expect("the templates are valid"));
        self.0.set_message(escape::bytes(step));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_transfer_of_known_size_fills_the_bar() {
        let indicator = Indicator(ProgressBar::hidden());
        indicator.step("building");
        indicator.update(Progress { step: "sending".into(), done_bytes: 3, total_bytes: 4 });
        let bar = &indicator.0;
        assert_eq!((bar.message().as_str(), bar.position(), bar.length()), ("sending", 3, Some(4)));
    }
}
