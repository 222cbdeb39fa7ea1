//! What a store does as time passes. Most replicas may be asleep, so only a change in a node's
//! liveness looks at them all.

use std::ops::Bound::{Excluded, Unbounded};

use flotilla_proto::{NodeId, RangeId};

use super::Store;
use crate::{Config, DiskJob, Job, Time};

/// How often logs are considered for compaction, which may cost a flush.
const COMPACTION_TICKS: u64 = 10;
/// How many sleeping replicas are looked in on each time, in rotation.
const PATROL: usize = 100;

impl Store {
    pub fn tick(&mut self, now: Time) {
        self.cx.now = now;
        self.ticks += 1;
        let ticking: Vec<_> = self.ticking.iter().copied().collect();
        for range in &ticking {
            self.replicas.touch(*range).into_iter().for_each(|replica| replica.tick(&mut self.cx));
        }
        if self.ticks.is_multiple_of(COMPACTION_TICKS) {
            let patrolled = self.patrol();
            self.cx.work.active = ticking
                .iter()
                .chain(&patrolled)
                .copied()
                .filter(|range| self.replicas.all[range].is_leader())
                .collect();
            self.share_out_holds(&ticking);
            self.compact_logs(ticking.into_iter().chain(patrolled));
        }
    }

    /// A sleeping replica's log still ages, and it may have been removed without being told.
    fn patrol(&mut self) -> Vec<RangeId> {
        let onwards = self.replicas.all.range((Excluded(self.patrolled_to), Unbounded));
        let beat: Vec<_> = onwards.take(PATROL).map(|(range, _)| *range).collect();
        self.patrolled_to = beat.get(PATROL - 1).copied().unwrap_or(RangeId(0));
        let asleep: Vec<_> = beat.into_iter().filter(|range| !self.ticking.contains(range)).collect();
        self.cx.work.adrift.extend(asleep.iter().map(|range| self.replicas.all[range].adrift()));
        asleep
    }

    /// Many ranges that each stay under their own cap could still fill the disk together.
    fn share_out_holds(&mut self, ranges: &[RangeId]) {
        let sizes = || ranges.iter().map(|range| self.replicas.all[range].log_bytes());
        let Config { log_hold_bytes, log_total_bytes, .. } = self.cx.config;
        let longest = sizes().max().filter(|_| sizes().sum::<u64>() > log_total_bytes);
        self.cx.hold_bytes = longest.map_or(log_hold_bytes, |longest| log_hold_bytes.min(longest / 2));
    }

    fn compact_logs(&mut self, ranges: impl Iterator<Item = RangeId>) {
        if self.flushing {
            return;
        }
        let wanted = |range| {
            let replica = self.replicas.all.get_mut(&range)?;
            Some((range, replica.wanted_cut(&self.cx).max(replica.unflushed_install())?))
        };
        let cuts: Vec<_> = ranges.filter_map(wanted).collect();
        if !cuts.is_empty() {
            self.flushing = true;
            self.cx.jobs_after_writes.push(Job::Disk(DiskJob::Flush(cuts)));
        }
    }

    pub(super) fn note_liveness(&mut self, node: NodeId, is_up: bool) {
        // A node that is said to be up again has restarted, or has been out of reach.
        if is_up {
            self.cx.down.remove(&node);
        } else if !self.cx.down.insert(node) {
            return;
        }
        let concerned = self.replicas.all.iter().filter(|(_, replica)| replica.depends_on(node));
        for range in concerned.map(|(range, _)| *range).collect::<Vec<_>>() {
            match self.replicas.touch(range) {
                Some(replica) if is_up => replica.wake(&mut self.cx),
                Some(replica) => replica.on_node_down(&mut self.cx),
                None => {}
            }
        }
    }
}
