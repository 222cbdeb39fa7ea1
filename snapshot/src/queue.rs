//! Decides which of a node's outgoing snapshots may run.
//!
//! The most urgent goes first, then the oldest. A receiver gets one at a time, so that a slow one
//! holds up no other. A follower has at most one order, which bounds the queue.

use std::collections::BTreeMap;
use std::sync::Arc;

use flotilla_proto::NodeId;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::Reason;

const MAX_RUNNING: usize = 4;

type Ticket = (Reason, u64);

#[derive(Default)]
pub(crate) struct Queue(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    arrivals: u64,
    waiting: BTreeMap<Ticket, (NodeId, oneshot::Sender<()>)>,
    running: BTreeMap<Ticket, NodeId>,
}

/// A place in the queue, waiting or running. Dropping it gives the place up.
pub(crate) struct Turn {
    state: Arc<Mutex<State>>,
    ticket: Ticket,
}

impl Queue {
    pub async fn wait_for_turn(&self, reason: Reason, to: NodeId) -> Turn {
        let (start, started) = oneshot::channel();
        let turn = {
            let mut state = self.0.lock();
            state.arrivals += 1;
            let ticket = (reason, state.arrivals);
            state.waiting.insert(ticket, (to, start));
            state.start_eligible();
            Turn { state: self.0.clone(), ticket }
        };
        // The sending half leaves the queue only by being used, or with this turn.
        let _ = started.await;
        turn
    }
}

impl State {
    fn start_eligible(&mut self) {
        while self.running.len() < MAX_RUNNING {
            let is_idle = |node: &NodeId| !self.running.values().any(|busy| busy == node);
            let next = self.waiting.iter().find(|(_, (to, _))| is_idle(to)).map(|(ticket, _)| *ticket);
            let Some((ticket, (to, start))) = next.and_then(|ticket| self.waiting.remove_entry(&ticket))
            else {
                return;
            };
            self.running.insert(ticket, to);
            let _ = start.send(());
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut state = self.state.lock();
        state.waiting.remove(&self.ticket);
        state.running.remove(&self.ticket);
        state.start_eligible();
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures::FutureExt;

    use super::*;

    #[test]
    fn repair_overtakes_rebalancing_and_a_busy_receiver_blocks_no_other() {
        let queue = Queue::default();
        let running = queue.wait_for_turn(Reason::Rebalance, NodeId(2)).now_or_never().unwrap();
        let mut rebalance = pin!(queue.wait_for_turn(Reason::Rebalance, NodeId(2)));
        let mut repair = pin!(queue.wait_for_turn(Reason::CatchUp, NodeId(2)));
        assert!(rebalance.as_mut().now_or_never().is_none() && repair.as_mut().now_or_never().is_none());
        assert!(queue.wait_for_turn(Reason::Rebalance, NodeId(3)).now_or_never().is_some());

        drop(running);
        let running = repair.now_or_never().unwrap();
        assert!(rebalance.as_mut().now_or_never().is_none());
        drop(running);
        assert!(rebalance.now_or_never().is_some());
    }
}
