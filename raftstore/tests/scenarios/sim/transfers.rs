//! Snapshots between simulated nodes, through the same stages as real ones.

use flotilla_proto::{NodeId, RangeId};
use flotilla_raftstore::{Completion, Input};
use flotilla_snapshot::{Ending, Offer, Order, Reason, SnapshotId, Stage, Verdict};

use super::disk::Keys;
use super::{Answer, Sim};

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
    asked: Option<(Stage, Answer<Verdict>)>,
    /// Its sender has gone or changed its mind. An install that has begun still runs.
    pub is_cancelled: bool,
}

impl Transfer {
    pub fn new(order: Order) -> Self {
        Self { order, snapshot: None, asked: None, is_cancelled: false }
    }
}

impl Sim {
    /// What the leader would send a member now.
    pub fn cut_snapshot(&mut self, range: RangeId, to: NodeId) -> Snapshot {
        let from = self.leader(range);
        let (standing, state) = (self.standing(from, range).unwrap(), self.state(from, range).unwrap());
        let (to, leader) = (state.descriptor.member_on(to).unwrap(), standing.leader.unwrap());
        let id = SnapshotId(self.rng.u64(..));
        self.cut(&Order {
            id,
            to,
            leader,
            term: standing.term,
            state,
            reason: Reason::CatchUp,
            waited: Default::default(),
        })
        .unwrap()
    }

    fn cut(&self, order: &Order) -> Option<Snapshot> {
        self.standing(order.leader.node, order.range())?;
        let checkpoint = self.node(order.leader.node).disk.data.borrow();
        let state = checkpoint.states.get(&order.range())?.clone();
        assert!(
            state.applied_index >= order.state.applied_index,
            "a snapshot was ordered before its data was written"
        );
        let keys = checkpoint.keys_in(&state.descriptor.span);
        Some(Snapshot { to: order.to.node, offer: order.offer(state, 0), keys })
    }

    pub fn begin_stage(&mut self, snapshot: &Snapshot, stage: Stage) -> Answer<Verdict> {
        if stage == Stage::Install {
            self.node(snapshot.to)
                .disk
                .staged
                .borrow_mut()
                .insert(snapshot.offer.manifest.id, snapshot.keys.clone());
        }
        self.ask(snapshot.to, |reply| Input::Offer { offer: snapshot.offer.clone().into(), stage, reply })
    }

    pub fn offer(&mut self, snapshot: &Snapshot, stage: Stage) -> Verdict {
        let answer = self.begin_stage(snapshot, stage);
        self.wait(answer).unwrap()
    }

    /// Takes a snapshot through every stage that its receiver allows.
    pub fn deliver(&mut self, snapshot: &Snapshot) -> Verdict {
        match self.offer(snapshot, Stage::Reserve) {
            Verdict::Accepted => self.offer(snapshot, Stage::Install),
            verdict => verdict,
        }
    }

    pub(super) fn advance_transfers(&mut self) {
        for mut transfer in std::mem::take(&mut self.transfers) {
            let Some(delivered) = self.advance(&mut transfer) else {
                self.transfers.push(transfer);
                continue;
            };
            let (range, snapshot) = (transfer.order.range(), transfer.order.id);
            self.submit(transfer.order.to.node, Input::OfferWithdrawn { range, snapshot });
            if !transfer.is_cancelled {
                let ending = if delivered { Ending::Delivered } else { Ending::Failed };
                self.submit(
                    transfer.order.leader.node,
                    Input::Done(Completion::SnapshotSent { range, snapshot, ending }),
                );
            }
        }
    }

    /// Returns whether the snapshot was delivered, once the transfer has ended.
    fn advance(&mut self, transfer: &mut Transfer) -> Option<bool> {
        let (from, to) = (transfer.order.leader.node, transfer.order.to.node);
        if transfer.is_cancelled || !self.network.connects(from, to) || !self.is_up(to) {
            return Some(false);
        }
        if self.rng.u32(..10) != 0 {
            return None;
        }
        let next = match &transfer.asked {
            None => Stage::Probe,
            Some((stage, answer)) => match (stage, answer.peek()?) {
                (Stage::Probe, Some(Verdict::Accepted)) => Stage::Reserve,
                (Stage::Reserve, Some(Verdict::Accepted)) if self.hold_snapshots => return None,
                (Stage::Reserve, Some(Verdict::Accepted)) => Stage::Install,
                (_, verdict) => {
                    return Some(matches!(verdict, Some(Verdict::Installed | Verdict::NotNeeded)));
                }
            },
        };
        if next == Stage::Reserve {
            transfer.snapshot = self.cut(&transfer.order);
        }
        let probe =
            Snapshot { to, offer: transfer.order.offer(transfer.order.state.clone(), 0), keys: Keys::new() };
        let Some(snapshot) = (if next == Stage::Probe { Some(&probe) } else { transfer.snapshot.as_ref() })
        else {
            return Some(false);
        };
        transfer.asked = Some((next, self.begin_stage(snapshot, next)));
        None
    }
}
