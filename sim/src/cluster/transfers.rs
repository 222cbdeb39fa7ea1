//! Snapshots between simulated nodes, through the same stages as real ones.

use std::ops::ControlFlow::{self, Break, Continue};
use std::time::Duration;

use flotilla_proto::NodeId;
use flotilla_raftstore::{Completion, Input, Time};
use flotilla_snapshot::{Ending, Offer, Order, SnapshotId, Stage, Staging, Verdict};

use super::{Answer, Keys, Sim};
use crate::Event;

/// How long a sender waits for its own data to reach the order's index.
const CATCH_UP: Duration = Duration::from_secs(2);
const RECONNECT_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Snapshot {
    pub to: NodeId,
    pub offer: Offer,
    pub keys: Keys,
}

impl Snapshot {
    pub fn index(&self) -> u64 {
        self.offer.manifest.state.applied_index
    }
}

pub struct Transfer {
    pub order: Order,
    pub snapshot: Option<Snapshot>,
    pub(super) due: Time,
    sender: NodeId,
    /// Of the sender's process, and of the receiver's.
    lives: [Option<u64>; 2],
    phase: Phase,
    /// Its leader has gone or changed its mind, and is told nothing more.
    is_cancelled: bool,
}

enum Phase {
    Queued,
    Cutting { until: Time },
    Asked(Stage, Answer<Verdict>),
    Reconnecting { until: Time },
}

impl Sim {
    pub(super) fn begin_transfer_of(&mut self, order: Order, stand_ins: Vec<NodeId>) {
        let stand_in =
            self.rng.choice(stand_ins).filter(|_| self.rng.f64() < self.conditions.stand_in_chance);
        let sender = stand_in.filter(|node| self.is_up(*node)).unwrap_or(order.leader.node);
        let lives = [sender, order.to.node].map(|node| self.node(node).life());
        let (due, phase) = (self.now + self.conditions.transfer_step.draw(&mut self.rng), Phase::Queued);
        self.orders.push(order.clone());
        self.transfers.push(Transfer {
            order,
            snapshot: None,
            due,
            sender,
            lives,
            phase,
            is_cancelled: false,
        });
    }

    pub(super) fn cancel_transfers(&mut self, is_meant: impl Fn(SnapshotId, NodeId) -> bool) {
        for transfer in &mut self.transfers {
            transfer.is_cancelled |= is_meant(transfer.order.id, transfer.order.leader.node);
        }
    }

    /// `None` unless the node's data is whole, and new enough for the order.
    pub(crate) fn cut(&self, sender: NodeId, order: &Order) -> Option<Snapshot> {
        self.node(sender).gate(order.range())?;
        let checkpoint = self.node(sender).disk.data.borrow();
        let state = checkpoint.states.get(&order.range())?;
        let is_usable = state.applied_index >= order.state.applied_index && state.applied_term <= order.term;
        let keys = is_usable.then(|| checkpoint.keys_in(&state.descriptor.span))?;
        Some(Snapshot { to: order.to.node, offer: order.offer(state.clone(), 0), keys })
    }

    pub fn begin_stage(&mut self, snapshot: &Snapshot, stage: Stage) -> Answer<Verdict> {
        if stage == Stage::Install {
            let mut staged = self.node(snapshot.to).disk.staged.borrow_mut();
            staged.insert(snapshot.offer.manifest.id, snapshot.keys.clone());
        }
        self.ask(snapshot.to, |reply| Input::Offer { offer: snapshot.offer.clone().into(), stage, reply })
    }

    pub(super) fn advance_transfers(&mut self) {
        let now = self.now;
        for mut transfer in self.transfers.extract_if(.., |transfer| transfer.due <= now).collect::<Vec<_>>()
        {
            let Break(ending) = self.advance(&mut transfer) else {
                transfer.due = now + self.conditions.transfer_step.draw(&mut self.rng);
                self.transfers.push(transfer);
                continue;
            };
            let (range, snapshot) = (transfer.order.range(), transfer.order.id);
            tracing::trace!(range = range.0, snapshot = snapshot.0, ?ending, "transfer ended");
            self.submit(transfer.order.to.node, Input::OfferWithdrawn { range, snapshot });
            if !transfer.is_cancelled {
                let sent = Completion::SnapshotSent { range, snapshot, ending };
                self.submit(transfer.order.leader.node, Input::Done(sent));
            }
        }
    }

