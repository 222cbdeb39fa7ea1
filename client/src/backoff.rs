//! Pauses between retries.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

const SHORTEST: Duration = Duration::from_millis(2);
/// Short beside an election, so that a new leader is found soon after it wins.
const LONGEST: Duration = Duration::from_millis(200);

/// The first retry is immediate. Later pauses double, and are jittered to spread out callers that
/// failed together.
#[derive(Default)]
pub(crate) struct Backoff {
    ceiling: Duration,
}

impl Backoff {
    pub async fn pause(&mut self, deadline: Instant) {
        let pause = self.next_pause();
        if !pause.is_zero() {
            sleep_until(deadline.min(Instant::now() + pause)).await;
        }
    }

    fn next_pause(&mut self) -> Duration {
        let pause = self.ceiling.mul_f64(0.5 + fastrand::f64() / 2.0);
        self.ceiling = (self.ceiling * 2).clamp(SHORTEST, LONGEST);
        pause
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_grow_from_nothing_to_a_jittered_ceiling() {
        let mut backoff = Backoff::default();
        let pauses: Vec<_> = (0..100).map(|_| backoff.next_pause()).collect();
        assert_eq!(pauses[0], Duration::ZERO);
        assert!((SHORTEST / 2..=SHORTEST).contains(&pauses[1]));
        assert!(pauses[10..].iter().all(|pause| (LONGEST / 2..=LONGEST).contains(pause)));
        assert!(pauses[10..].iter().any(|pause| *pause != pauses[10]));
    }
}
