//! The open connections, and the memory that is charged to each.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::task::Poll;

use futures::task::AtomicWaker;
use parking_lot::Mutex;
use tonic::Status;

/// Places that clients cannot take, so that a peer can always get as far as its first call.
const PLACES_FOR_NEWCOMERS: usize = 256;
const FEW_CALLS: usize = 4;
/// Each peer may fill a window on several calls, however small this node is.
const LEAST_FOR_PEERS: usize = 128 << 20;

/// A connection's first gRPC call decides what it is.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Kind {
    #[default]
    Newcomer,
    Client,
    Peer,
}

pub(super) struct Connections {
    /// Oldest first. Locked before any connection's account.
    open: Mutex<BTreeMap<u64, Arc<Connection>>>,
    evicting: Mutex<()>,
    next_id: AtomicU64,
    places: usize,
    by_kind: [Total; 3],
}

#[derive(Default)]
struct Total {
    budget: usize,
    bytes: AtomicUsize,
    connections: AtomicUsize,
}

pub(crate) struct Connection {
    id: u64,
    pub(super) from: SocketAddr,
    all: Arc<Connections>,
    account: Mutex<Account>,
    is_closed: AtomicBool,
    pub(super) socket_task: AtomicWaker,
    /// Calls that are not asking for data, so that theirs may be piling up.
    pub(super) calls_not_reading: AtomicUsize,
}

#[derive(Default)]
struct Account {
    kind: Kind,
    /// Data that has left the socket, and that no call has read.
    unread: usize,
    charged: usize,
}

impl Account {
    fn bytes(&self) -> usize {
        self.unread + self.charged
    }
}

impl Connections {
    pub fn new(places: usize, budget: usize) -> Arc<Self> {
        let by_kind =
            [budget, budget, budget.max(LEAST_FOR_PEERS)].map(|budget| Total { budget, ..Total::default() });
        Arc::new(Self {
            open: Mutex::default(),
            evicting: Mutex::default(),
            next_id: AtomicU64::default(),
            places,
            by_kind,
        })
    }

    pub fn open(self: &Arc<Self>, from: SocketAddr) -> Arc<Connection> {
        let count = |kind| self.total(kind).connections.load(Relaxed);
        if count(Kind::Newcomer) + count(Kind::Client) >= self.places + PLACES_FOR_NEWCOMERS {
            let is_newcomer = |it: &&Arc<Connection>| it.account.lock().kind == Kind::Newcomer;
            let oldest = self.open.lock().values().find(is_newcomer).cloned();
            oldest.inspect(|it| it.close());
        }
        let connection = Arc::new(Connection {
            id: self.next_id.fetch_add(1, Relaxed),
            from,
            all: self.clone(),
            account: Mutex::default(),
            is_closed: AtomicBool::default(),
            socket_task: AtomicWaker::new(),
            calls_not_reading: AtomicUsize::default(),
        });
        self.total(Kind::Newcomer).connections.fetch_add(1, Relaxed);
        self.open.lock().insert(connection.id, connection.clone());
        connection
    }

    /// Data for a call that has ended is dropped unseen, and would count as unread for ever.
    pub fn forget_discarded_data(&self) {
        let all_reading = |it: &&Arc<Connection>| it.calls_not_reading.load(Relaxed) == 0;
        let connections: Vec<_> = self.open.lock().values().filter(all_reading).cloned().collect();
        connections.iter().for_each(|connection| connection.note_read(usize::MAX));
    }

    fn total(&self, kind: Kind) -> &Total {
        &self.by_kind[kind as usize]
    }

    fn evict_largest(&self, kind: Kind) {
        // Two threads may see one overrun.
        let (_one_at_a_time, total) = (self.evicting.lock(), self.total(kind));
        let debt =
            |it: &Arc<Connection>| Some(it.account.lock()).filter(|it| it.kind == kind).map(|it| it.bytes());
        let largest =
            self.open.lock().values().filter_map(|it| Some((debt(it)?, it.clone()))).max_by_key(|it| it.0);
        let largest = largest.map(|(_, it)| it).filter(|_| total.bytes.load(Relaxed) > total.budget);
        largest
            .inspect(|it| it.evict("connections hold too much memory, and this one the most (see --memory)"));
    }
}

impl Connection {
    /// Gives a newcomer a place among those of `kind`, and returns what the connection is.
    pub(super) fn settle(&self, kind: Kind) -> Result<Kind, Status> {
        let mut account = self.account.lock();
        if account.kind == Kind::Newcomer && !self.is_closed() {
            let (total, places) = (self.all.total(kind), self.all.places);
            if total.connections.fetch_add(1, Relaxed) >= places {
                total.connections.fetch_sub(1, Relaxed);
                return Err(Status::resource_exhausted(format!(
                    "the node has too many connections: the limit is {places}; close some, or raise --memory and the limit on open files"
                )));
            }
            self.leave_total(&account);
            total.bytes.fetch_add(account.bytes(), Relaxed);
            account.kind = kind;
        }
        Ok(account.kind)
    }

