//! The leader's side of catching a follower up: old entries from disk, or else a snapshot.
//!
//! # Invariants
//! 1. A follower has at most one transfer under way, and every ending leads to a retry if the
//!    follower is still out of reach.
//! 2. The log is held from the start of a transfer, so one snapshot is enough. Past a cap the
//!    transfer is aborted and the log is freed.

use std::time::Duration;

use flotilla_proto::{RangeState, ReplicaId};
use flotilla_snapshot::{Ending, Order, Reason, SnapshotId};
use raft::eraftpb::Entry;

use super::Replica;
use super::log::Need;
use crate::context::Context;
use crate::{Config, DiskJob, Job, Time};

const FIRST_RETRY: Duration = Duration::from_millis(200);
const LONGEST_RETRY: Duration = Duration::from_secs(5);
/// How long the followers of a newborn range get to reach the split in their own logs.
const SPLIT_GRACE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Transfer {
    running: Option<SnapshotId>,
    /// No entry after this one is dropped while the transfer runs, or its acknowledgement is due.
    holds_after: Option<u64>,
    retry_at: Time,
    failures: u32,
    /// Keeps the follower's place in the queue when an order is renewed.
    needed_since: Option<Time>,
}

impl Transfer {
    pub fn hold(&self, now: Time) -> Option<u64> {
        self.holds_after.filter(|_| self.running.is_some() || now < self.retry_at)
    }

    pub fn end_as_needless(&mut self, cx: &mut Context) {
        cx.jobs_after_writes.extend(self.running.map(Job::CancelSnapshot));
        *self = Self::default();
    }

    fn fail(&mut self, now: Time) {
        let pause = (FIRST_RETRY * (1 << self.failures.min(8))).min(LONGEST_RETRY);
        *self = Self {
            running: None,
            holds_after: None,
            retry_at: now + pause,
            failures: self.failures + 1,
            needed_since: None,
        };
    }
}

impl Replica {
    /// Starts the fetches and snapshots that followers are waiting for.
    pub(super) fn serve_needs(&mut self, cx: &mut Context) {
        let needs = self.log_mut().take_needs();
        if !self.is_leader() {
            return;
        }
        for need in needs {
            match need {
                Need::EntriesFrom(first) => self.fetch(first, cx),
                Need::Snapshot(replica) => {
                    self.followers.known.entry(replica).or_default().wants_snapshot = true
                }
            }
        }
        while let Some((&replica, follower)) =
            self.followers.known.iter_mut().find(|(_, known)| known.wants_snapshot)
        {
            follower.wants_snapshot = false;
            if follower.transfer.running.is_none() && cx.now >= follower.transfer.retry_at {
                self.start_transfer(replica, cx);
            }
        }
    }

    fn fetch(&mut self, first: u64, cx: &mut Context) {
        let room = self.descriptor().map_or(0, |range| range.members.len());
        if self.followers.fetching.len() < room && self.followers.fetching.insert(first) {
            let indexes = first..=self.log().first_cached() - 1;
            cx.work.jobs.push(Job::Disk(DiskJob::Fetch { range: self.range, indexes }));
        }
    }

    pub fn on_fetched(&mut self, first: u64, entries: Vec<Entry>) {
        if !self.followers.fetching.remove(&first) || !self.is_leader() {
            return;
        }
        self.log_mut().fetched = entries;
        let waiting = self
            .raw
            .raft
            .prs()
            .iter()
            .filter(|(id, progress)| **id != self.id.0 && progress.next_idx == first);
        for follower in waiting.map(|(id, _)| *id).collect::<Vec<_>>() {
            // Stops at the first append that cannot go out, which asks for the next fetch.
            let next_index =
                |replica: &Self| replica.raw.raft.prs().get(follower).map(|progress| progress.next_idx);
            let mut sent_from = None;
            while next_index(self) != sent_from {
                sent_from = next_index(self);
                self.raw.raft.send_append(follower);
            }
        }
        self.log_mut().fetched = Vec::new();
    }

    fn start_transfer(&mut self, replica: ReplicaId, cx: &mut Context) {
        let Some(state) = self.state.clone() else { return };
        let (Some(to), Some(leader)) = (state.descriptor.member(replica), self.leader()) else { return };
        let just_split = self.log().compacted().0 == RangeState::BIRTH
            && self.elections.leadership.is_some_and(|(_, since)| cx.now < since + SPLIT_GRACE);
        if to.votes() && just_split {
            return;
        }
        let voters = state.descriptor.voters().count().max(cx.config.voters);
        let sound = state.descriptor.voters().filter(|voter| {
            voter.replica != replica && !cx.down.contains(&voter.node) && self.is_answering(voter.replica, cx)
        });
        let reason = match sound.count() {
            sound if sound < voters && sound <= voters / 2 + 1 => Reason::QuorumAtRisk,
            sound if sound < voters => Reason::CatchUp,
            _ => Reason::Rebalance,
        };
        let up_to_date =
            state.descriptor.members.iter().filter(|member| self.is_caught_up(member.replica, cx));
        let stand_ins = up_to_date
            .map(|member| member.node)
            .filter(|node| ![to.node, leader.node].contains(node))
            .collect();
        let id = SnapshotId(cx.rng.u64(1..));
        let transfer = &mut self.followers.known.entry(replica).or_default().transfer;
        (transfer.running, transfer.holds_after) = (Some(id), Some(state.applied_index));
        let waited = cx.now - *transfer.needed_since.get_or_insert(cx.now);
        let order = Order { id, to, leader, term: self.term(), state, reason, waited };
        cx.jobs_after_writes.push(Job::SendSnapshot { order, stand_ins });
    }

    pub fn on_snapshot_sent(&mut self, snapshot: SnapshotId, ending: Ending, cx: &Context) {
        let mut followers = self.followers.known.values_mut();
        let Some(follower) = followers.find(|follower| follower.transfer.running == Some(snapshot)) else {
            return;
        };
        follower.transfer.running = None;
        match ending {
            Ending::Delivered => follower.transfer.retry_at = cx.now + Config::SILENCE,
            Ending::Postponed => follower.wants_snapshot = true,
            Ending::Failed => follower.transfer.fail(cx.now),
        }
    }

    pub(super) fn abort_transfers_past_the_cap(&mut self, cx: &mut Context) {
        for (replica, follower) in &mut self.followers.known {
            let (Some(snapshot), Some(held)) = (follower.transfer.running, follower.transfer.holds_after)
            else {
                continue;
            };
            if self.raw.store().bytes_after(held) > cx.hold_bytes {
                tracing::warn!(
                    range = self.range.0,
                    replica = replica.0,
                    "aborted a snapshot that writes have outrun; raise snapshot.rate"
                );
                cx.jobs_after_writes.push(Job::CancelSnapshot(snapshot));
                follower.transfer.fail(cx.now);
            }
        }
    }
}
