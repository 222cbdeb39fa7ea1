//! Requests that wait for a lock to go. They hold no latch meanwhile, and are evaluated afresh afterwards.

use std::collections::BTreeMap;
use std::time::Duration;

use flotilla_proto::peer::Wait;
use flotilla_proto::tikv::kvrpcpb::{Deadlock, KeyError, LockInfo};
use flotilla_proto::txn_keys::{self, Kind, Slot};
use flotilla_txn::LockEntry;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

use super::Target;
use crate::kv::Failure;
use crate::node::Node;

/// Beyond this, a request is told of the lock at once, and waits in its client.
pub(super) const MAX_WAITERS: usize = 4096;

#[derive(Default)]
pub(super) struct Waits {
    state: Mutex<State>,
    /// Fires when a transaction begins to wait.
    pub begun: Notify,
}

#[derive(Default)]
struct State {
    tickets: u64,
    waiters: BTreeMap<Ticket, Waiter>,
}

/// The lock, and a number for each of its waiters.
pub(super) type Ticket = (LockEntry, u64);

struct Waiter {
    /// None for a read, which holds up nobody for long.
    transaction: Option<u64>,
    verdict: oneshot::Sender<Verdict>,
}

enum Verdict {
    Unlocked,
    Deadlock,
}

struct Place<'a> {
    waits: &'a Waits,
    ticket: Ticket,
    verdict: oneshot::Receiver<Verdict>,
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.waits.state.lock().waiters.remove(&self.ticket);
    }
}

impl Waits {
    fn join(&self, lock: LockEntry, transaction: Option<u64>) -> Option<Place<'_>> {
        let mut state = self.state.lock();
        if state.waiters.len() >= MAX_WAITERS {
            return None;
        }
        state.tickets += 1;
        let (ticket, (sender, verdict)) = ((lock, state.tickets), oneshot::channel());
        state.waiters.insert(ticket.clone(), Waiter { transaction, verdict: sender });
        transaction.inspect(|_| self.begun.notify_one());
        Some(Place { waits: self, ticket, verdict })
    }

    pub fn wake(&self, unlocked: &[LockEntry]) {
        let waiters = &mut self.state.lock().waiters;
        for lock in unlocked {
            if waiters.is_empty() {
                return;
            }
            for (_, waiter) in waiters.extract_if((lock.clone(), 0)..(lock.clone(), u64::MAX), |_, _| true) {
                let _ = waiter.verdict.send(Verdict::Unlocked);
            }
        }
    }

    /// The waits of transactions.
    pub fn list(&self) -> Vec<(Ticket, Wait)> {
        let wait = |(ticket, waiter): (&Ticket, &Waiter)| {
            Some((ticket.clone(), Wait { waiter: waiter.transaction?, holder: ticket.0.start_ts }))
        };
        self.state.lock().waiters.iter().filter_map(wait).collect()
    }

    pub fn end_in_deadlock(&self, ticket: &Ticket) {
        if let Some(waiter) = self.state.lock().waiters.remove(ticket) {
            let _ = waiter.verdict.send(Verdict::Deadlock);
        }
    }
}

impl Node {
    /// Repeats an attempt that meets a lock whenever that lock goes, for as long as `patience`.
    pub(super) async fn waiting_for_locks<T, F>(
        &self,
        target: Target,
        transaction: Option<u64>,
        patience: Duration,
        mut attempt: impl FnMut() -> F,
    ) -> Result<T, Failure>
    where
        F: Future<Output = Result<T, Failure>>,
    {
        let (deadline, mut place) = (Instant::now() + patience, None::<Place<'_>>);
        loop {
            let outcome = attempt().await;
            let Err(Failure::Txn(error)) = &outcome else { return outcome };
            let Some(lock) = error.lock().filter(|_| Instant::now() < deadline) else { return outcome };
            let head_key = txn_keys::record(&txn_keys::bound(&lock.key), Kind::Txn(target.space, Slot::Head));
            let entry = LockEntry { start_ts: lock.lock_version, head_key };
            let Some(mut place) = place.take().filter(|place| place.ticket.0 == entry) else {
                // The lock may have gone just now, so only an attempt made from a place in the queue counts.
                place = self.transactions.waits.join(entry, transaction);
                if place.is_none() {
                    return outcome;
                }
                continue;
            };
            self.transactions.lock_waits.inc();
            match tokio::time::timeout_at(deadline, &mut place.verdict).await {
                Ok(Ok(Verdict::Unlocked)) => {}
                Ok(Ok(Verdict::Deadlock)) => return Err(deadlock(lock)),
                Ok(Err(_)) | Err(_) => return outcome,
            }
        }
    }
}

fn deadlock(lock: &LockInfo) -> Failure {
    let deadlock = Deadlock { lock_ts: lock.lock_version, lock_key: lock.key.clone() };
    Failure::Txn(KeyError { deadlock: Some(deadlock), ..KeyError::default() }.into())
}
