//! Lets a scenario take a merge one step at a time.

use flotilla_engine::Disk;
use flotilla_proto::storage::command::Kind;
use flotilla_proto::storage::merge_step::Step;
use flotilla_proto::storage::{Freeze, MergeStep, Neighbour};
use flotilla_proto::{Descriptor, Merge, RangeId};

use super::requests::WriteAnswer;
use crate::Sim;

pub(crate) fn neighbour(range: &Descriptor) -> Neighbour {
    Neighbour { range: range.id.0, bounds_version: range.bounds_version }
}

impl Sim {
    fn begin_step(
        &mut self,
        range: RangeId,
        (bounds_version, members_version): (u64, u64),
        step: Step,
    ) -> Option<WriteAnswer> {
        let kind = Kind::MergeStep(MergeStep { members_version, step: Some(step) });
        Some(self.begin_at(self.current_leader(range)?, range, bounds_version, kind))
    }

    pub fn begin_merge(&mut self, left: RangeId, right: RangeId) -> Option<WriteAnswer> {
        self.begin_step(left, self.descriptor(left).epoch(), Step::Begin(neighbour(&self.descriptor(right))))
    }

    /// A freeze for the ranges as they are now, to be proposed at any time.
    pub fn freeze_command(
        &self,
        left: RangeId,
        right: RangeId,
    ) -> impl FnOnce(&mut Self) -> Option<WriteAnswer> + use<> {
        let (into, epoch) = (Some(neighbour(&self.descriptor(left))), self.descriptor(right).epoch());
        move |sim| sim.begin_step(right, epoch, Step::Freeze(Freeze { into, even_if_pinned: true }))
    }

    pub fn begin_abort(&mut self, left: RangeId) -> Option<WriteAnswer> {
        self.begin_step(left, self.descriptor(left).epoch(), Step::Abort(true))
    }

    /// Proposes the next step of the merge that a range is in, if one can be taken now.
    pub fn advance_merge(&mut self, left: RangeId) -> Option<WriteAnswer> {
        let left = self.descriptor(left);
        let Some(Merge::Absorbing { right, right_version, aborted }) = left.merge else { return None };
        let right = self.descriptor(right);
        let is_untouched = right.bounds_version == right_version;
        let is_frozen = right.is_frozen() && right.bounds_version == right_version + 1;
        let step = match (aborted, is_untouched || is_frozen) {
            (true, true) => return self.begin_step(right.id, (right_version, 0), Step::Thaw(true)),
            (true, false) => Step::End(true),
            (false, _) if is_untouched => {
                return self.freeze_command(left.id, right.id)(self);
            }
            (false, _) if !left.can_absorb(&right) => Step::Abort(true),
            (false, _) => Step::Commit(self.confirm_freeze(&left, &right).then(|| right.to_wire())?),
        };
        self.begin_step(left.id, left.epoch(), step)
    }

    fn confirm_freeze(&self, left: &Descriptor, right: &Descriptor) -> bool {
        left.members.iter().all(|member| {
            let serves = |range: &Descriptor| {
                self.standing(member.node, range.id)
                    .is_some_and(|seen| seen.descriptor.bounds_version == range.bounds_version)
            };
            let is_written =
                self.state(member.node, right.id).is_some_and(|state| *state.descriptor == *right);
            serves(left)
                && serves(right)
                && is_written
                && self.node(member.node).disk.flush_bounds(right).is_ok()
        })
    }

    /// Takes steps until `is_reached`.
    #[track_caller]
    pub fn drive_merge(&mut self, left: RangeId, is_reached: impl Fn(&Self) -> bool) {
        let deadline = self.now + super::PATIENCE;
        while !is_reached(self) {
            assert!(self.now < deadline, "a merge is stuck\n{}", self.describe());
            match self.advance_merge(left) {
                Some(answer) => drop(self.wait(answer)),
                None => self.step(),
            }
        }
    }

    /// Begins a merge, and goes on until every replica of the right range is frozen.
    #[track_caller]
    pub fn freeze(&mut self, left: RangeId, right: RangeId) {
        self.settle();
        let begun = self.begin_merge(left, right).unwrap();
        assert_eq!(self.wait(begun), Some(Ok(())));
        self.drive_merge(left, |sim| sim.descriptor(right).is_frozen());
        self.run_until("all had frozen", |sim| {
            sim.confirm_freeze(&sim.descriptor(left), &sim.descriptor(right))
        });
    }

    #[track_caller]
    pub fn finish_merge(&mut self, left: RangeId) {
        self.drive_merge(left, |sim| sim.descriptor(left).merge.is_none());
    }
}
