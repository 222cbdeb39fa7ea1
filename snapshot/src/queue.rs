//! Decides which of a node's transfers in one direction may run.
//!
//! The most urgent goes first, then the one that has been needed longest. Each peer gets one at a
//! time, so that a slow one holds up no other. A transfer waits only for those at least as urgent as
//! itself, so repair never sits behind rebalancing.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use flotilla_proto::NodeId;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::Reason;

/// For each reason.
const MAX_RUNNING: usize = 4;

type Ticket = (Reason, Instant, u64);

#[derive(Default)]
pub(crate) struct Queue(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    arrivals: u64,
    /// By peer, so that a long queue for one is not searched on behalf of another.
    waiting: BTreeMap<NodeId, BTreeMap<Ticket, oneshot::Sender<()>>>,
    running: BTreeMap<Ticket, NodeId>,
}

/// A place in the queue, waiting or running. Dropping it gives the place up.
pub(crate) struct Turn {
    state: Arc<Mutex<State>>,
    ticket: Ticket,
    peer: NodeId,
}

impl Queue {
    pub async fn wait_for_turn(&self, reason: Reason, needed_since: Instant, peer: NodeId) -> Turn {
        let (start, started) = oneshot::channel();
        let turn = {
            let mut state = self.0.lock();
            state.arrivals += 1;
            let ticket = (reason, needed_since, state.arrivals);
            state.waiting.entry(peer).or_default().insert(ticket, start);
            state.start_eligible();
            Turn { state: self.0.clone(), ticket, peer }
        };
        // The sending half leaves the queue only by being used, or with this turn.
        let _ = started.await;
        turn
    }

    pub fn len(&self) -> usize {
        let state = self.0.lock();
        state.running.len() + state.waiting.values().map(BTreeMap::len).sum::<usize>()
    }
}

impl State {
    fn start_eligible(&mut self) {
        loop {
            let heads =
                self.waiting.iter().filter_map(|(peer, tickets)| Some((*tickets.keys().next()?, *peer)));
            let Some((ticket, peer)) = heads.filter(|(ticket, peer)| self.may_start(ticket.0, *peer)).min()
            else {
                return;
            };
            self.running.insert(ticket, peer);
            if let Some(start) = self.leave(peer, ticket) {
                let _ = start.send(());
            }
        }
    }

    fn may_start(&self, reason: Reason, peer: NodeId) -> bool {
        let rivals = || self.running.iter().filter(|(ticket, _)| ticket.0 <= reason);
        rivals().count() < MAX_RUNNING && rivals().all(|(_, busy)| *busy != peer)
    }

    fn leave(&mut self, peer: NodeId, ticket: Ticket) -> Option<oneshot::Sender<()>> {
        let tickets = self.waiting.get_mut(&peer)?;
        let start = tickets.remove(&ticket);
        if tickets.is_empty() {
            self.waiting.remove(&peer);
        }
        start
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut state = self.state.lock();
        state.leave(self.peer, self.ticket);
        state.running.remove(&self.ticket);
        state.start_eligible();
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::time::Duration;

    use futures::FutureExt;

    use super::*;

    #[test]
    fn a_busy_peer_holds_up_neither_other_peers_nor_its_own_repair() {
        let (queue, now) = (Queue::default(), Instant::now());
        let slow = queue.wait_for_turn(Reason::Rebalance, now, NodeId(2)).now_or_never().unwrap();
        let mut behind = pin!(queue.wait_for_turn(Reason::Rebalance, now, NodeId(2)));
        assert!(behind.as_mut().now_or_never().is_none());
        assert!(queue.wait_for_turn(Reason::Rebalance, now, NodeId(3)).now_or_never().is_some());
        let repair = queue.wait_for_turn(Reason::CatchUp, now, NodeId(2)).now_or_never().unwrap();

        drop(slow);
        assert!(behind.as_mut().now_or_never().is_none(), "rebalancing waits for the repair");
        drop(repair);
        assert!(behind.now_or_never().is_some());
    }

    #[test]
    fn turns_go_by_urgency_and_then_by_age_up_to_the_bound() {
        let (queue, now) = (Queue::default(), Instant::now());
        let ask = |reason, age, peer| {
            Box::pin(queue.wait_for_turn(reason, now - Duration::from_millis(age), NodeId(peer)))
        };
        let mut running: Vec<_> =
            (1..=4).map(|peer| ask(Reason::QuorumAtRisk, 0, peer).now_or_never().unwrap()).collect();
        let asked = [
            (Reason::Rebalance, 9, 5),
            (Reason::CatchUp, 1, 6),
            (Reason::CatchUp, 2, 7),
            (Reason::QuorumAtRisk, 0, 8),
        ];
        let mut waiting: Vec<_> = asked.map(|(reason, age, peer)| ask(reason, age, peer)).into();
        assert!(waiting.iter_mut().all(|turn| turn.now_or_never().is_none()));
        while let Some(next) = waiting.pop() {
            running.remove(0);
            running.push(next.now_or_never().unwrap());
            assert!(waiting.iter_mut().all(|turn| turn.now_or_never().is_none()));
        }
    }
}
