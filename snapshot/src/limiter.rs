//! Paces all of a node's transfers in one direction to a shared rate.

use std::time::Duration;

use tokio::sync::{Mutex, watch};
use tokio::time::Instant;

use crate::CHUNK_BYTES;

/// How far a late sender may catch up. It covers timer slack and short disk waits.
const BURST: Duration = Duration::from_millis(100);

pub(crate) struct Limiter {
    /// Bytes a second, or zero for no limit.
    rate: watch::Sender<u64>,
    /// When the bytes let through so far will have been paid for. The lock is fair, so transfers take turns.
    paid_until: Mutex<Instant>,
}

impl Limiter {
    pub fn new(rate: u64) -> Self {
        Self { rate: watch::Sender::new(rate), paid_until: Mutex::new(Instant::now()) }
    }

    /// Takes effect at once, for those waiting too.
    pub fn set_rate(&self, rate: u64) {
        self.rate.send_if_modified(|current| std::mem::replace(current, rate) != rate);
    }

    /// Smaller at low rates, so that the other side keeps seeing progress.
    pub fn chunk_bytes(&self) -> usize {
        match *self.rate.borrow() {
            0 => CHUNK_BYTES,
            rate => (rate / 8).clamp(1, CHUNK_BYTES as u64) as usize,
        }
    }

    pub async fn admit(&self, bytes: usize) {
        let mut paid_until = self.paid_until.lock().await;
        let mut rates = self.rate.subscribe();
        let start = (*paid_until).max(Instant::now() - BURST);
        loop {
            let rate = *rates.borrow_and_update();
            if rate == 0 || bytes == 0 {
                return;
            }
            let due = start + Duration::from_secs_f64(bytes as f64 / rate as f64);
            if tokio::time::timeout_at(due, rates.changed()).await.is_err() {
                *paid_until = due;
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn transfers_share_the_rate() {
        let (limiter, start) = (Limiter::new(1000), Instant::now());
        let transfer = || async {
            for _ in 0..50 {
                limiter.admit(100).await;
            }
        };
        tokio::join!(transfer(), transfer());
        assert_eq!(start.elapsed().as_secs(), 10);
    }

    #[tokio::test(start_paused = true)]
    async fn a_new_rate_frees_those_waiting() {
        let (limiter, start) = (Limiter::new(1), Instant::now());
        tokio::join!(limiter.admit(1 << 20), async { limiter.set_rate(1 << 20) });
        assert_eq!(start.elapsed().as_secs(), 1);
    }
}
