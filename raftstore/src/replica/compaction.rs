//! Shortens a replica's log. Each replica decides for itself, with no proposal and no quorum.
//!
//! # Invariants
//! 1. The cut never passes the applied index that a crash would leave, since RocksDB has no log of
//!    its own to fall back on.
//! 2. A leader keeps what its answering followers and its transfers still need, up to a cap.
//! 3. The cut is only a record in the log. Files are freed later, in the background.

use std::sync::atomic::Ordering;

use flotilla_engine::LogOp;

use super::Replica;
use crate::context::Context;
use crate::{LogLimits, Time};

#[derive(Default)]
pub(super) struct Compaction {
    /// An applied index, and when it was reached. Everything up to it ages together.
    marker: Option<(u64, Time)>,
    under_pressure: bool,
}

impl Replica {
    /// Marks this log as one that keeps old files of the shared log alive.
    pub fn note_log_pressure(&mut self) {
        self.compaction.under_pressure = true;
    }

    pub(super) fn log_wants_attention(&self, cx: &Context) -> bool {
        let LogLimits { max_entries, max_bytes } = cx.config.log_limits;
        self.compaction.under_pressure || self.log().len() > max_entries || self.log().bytes() > max_bytes
    }

    /// The last entry whose effect, and whose index, the data writer has stored.
    fn stored_index(&self) -> u64 {
        self.state.as_ref().map_or(0, |state| state.applied_index.min(self.writes.written_index))
    }

    /// The index that the replica would like to drop entries up to, once that is flushed.
    pub fn wanted_cut(&mut self, cx: &Context) -> Option<u64> {
        self.log_mut().release_spare_memory();
        if !self.is_active() {
            return None;
        }
        let (compacted, entries, bytes) = (self.log().compacted().0, self.log().len(), self.log().bytes());
        let written = self.stored_index();
        let LogLimits { max_entries, max_bytes } = cx.config.log_limits;
        // Half the limit is kept, so that a follower that is away briefly needs no snapshot.
        let mut keep = entries;
        if entries > max_entries {
            keep = max_entries / 2;
        }
        if bytes > max_bytes {
            keep = keep.min((u128::from(entries) * u128::from(max_bytes / 2) / u128::from(bytes)) as u64);
        }
        if std::mem::take(&mut self.compaction.under_pressure) {
            keep = keep.min(entries / 2);
        }
        let marker = self.compaction.marker.filter(|(index, _)| *index > compacted);
        self.compaction.marker = marker.or((written > compacted).then_some((written, cx.now)));
        let aged =
            marker.filter(|(_, at)| cx.now >= *at + cx.config.log_max_age).map_or(0, |(index, _)| index);

        let cut = (compacted + entries - keep).max(aged).min(written).min(self.held_after(cx));
        (cut > compacted).then_some(cut)
    }

    pub fn on_flushed(&mut self, flushed_index: u64, cx: &mut Context) {
        self.retire_intent(flushed_index, cx);
        let compacted = self.log().compacted().0;
        let cut = flushed_index.min(self.stored_index()).min(self.held_after(cx));
        if self.is_active() && cut > compacted {
            self.log_mut().compact(cut);
            cx.entries_compacted += cut - compacted;
            cx.log().ops.push(LogOp::Compact(self.range, cut));
            self.write_record(cx);
        }
    }

    /// The entries after this index are spoken for.
    fn held_after(&self, cx: &Context) -> u64 {
        let transfers = self.followers.known.values().filter_map(|follower| follower.transfer.hold(cx.now));
        let affordable = |index: &u64| self.log().bytes_after(*index) <= cx.hold_bytes;
        transfers.chain(self.follower_positions(cx)).filter(affordable).min().unwrap_or(u64::MAX)
    }

    /// The last entry of each follower that appends can still bring up to date.
    fn follower_positions(&self, cx: &Context) -> impl Iterator<Item = u64> {
        let answering = self.followers.known.keys().filter(|replica| self.is_answering(**replica, cx));
        answering
            .filter(|_| !self.is_asleep())
            .filter_map(|replica| self.matched(*replica))
            .filter(|index| *index >= self.log().compacted().0)
    }

    /// Applied entries stay in memory only for followers, and only within the node's budget.
    pub(super) fn trim_cache(&mut self, cx: &Context) {
        let has_room = cx.cached_bytes.load(Ordering::Relaxed) <= cx.config.entry_cache_bytes;
        let slowest = self.follower_positions(cx).min().filter(|_| has_room).unwrap_or(u64::MAX);
        let spare = slowest.min(self.state.as_ref().map_or(0, |state| state.applied_index));
        self.log_mut().evict(spare);
    }
}
