//! A model of how the server drives a merge. Several nodes may drive the same one, each by what it last heard.

use std::sync::Arc;
use std::time::Duration;

use flotilla_engine::Disk;
use flotilla_placement::Goal;
use flotilla_placement::{Action, Move, Why};
use flotilla_proto::storage::command::Kind;
use flotilla_proto::storage::merge_step::Step;
use flotilla_proto::storage::{Freeze, MergeStep};
use flotilla_proto::{Descriptor, Merge, RangeId};

use super::Context;
use super::calls::{Described, Failure};
use crate::Event;
use crate::scenario::neighbour;

const CONFIRMATION: Duration = Duration::from_secs(3);
const DRIVER_HEARD_WITHIN: Duration = Duration::from_secs(1);

impl Context {
    /// Brings the right range onto the left one's nodes, and merges them.
    pub async fn merge(&self, left: RangeId, right: RangeId) -> Result<(), Failure> {
        loop {
            let (left, right) = (self.describe(left).await?, self.describe(right).await?);
            let is_free = |range: &Descriptor| range.merge.is_none() && range.learners().next().is_none();
            let is_up = left.members.iter().all(|member| self.view().is_up(member.node));
            if !(left.is_followed_by(&right) && is_free(&left) && is_free(&right) && is_up) {
                return Err(Failure::Final);
            }
            let only_in = |one: &Descriptor, other: &Descriptor| {
                one.members.iter().map(|member| member.node).find(|node| other.member_on(*node).is_none())
            };
            let goal = match (only_in(&right, &left), only_in(&left, &right)) {
                (Some(from), Some(to)) => Goal::Move { from, to },
                (Some(from), None) => Goal::Remove(from),
                (None, Some(to)) => Goal::Add(to),
                (None, None) => {
                    let begun = self.take_step(left.id, left.epoch(), Step::Begin(neighbour(&right))).await?;
                    return self.see_through(begun).await;
                }
            };
            self.pursue(right.id, goal, Some(right.epoch())).await?;
        }
    }

    /// Takes up the merge of a range that this node leads, unless some node is known to be driving it.
    pub fn resume_merge(&self, range: RangeId, right: RangeId) {
        let is_merge =
            move |going: &Move| going.range == range && matches!(going.action, Action::Merge { .. });
        let mut view = self.view();
        if view.own_moves().chain(view.moves_of_others()).any(|going| is_merge(&going)) {
            return;
        }
        let listed = view.list(Move { range, action: Action::Merge { right }, why: Why::Abandoned });
        drop(view);
        self.spawn(|cx| async move {
            let _listed = listed;
            cx.sleep(DRIVER_HEARD_WITHIN).await;
            if cx.view().moves_of_others().any(|going| is_merge(&going) && going.why != Why::Abandoned) {
                return;
            }
            if let Some(left) = cx.describe(range).await.ok().filter(|left| left.merge.is_some()) {
                cx.note(Event::MergeTakenUp);
                let _ = cx.see_through(left).await;
            }
        });
    }

    async fn see_through(&self, mut left: Arc<Descriptor>) -> Result<(), Failure> {
        let Some(Merge::Absorbing { right, right_version, .. }) = left.merge else { return Ok(()) };
        let is_at = |left: &Descriptor, aborted| {
            left.merge == Some(Merge::Absorbing { right, right_version, aborted })
        };
        while is_at(&left, false) || is_at(&left, true) {
            let step = if is_at(&left, true) {
                self.take_step(right, (right_version, 0), Step::Thaw(true)).await?;
                Step::End(true)
            } else {
                let frozen = self.freeze(&left, right, right_version).await;
                frozen.map_or(Step::Abort(true), |frozen| Step::Commit(frozen.to_wire()))
            };
            left = match self.take_step(left.id, left.epoch(), step).await {
                Err(Failure::Outdated) => self.describe(left.id).await?,
                outcome => outcome?,
            };
        }
        if left.last_absorbed == Some(right) { Ok(()) } else { Err(Failure::Final) }
    }

    /// Returns the right range as it is frozen, once every replica has confirmed that.
    async fn freeze(&self, left: &Descriptor, right: RangeId, right_version: u64) -> Described {
        let known = self.view().directory.get(right).ok_or(Failure::Final)?.descriptor.clone();
        if known.bounds_version == right_version {
            let step = Step::Freeze(Freeze { into: Some(neighbour(left)), even_if_pinned: true });
            // A refusal as outdated may mean that an earlier try went through, which the replicas will tell.
            self.take_step(right, known.epoch(), step)
                .await
                .map(drop)
                .or_else(|failure| if failure == Failure::Outdated { Ok(()) } else { Err(failure) })?;
        }
        let confirm = move |cx: Self| async move { cx.confirm_freeze(right, right_version).await };
        let calls: Vec<_> = left.members.iter().map(|member| self.begin_call(member.node, confirm)).collect();
        let (deadline, mut frozen) = (self.now() + CONFIRMATION, None);
        for call in calls {
            frozen =
                Some(self.answer(call, deadline.saturating_sub(self.now())).await.ok_or(Failure::Final)??);
        }
        // A driver may give up for any reason, even when all have confirmed.
        frozen.filter(|frozen| left.can_absorb(frozen) && !self.chance(0.1)).ok_or(Failure::Final)
    }

    /// Waits until this node could apply the merge whatever happens next, a crash included.
    async fn confirm_freeze(&self, right: RangeId, right_version: u64) -> Described {
        let node = self.node();
        let is_ready = || {
            let sim = self.sim();
            let frozen = sim.standing(node, right)?.descriptor;
            let Some(Merge::Frozen { into, into_version }) = frozen.merge else { return None };
            let is_written = sim.state(node, right)?.descriptor == frozen;
            let left_is_here = sim.standing(node, into)?.descriptor.bounds_version == into_version;
            (frozen.bounds_version == right_version + 1 && is_written && left_is_here).then_some(frozen)
        };
        let frozen = self.watch(CONFIRMATION, is_ready).await.ok_or(Failure::Final)?;
        self.sleep_ms(1..=20).await;
        self.sim().node(node).disk.flush_bounds(&frozen).map_err(|_| Failure::Final)?;
        Ok(frozen)
    }

    async fn take_step(
        &self,
        range: RangeId,
        (bounds_version, members_version): (u64, u64),
        step: Step,
    ) -> Described {
        let kind = Kind::MergeStep(MergeStep { members_version, step: Some(step) });
        self.propose_at_leader(range, bounds_version, kind).await
    }
}
