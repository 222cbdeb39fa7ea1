//! What a leader knows of its followers, beyond what raft-rs tracks.

use std::collections::{BTreeMap, BTreeSet};

use flotilla_proto::ReplicaId;
use raft::ProgressState;

use super::Replica;
use super::catch_up::Transfer;
use crate::context::Context;
use crate::{Config, Time};

/// Starts blank with each leadership.
#[derive(Default)]
pub(super) struct Followers {
    pub known: BTreeMap<ReplicaId, Follower>,
    /// The first indexes of the fetches under way.
    pub fetching: BTreeSet<u64>,
    /// The commit index two ticks ago and one tick ago. Under load no follower ever has the latest.
    recent_commits: [Option<u64>; 2],
}

#[derive(Default)]
pub(super) struct Follower {
    heard_at: Option<Time>,
    pub is_empty: bool,
    pub wants_snapshot: bool,
    pub transfer: Transfer,
}

impl Replica {
    pub(super) fn heard_from_follower(&mut self, replica: ReplicaId, is_empty: bool, cx: &mut Context) {
        self.follow_role(cx);
        let Some(matched) = self.matched(replica) else { return };
        let within_reach = !is_empty && matched >= self.log().compacted().0;
        let follower = self.followers.known.entry(replica).or_default();
        (follower.heard_at, follower.is_empty) = (Some(cx.now), is_empty);
        follower.wants_snapshot = is_empty;
        if within_reach {
            follower.transfer.end_as_needless(cx);
        }
    }

    /// Pushes a snapshot at a new learner without waiting for it to ask.
    pub(super) fn expect_empty_follower(&mut self, replica: ReplicaId) {
        self.followers
            .known
            .insert(replica, Follower { is_empty: true, wants_snapshot: true, ..Follower::default() });
    }

    /// Followers are not heard from in their sleep, so the liveness of their nodes has to do.
    pub(super) fn presume_followers_present(&mut self, cx: &Context) {
        let Some(range) = self.descriptor().cloned() else { return };
        for member in range.members.iter().filter(|member| !cx.down.contains(&member.node)) {
            self.followers
                .known
                .entry(member.replica)
                .and_modify(|follower| follower.heard_at = Some(cx.now));
        }
    }

    pub(super) fn tick_followers(&mut self, cx: &mut Context) {
        if self.is_leader() {
            self.followers.recent_commits =
                [self.followers.recent_commits[1], Some(self.raw.raft.raft_log.committed)];
            self.abort_transfers_past_the_cap(cx);
        }
    }

    pub(super) fn dismiss_follower(&mut self, replica: ReplicaId, cx: &mut Context) {
        if let Some(mut follower) = self.followers.known.remove(&replica) {
            follower.transfer.end_as_needless(cx);
        }
    }

    pub(super) fn dismiss_followers(&mut self, cx: &mut Context) {
        for mut follower in std::mem::take(&mut self.followers).known.into_values() {
            follower.transfer.end_as_needless(cx);
        }
    }

    pub(super) fn matched(&self, replica: ReplicaId) -> Option<u64> {
        self.raw.raft.prs().get(replica.0).map(|progress| progress.matched)
    }

    /// Whether the replica has data and has lately been heard from. The leader itself counts.
    pub(super) fn is_answering(&self, replica: ReplicaId, cx: &Context) -> bool {
        let is_recent = |at: Time| cx.now < at + Config::SILENCE;
        let answering = |follower: &Follower| !follower.is_empty && follower.heard_at.is_some_and(is_recent);
        replica == self.id || self.followers.known.get(&replica).is_some_and(answering)
    }

    pub(super) fn is_caught_up(&self, replica: ReplicaId, cx: &Context) -> bool {
        let [older, newer] = self.followers.recent_commits;
        let goal = older.or(newer).unwrap_or(self.raw.raft.raft_log.committed).max(self.log().compacted().0);
        let keeps_up = |progress: &raft::Progress| {
            progress.state == ProgressState::Replicate && progress.matched >= goal
        };
        self.is_answering(replica, cx) && self.raw.raft.prs().get(replica.0).is_some_and(keeps_up)
    }
}