    fn advance(&mut self, transfer: &mut Transfer) -> ControlFlow<Ending> {
        let (from, to) = (transfer.sender, transfer.order.to.node);
        let verdict = match &transfer.phase {
            Phase::Asked(stage, answer) => answer.peek().map(|verdict| (*stage, verdict)),
            _ => None,
        };
        if let Some((stage, Some(verdict))) = &verdict
            && *verdict != Verdict::Accepted
        {
            return self.conclude(transfer, *stage, verdict);
        }
        // The receiver sees an install through, whatever becomes of the sender.
        if matches!(transfer.phase, Phase::Asked(Stage::Install, _)) && verdict.is_none() {
            return Continue(());
        }
        let is_abandoned = transfer.is_cancelled || self.node(from).life() != transfer.lives[0];
        let is_connected = self.is_up(to) && self.network.connects(from, to);
        let is_broken = !is_connected || self.node(to).life() != transfer.lives[1];
        match (&transfer.phase, verdict) {
            // The last file may have left already.
            (_, Some((Stage::Reserve, Some(_))))
                if is_abandoned && !is_broken && self.rng.f64() < self.conditions.resume_chance =>
            {
                self.put_to_receiver(transfer, Stage::Install)
            }
            _ if is_abandoned => return Break(Ending::Failed),
            (Phase::Reconnecting { .. }, _) if is_connected => {
                self.note(Event::Resumption, to);
                transfer.lives[1] = self.node(to).life();
                self.put_to_receiver(transfer, Stage::Reserve);
            }
            (Phase::Reconnecting { until }, _) if self.now < *until => {}
            (Phase::Asked(Stage::Reserve | Stage::Install, _), _)
                if is_broken && self.rng.f64() < self.conditions.resume_chance =>
            {
                self.submit(
                    to,
                    Input::OfferWithdrawn { range: transfer.order.range(), snapshot: transfer.order.id },
                );
                transfer.phase = Phase::Reconnecting { until: self.now + RECONNECT_PATIENCE };
            }
            _ if is_broken => return Break(Ending::Failed),
            _ if !self.node(from).is_running() => {}
            (Phase::Queued, _) => self.put_to_receiver(transfer, Stage::Probe),
            (_, Some((Stage::Probe, _))) => return self.try_to_cut(transfer, self.now + CATCH_UP),
            (&Phase::Cutting { until }, _) => return self.try_to_cut(transfer, until),
            (_, Some((Stage::Reserve, _))) if !self.hold_snapshots => {
                self.put_to_receiver(transfer, Stage::Install)
            }
            _ => {}
        }
        Continue(())
    }

    fn try_to_cut(&mut self, transfer: &mut Transfer, until: Time) -> ControlFlow<Ending> {
        transfer.snapshot = self.cut(transfer.sender, &transfer.order);
        if transfer.snapshot.is_none() {
            transfer.phase = Phase::Cutting { until };
            return if self.now < until { Continue(()) } else { Break(Ending::Failed) };
        }
        if transfer.sender != transfer.order.leader.node {
            self.note(Event::StandIn, transfer.sender);
        }
        self.put_to_receiver(transfer, Stage::Reserve);
        Continue(())
    }

    fn put_to_receiver(&mut self, transfer: &mut Transfer, stage: Stage) {
        let order = &transfer.order;
        let probe =
            Snapshot { to: order.to.node, offer: order.offer(order.state.clone(), 0), keys: Keys::new() };
        let snapshot = transfer.snapshot.as_ref().unwrap_or(&probe);
        tracing::trace!(to = snapshot.to.0, ?stage, id = order.id.0, state = ?snapshot.offer.manifest.state, "offer");
        transfer.phase = Phase::Asked(stage, self.begin_stage(snapshot, stage));
    }

    fn conclude(&self, transfer: &Transfer, stage: Stage, verdict: &Verdict) -> ControlFlow<Ending> {
        let to = transfer.order.to.node;
        tracing::trace!(to = to.0, id = transfer.order.id.0, ?verdict);
        if stage == Stage::Install && *verdict != Verdict::Installed {
            self.node(to).disk.discard(transfer.order.range(), transfer.order.id);
        }
        match verdict {
            Verdict::Refused(_) => {
                self.note(Event::RefusedSnapshot, to);
                return Break(Ending::Failed);
            }
            Verdict::NotNeeded => self.note(Event::NeedlessSnapshot, to),
            Verdict::Accepted | Verdict::Installed => {}
        }
        Break(if self.network.connects(transfer.sender, to) { Ending::Delivered } else { Ending::Failed })
    }
}
