//! Paces all of a node's transfers in one direction to a shared rate.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::sync::{Mutex, watch};
use tokio::time::Instant;

use crate::{CHUNK_BYTES, Reason};

/// How far a late sender may catch up. It covers timer slack and short disk waits.
const BURST: Duration = Duration::from_millis(100);
/// How long a chunk gives way to more urgent transfers. Its own must still be seen to progress.
const GIVE_WAY: Duration = Duration::from_secs(5);

pub(crate) struct Limiter {
    /// For each reason, until when its transfers are taken to want the rate.
    wanted_until: parking_lot::Mutex<BTreeMap<Reason, Instant>>,
    /// Bytes a second, or zero for no limit.
    rate: watch::Sender<u64>,
    /// When the bytes let through so far will have been paid for. The lock is fair, so transfers take turns.
    paid_until: Mutex<Instant>,
}

impl Limiter {
    pub fn new(rate: u64) -> Self {
        Self {
            wanted_until: parking_lot::Mutex::default(),
            rate: watch::Sender::new(rate),
            paid_until: Mutex::new(Instant::now()),
        }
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

    fn is_outranked(&self, reason: Reason) -> bool {
        *self.rate.borrow() > 0
            && self.wanted_until.lock().range(..reason).any(|(_, until)| Instant::now() < *until)
    }

    pub async fn admit(&self, bytes: usize, reason: Reason) {
        let deadline = Instant::now() + GIVE_WAY;
        while self.is_outranked(reason) && Instant::now() < deadline {
            tokio::time::sleep(BURST).await;
        }
        self.wanted_until.lock().insert(reason, Instant::now() + GIVE_WAY);
        self.pay(bytes).await;
        self.wanted_until.lock().insert(reason, Instant::now() + BURST);
    }

    /// For a backup or a restore. These count as least urgent, and go in steps so that others get their turns.
    pub async fn admit_spare(&self, mut bytes: usize) {
        while bytes > 0 {
            let step = bytes.min(self.chunk_bytes());
            self.admit(step, Reason::Rebalance).await;
            bytes -= step;
        }
    }

    async fn pay(&self, bytes: usize) {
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
                limiter.admit(100, Reason::Rebalance).await;
            }
        };
        tokio::join!(transfer(), transfer());
        assert_eq!(start.elapsed().as_secs(), 10);
    }

    #[tokio::test(start_paused = true)]
    async fn repair_gets_nearly_all_of_the_rate() {
        let (limiter, start) = (&Limiter::new(1000), Instant::now());
        let transfer = |reason| async move {
            for _ in 0..200 {
                limiter.admit(100, reason).await;
            }
            start.elapsed().as_secs()
        };
        let (first, second, repair) =
            tokio::join!(transfer(Reason::Rebalance), transfer(Reason::Rebalance), transfer(Reason::CatchUp));
        assert!(repair <= 21 && first.max(second) == 60, "{repair} {first} {second}");
    }

    #[tokio::test(start_paused = true)]
    async fn a_new_rate_frees_those_waiting() {
        let (limiter, start) = (Limiter::new(1), Instant::now());
        tokio::join!(limiter.admit(1 << 20, Reason::Rebalance), async { limiter.set_rate(1 << 20) });
        assert_eq!(start.elapsed().as_secs(), 1);
    }
}
