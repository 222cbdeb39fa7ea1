//! Merges a range into its left neighbour. No data moves, as both must be on the same nodes.
//!
//! ```text
//! left:   begin ------------------------+--> commit
//! right:         freeze --> (confirmed) |
//! left:                                 +--> abort ----------> end
//! right:                                            thaw -->
//! ```
//!
//! The left range's log alone decides the outcome, and its descriptor says how far things are, so
//! whoever leads it can go on. The driver of a merge owes two things: it commits only after every
//! replica of the right range has *flushed* the freeze, and it thaws only after the abort is applied.
//!
//! # Invariants
//! 1. From begin or freeze until the outcome, neither range splits or changes members.
//! 2. A frozen range serves nothing, and its leader has no lease from proposing the freeze.
//! 3. A frozen range's stored state stays at the freeze. So its log is kept from there, and no
//!    snapshot can disturb a replica that has confirmed.
//! 4. Along the history of any key, the bounds version only rises.

use std::sync::Arc;

use flotilla_engine::DataOp;
use flotilla_proto::storage::merge_step::Step;
use flotilla_proto::storage::{MergeStep, Neighbour};
use flotilla_proto::{Descriptor, Merge, RangeId, Span, Table};

use super::{Effects, Replica};
use crate::Refusal;
use crate::context::Context;

/// The descriptor after a step.
pub(super) fn plan(
    before: &Arc<Descriptor>,
    bounds_version: u64,
    step: &MergeStep,
) -> Result<Descriptor, Refusal> {
    let changed = || Refusal::Changed(before.clone());
    let mut after = Descriptor { members_version: before.members_version + 1, ..(**before).clone() };
    if let Some(Step::Thaw(_)) = step.step {
        // Past the freeze's version either way, so that a freeze still on its way does nothing.
        let undoes = before.bounds_version == bounds_version.saturating_add(u64::from(before.is_frozen()));
        if undoes {
            (after.bounds_version, after.merge) =
                (bounds_version + 2, before.merge.filter(|_| !before.is_frozen()));
        }
        return Ok(after);
    }
    if before.epoch() != (bounds_version, step.members_version) {
        return Err(changed());
    }
    let is_free =
        !before.is_swapping() && before.learners().next().is_none() && before.table() != Table::System;
    after.merge = match (step.step.as_ref().ok_or_else(changed)?, before.merge) {
        (Step::Begin(Neighbour { range, bounds_version }), None) if is_free && *range != before.id.0 => {
            Some(Merge::Absorbing { right: RangeId(*range), right_version: *bounds_version, aborted: false })
        }
        (Step::Freeze(freeze), None) if is_free && (freeze.even_if_pinned || !before.start_pinned) => {
            after.bounds_version += 1;
            let into = freeze.into.unwrap_or_default();
            Some(Merge::Frozen { into: RangeId(into.range), into_version: into.bounds_version })
        }
        (Step::Commit(frozen), Some(Merge::Absorbing { right, right_version, aborted: false })) => {
            let frozen = Descriptor::from_wire(Some(frozen))
                .ok()
                .filter(|frozen| (frozen.id, frozen.bounds_version) == (right, right_version + 1));
            let frozen = frozen
                .filter(|frozen| before.can_absorb(frozen))
                .ok_or_else(|| Refusal::Invalid(format!("range {right} does not fit range {}", before.id)))?;
            after.span = Span { start: before.span.start.clone(), end: frozen.span.end };
            after.bounds_version = before.bounds_version.max(frozen.bounds_version) + 1;
            after.last_absorbed = Some(right);
            None
        }
        (Step::Abort(_), Some(Merge::Absorbing { right, right_version, .. })) => {
            Some(Merge::Absorbing { right, right_version, aborted: true })
        }
        (Step::End(_), Some(Merge::Absorbing { aborted: true, .. })) => None,
        (Step::PinStart(_), merge) if !before.is_frozen() => {
            after.start_pinned = true;
            merge
        }
        _ => {
            return Err(Refusal::Invalid(format!(
                "range {} is pinned, or busy with another change",
                before.id
            )));
        }
    };
    Ok(after)
}

impl Replica {
    /// The left range names only the last range that it took in. This record is synced before the
    /// entry of any later merge, and so speaks for the earlier ones until they have their tombstones.
    pub fn record_absorption(&mut self, cx: &mut Context) {
        self.is_absorbed = true;
        self.write_record(cx);
    }

    /// A merge needs every replica, so with one behind it would only freeze the range in vain.
    pub(super) fn admit_merge_step(
        &self,
        range: &Arc<Descriptor>,
        bounds_version: u64,
        step: &MergeStep,
        cx: &Context,
    ) -> Result<(), Refusal> {
        plan(range, bounds_version, step)?;
        if !matches!(step.step, Some(Step::Begin(_) | Step::Freeze(_))) {
            return Ok(());
        }
        match range
            .members
            .iter()
            .find(|member| member.replica != self.id && !self.is_caught_up(member.replica, cx))
        {
            Some(behind) => Err(Refusal::NotYet(format!(
                "the replica of range {} on node {} is behind",
                range.id, behind.node
            ))),
            None => Ok(()),
        }
    }

    /// `None` if this node cannot carry the step out.
    pub(super) fn apply_merge_step(
        &mut self,
        before: &Arc<Descriptor>,
        bounds_version: u64,
        step: &MergeStep,
        effects: &mut Effects,
        cx: &mut Context,
    ) -> Option<Result<Arc<Descriptor>, Refusal>> {
        let after = plan(before, bounds_version, step);
        if let (Ok(_), Some(Step::Commit(frozen))) = (&after, &step.step) {
            let right = RangeId(frozen.id);
            let here = cx.gates.get(right).map(|gate| gate.standing().descriptor);
            here.filter(|here| here.bounds_version == frozen.bounds_version && before.can_absorb(here))?;
            tracing::debug!(range = self.range.0, right = right.0, "merged");
            cx.data().ops.push(DataOp::DropState(right));
            effects.absorbed.push(right);
        }
        self.announce_commit(cx);
        Some(after.map(Arc::new))
    }
}
