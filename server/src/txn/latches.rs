//! Lets one write at a time have a key, from before it reads until it is answered.
//!
//! Each key has a latch of its own, since one that many keys shared would stay shut for a whole Raft round.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::hash::BuildHasher;

use bytes::Bytes;
use parking_lot::Mutex;
use rustc_hash::{FxBuildHasher, FxHashMap};
use tokio::sync::oneshot;

/// Only latches that are held, by their key's hash, with those who wait for each.
#[derive(Default)]
pub(super) struct Latches(Mutex<FxHashMap<u64, VecDeque<oneshot::Sender<()>>>>);

pub(super) struct Claim<'a> {
    latches: &'a Latches,
    /// In ascending order, so that no two requests can wait for each other.
    wanted: Vec<u64>,
    taken: usize,
    turn: Option<oneshot::Receiver<()>>,
}

impl Latches {
    pub fn of<'k>(&self, keys: impl Iterator<Item = &'k Bytes>) -> Claim<'_> {
        let mut wanted: Vec<_> = keys.map(|key| FxBuildHasher.hash_one(key)).collect();
        wanted.sort_unstable();
        wanted.dedup();
        Claim { latches: self, wanted, taken: 0, turn: None }
    }
}

impl Claim<'_> {
    pub async fn take(mut self) -> Self {
        while let Some(turn) = self.take_free() {
            // A sender is dropped only after it has sent.
            let _ = turn.await;
            self.turn = None;
            self.taken += 1;
        }
        self
    }

    /// Stops at the first latch that is held, and queues for it.
    fn take_free(&mut self) -> Option<&mut oneshot::Receiver<()>> {
        let mut latches = self.latches.0.lock();
        for hash in &self.wanted[self.taken..] {
            match latches.entry(*hash) {
                Entry::Vacant(free) => drop(free.insert(VecDeque::new())),
                Entry::Occupied(queue) => {
                    let (sender, turn) = oneshot::channel();
                    queue.into_mut().push_back(sender);
                    return Some(self.turn.insert(turn));
                }
            }
            self.taken += 1;
        }
        None
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        let mut latches = self.latches.0.lock();
        // A request that is dropped while it waits may just have been given its turn.
        self.taken += usize::from(self.turn.take().is_some_and(|mut turn| turn.try_recv().is_ok()));
        for hash in &self.wanted[..self.taken] {
            if let Entry::Occupied(mut queue) = latches.entry(*hash)
                && !std::iter::from_fn(|| queue.get_mut().pop_front()).any(|next| next.send(()).is_ok())
            {
                queue.remove();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn a_latch_passes_over_waiters_that_have_left() {
        let (latches, keys) = (Latches::default(), ["a", "b", "a"].map(Bytes::from));
        let first = latches.of(keys.iter()).take().now_or_never().unwrap();
        let mut waiters = [(); 3].map(|()| Box::pin(latches.of(keys[..2].iter().rev()).take()));
        assert!(waiters.iter_mut().all(|waiter| waiter.now_or_never().is_none()));
        let [leaves_early, leaves_late, stays] = waiters;
        drop(leaves_early);
        drop(first);
        drop(leaves_late);
        drop(stays.now_or_never().unwrap());
        assert!(latches.0.lock().is_empty());
    }
}
