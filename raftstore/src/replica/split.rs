//! Splits a range. No data moves: the new ranges take over their keys where they lie.
//!
//! # Invariants
//! 1. The states of all the pieces reach the data in one write, so a crash sees all or none.
//! 2. The split is logged as committed before any piece writes to the log. A restart that finds a
//!    piece's log without its state therefore replays the split.
//! 3. A piece that has already voted, as an empty replica, keeps its term and vote.
//! 4. The leader has no lease from proposing a split until it has applied it, since the pieces may
//!    have leaders of their own as soon as it commits.

use std::sync::Arc;

use flotilla_proto::storage::Split;
use flotilla_proto::{Descriptor, RangeId, RangeState, Span};

use super::{Effects, Replica};
use crate::Refusal;
use crate::context::Context;

/// What is left of the range, and the pieces that come off it.
pub(super) fn divide(whole: &Descriptor, split: &Split) -> Result<(Descriptor, Vec<Descriptor>), Refusal> {
    if whole.is_swapping() || whole.merge.is_some() {
        return Err(Refusal::NotYet(format!("range {} is swapping a replica, or merging", whole.id)));
    }
    let mut rest = Descriptor { bounds_version: whole.bounds_version + 1, ..whole.clone() };
    let mut pieces = Vec::with_capacity(split.pieces.len());
    for piece in split.pieces.iter().rev() {
        if piece.start == rest.span.start || !rest.span.contains(&piece.start) || piece.range == whole.id.0 {
            return Err(Refusal::Invalid(format!("a split key is not inside range {}", whole.id)));
        }
        // Copied, so that the descriptor does not pin the buffer that the entry arrived in.
        let start = bytes::Bytes::copy_from_slice(&piece.start);
        let span = Span { start: start.clone(), end: std::mem::replace(&mut rest.span.end, start) };
        pieces.push(Descriptor {
            id: RangeId(piece.range),
            span,
            start_pinned: split.pinned,
            last_absorbed: None,
            ..rest.clone()
        });
    }
    Ok((rest, pieces))
}

impl Replica {
    pub(super) fn apply_split(
        &mut self,
        whole: &Descriptor,
        split: &Split,
        effects: &mut Effects,
        cx: &mut Context,
    ) -> Result<Arc<Descriptor>, Refusal> {
        let (rest, pieces) = divide(whole, split)?;
        tracing::debug!(range = self.range.0, pieces = pieces.len(), "split");
        self.announce_commit(cx);
        effects.born.extend(pieces.into_iter().map(RangeState::newborn));
        Ok(Arc::new(rest))
    }

    /// Whether a split may fill this replica.
    pub fn awaits_birth(&self) -> bool {
        self.state.is_none() && self.installing.is_none() && self.log().compacted().0 <= RangeState::BIRTH
    }

    pub fn be_born(&mut self, state: RangeState, cx: &mut Context) {
        self.restart_from(Some(state), cx);
    }
}