    pub(super) fn note_received(&self, bytes: usize) {
        self.change(|account| account.unread += bytes);
    }

    pub(super) fn note_read(&self, bytes: usize) {
        self.change(|account| account.unread = account.unread.saturating_sub(bytes));
    }

    /// Whether it could be charged `bytes` and hold no more than `most`, with the budget in no danger.
    pub(super) fn can_afford(&self, bytes: usize, most: usize) -> bool {
        let account = self.account.lock();
        let total = self.all.total(account.kind);
        account.charged + bytes <= most && total.bytes.load(Relaxed) + bytes <= total.budget / 4 * 3
    }

    /// One with few calls always has, so that a busy client cannot shut the others out.
    pub(super) fn has_room_for_call(&self, bytes: usize) -> bool {
        let has_few = self.account.lock().charged < FEW_CALLS * bytes;
        has_few || self.can_afford(bytes, usize::MAX)
    }

    pub(super) fn is_closed(&self) -> bool {
        self.is_closed.load(Relaxed)
    }

    /// For the time before there is a socket to watch for it.
    pub(super) fn closed(&self) -> impl Future<Output = ()> {
        std::future::poll_fn(|task| {
            self.socket_task.register(task.waker());
            if self.is_closed() { Poll::Ready(()) } else { Poll::Pending }
        })
    }

    pub(super) fn evict(&self, cause: &str) {
        if !self.is_closed() {
            tracing::warn!(from = %self.from, "closing a connection: {cause}");
            self.close();
        }
    }

    /// Its memory counts as free at once, or others would be evicted for it.
    pub(super) fn close(&self) {
        self.all.open.lock().remove(&self.id);
        let account = self.account.lock();
        if !self.is_closed.swap(true, Relaxed) {
            self.leave_total(&account);
        }
        drop(account);
        self.socket_task.wake();
    }

    fn leave_total(&self, account: &Account) {
        let total = self.all.total(account.kind);
        total.connections.fetch_sub(1, Relaxed);
        total.bytes.fetch_sub(account.bytes(), Relaxed);
    }

    fn change(&self, change: impl FnOnce(&mut Account)) {
        let mut account = self.account.lock();
        let (kind, before) = (account.kind, account.bytes());
        change(&mut account);
        if self.is_closed() {
            return;
        }
        let (total, growth) = (self.all.total(kind), account.bytes().wrapping_sub(before));
        let is_over = total.bytes.fetch_add(growth, Relaxed).wrapping_add(growth) > total.budget;
        drop(account);
        if is_over {
            self.all.evict_largest(kind);
        }
    }
}

/// Memory that counts against a connection until this is dropped.
pub(crate) struct Charge {
    connection: Arc<Connection>,
    bytes: usize,
}

impl Charge {
    pub(super) fn new(connection: Arc<Connection>, bytes: usize) -> Self {
        let mut charge = Self { connection, bytes: 0 };
        charge.set(bytes);
        charge
    }

    pub fn set(&mut self, bytes: usize) {
        let before = std::mem::replace(&mut self.bytes, bytes);
        if before != bytes {
            self.connection.change(|account| account.charged = account.charged + bytes - before);
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn open(all: &Arc<Connections>, kind: Kind) -> Result<Arc<Connection>, Status> {
        let connection = all.open(([127, 0, 0, 1], 1).into());
        connection.settle(kind).map(|_| connection)
    }

    #[test]
    fn over_the_budget_the_largest_debtor_of_that_kind_goes_and_no_other() {
        let all = Connections::new(3, 100);
        let [peer, large, small] = [Kind::Peer, Kind::Client, Kind::Client].map(|it| open(&all, it).unwrap());
        peer.note_received(1000);
        let charge = Charge::new(large.clone(), 70);
        small.note_received(30);
        assert!(!large.is_closed());
        small.note_received(1);
        drop(charge);
        small.note_received(69);
        assert_eq!([peer, large, small].map(|it| it.is_closed()), [false, true, false]);
    }

    #[test]
    fn clients_and_silent_connections_cannot_keep_a_peer_out() {
        let all = Connections::new(1, 100);
        let client = open(&all, Kind::Client).unwrap();
        for _ in 0..2 * PLACES_FOR_NEWCOMERS {
            assert!(open(&all, Kind::Client).is_err());
        }
        assert_eq!(all.open.lock().len(), 1 + PLACES_FOR_NEWCOMERS);
        assert!(!open(&all, Kind::Peer).unwrap().is_closed() && !client.is_closed());
        client.close();
        assert!(open(&all, Kind::Client).is_ok());
    }
}
