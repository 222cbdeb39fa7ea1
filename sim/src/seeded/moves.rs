//! A model of how the server carries out a move. The choice of each step is the real one.

use std::time::Duration;

use flotilla_placement::{Action, Candidates, Goal, Next};
use flotilla_proto::storage::MemberChange;
use flotilla_proto::storage::command::Kind;
use flotilla_proto::storage::member_change::Step;
use flotilla_proto::{Descriptor, NodeId, RangeId};

use super::Context;
use super::calls::{Failure, PATIENCE, Request};

const ELECTION_HOLD: Duration = Duration::from_millis(1700);

pub(super) fn member_change(range: &Descriptor, step: Step) -> Request {
    let kind = Kind::MemberChange(MemberChange { members_version: range.members_version, step: Some(step) });
    Request::Propose { bounds_version: range.bounds_version, kind }
}

impl Context {
    pub async fn carry_out(
        &self,
        range: RangeId,
        action: Action,
        epoch: Option<(u64, u64)>,
    ) -> Result<(), Failure> {
        match Goal::of(action) {
            Ok(goal) => self.pursue(range, goal, epoch).await,
            Err(right) => self.merge(range, right).await,
        }
    }

    /// With `planned_at`, nothing is done unless the range is still at that epoch when the first change is made.
    pub async fn pursue(
        &self,
        range: RangeId,
        goal: Goal,
        mut planned_at: Option<(u64, u64)>,
    ) -> Result<(), Failure> {
        let (mut deadline, mut last_seen) = (self.now() + PATIENCE, None);
        while self.now() < deadline {
            let (leader, descriptor) = self.at_leader(range, Request::Describe).await?;
            if planned_at.is_some_and(|epoch| epoch != descriptor.epoch()) {
                return Err(Failure::Outdated);
            }
            if let Some(before) = last_seen.replace(descriptor.clone()).filter(|before| *before != descriptor)
            {
                // Otherwise two drivers with opposite goals would undo each other's steps for ever.
                let gainer = goal.gainer().and_then(|gainer| before.member_on(gainer));
                if gainer.is_some_and(|gainer| descriptor.has_removed(gainer.replica)) {
                    return Err(Failure::Final);
                }
                deadline = self.now() + PATIENCE;
            }
            let outcome = match goal.next(&descriptor, leader, self).map_err(|_| Failure::Final)? {
                Next::Done => return Ok(()),
                Next::AwaitSwap => Err(Failure::Passing),
                Next::Change(step) => {
                    let changed = self.ask_leader(leader, range, member_change(&descriptor, step)).await;
                    changed.map(|_| planned_at = None)
                }
                Next::HandOver(to) => self.hand_over(range, leader, to).await,
            };
            match outcome {
                Err(Failure::Final) => break,
                Err(_) => self.sleep_ms(10..=300).await,
                Ok(()) => {}
            }
        }
        Err(Failure::Final)
    }

    async fn hand_over(&self, range: RangeId, leader: NodeId, to: NodeId) -> Result<(), Failure> {
        self.ask_leader(leader, range, Request::HandOver(to)).await?;
        self.watch(ELECTION_HOLD, || self.live_leader(range).ok()?.filter(|node| *node != leader)).await;
        Ok(())
    }
}

impl Candidates for Context {
    fn is_up(&self, node: NodeId) -> bool {
        self.view().is_up(node)
    }

    fn is_staying(&self, node: NodeId) -> bool {
        !self.view().is_draining(node) && self.leaving.get() != Some(node)
    }

    fn draw(&self, among: Vec<NodeId>) -> Option<NodeId> {
        self.pick(among)
    }
}
