//! Decides when new writes, from clients and from leaders, go into a round.
//!
//! A round costs a sync and a message each way, however little it carries, so writes wait while the
//! log could not take them anyway. Clients' writes also wait while RocksDB needs a slower pace. They
//! keep their share of admission meanwhile, which is how the push reaches the clients.

use std::time::{Duration, Instant};

use flotilla_raftstore::{Envelope, Input, Proposal};
use tokio::sync::OwnedSemaphorePermit;

/// Followers can commit without the leader's disk, so a slow sync holds writes no longer than this.
const LONGEST_HOLD: Duration = Duration::from_millis(5);
/// The pace counts what the node applies as a follower too, which must not shut its own clients out.
const LONGEST_BRAKING: Duration = Duration::from_millis(500);

pub(super) struct Gathering {
    proposals: Vec<Proposal>,
    /// When the first of them came.
    waiting_since: Option<Instant>,
    appends: Vec<Envelope>,
    /// The appends' shares of the inbox budget.
    shares: Vec<OwnedSemaphorePermit>,
    released_at: Instant,
    proposed_at: Instant,
    /// When everything applied so far would have been, at the pace that RocksDB asks for.
    paid_off_at: Instant,
}

impl Gathering {
    pub fn new(now: Instant) -> Self {
        let (proposals, appends, shares) = Default::default();
        Self {
            proposals,
            waiting_since: None,
            appends,
            shares,
            released_at: now,
            proposed_at: now,
            paid_off_at: now,
        }
    }

    pub fn add_proposals(&mut self, mut proposals: Vec<Proposal>) {
        self.waiting_since.get_or_insert_with(Instant::now);
        self.proposals.append(&mut proposals);
    }

    /// Keeps the appends, and passes the other messages on, since they may complete a write.
    pub fn sift(
        &mut self,
        batch: Vec<Envelope>,
        share: OwnedSemaphorePermit,
        mut pass_on: impl FnMut(Envelope),
    ) {
        let kept_before = self.appends.len();
        for envelope in batch {
            if envelope.is_append() { self.appends.push(envelope) } else { pass_on(envelope) }
        }
        self.shares.extend((self.appends.len() > kept_before).then_some(share));
    }

    /// Books applied bytes against a pace, in bytes a second.
    pub fn charge(&mut self, bytes: usize, pace: Option<f64>, now: Instant) {
        let cost = |pace| Duration::from_secs_f64(bytes as f64 / pace);
        let paid_off_at = pace.map_or(now, |pace| self.paid_off_at.max(now) + cost(pace));
        self.paid_off_at = paid_off_at.min(now + LONGEST_BRAKING);
    }

    /// When some of the waiting writes go, if there are any.
    pub fn due_at(&self, is_syncing: bool) -> Option<Instant> {
        let log_is_free = self.released_at + if is_syncing { LONGEST_HOLD } else { Duration::ZERO };
        let proposals_due = (!self.proposals.is_empty()).then(|| log_is_free.max(self.braked_until()));
        (!self.appends.is_empty()).then_some(log_is_free).or(proposals_due)
    }

    /// Returns how long the first of the proposals has waited, if any go.
    pub fn release_due(
        &mut self,
        is_syncing: bool,
        now: Instant,
        mut release: impl FnMut(Input),
    ) -> Option<Duration> {
        if self.due_at(is_syncing).is_none_or(|due| now < due) {
            return None;
        }
        self.released_at = now;
        self.shares.clear();
        std::mem::take(&mut self.appends).into_iter().map(Input::Message).for_each(&mut release);
        if now < self.braked_until() {
            return None;
        }
        self.proposed_at = now;
        std::mem::take(&mut self.proposals).into_iter().map(Input::Propose).for_each(release);
        self.waiting_since.take().map(|since| now - since)
    }

    fn braked_until(&self) -> Instant {
        self.paid_off_at.min(self.proposed_at + LONGEST_BRAKING)
    }
}

#[cfg(test)]
mod tests {
    use flotilla_proto::RangeId;
    use flotilla_raftstore::Command;

    use super::*;

    const MILLI: Duration = Duration::from_millis(1);

    fn with_a_proposal(start: Instant) -> Gathering {
        let (mut gathering, command) = (Gathering::new(start), Command::write(1, Vec::new()).unwrap());
        gathering.add_proposals(vec![Proposal::new(RangeId(1), command, Box::new(drop))]);
        gathering
    }

    fn released(gathering: &mut Gathering, is_syncing: bool, now: Instant) -> usize {
        let mut count = 0;
        gathering.release_due(is_syncing, now, |_| count += 1);
        count
    }

    #[test]
    fn a_write_waits_for_a_sync_under_way_but_not_for_a_slow_one() {
        let start = Instant::now();
        assert_eq!(released(&mut with_a_proposal(start), false, start), 1);
        let mut gathering = with_a_proposal(start);
        assert_eq!(released(&mut gathering, true, start + MILLI), 0);
        assert_eq!(released(&mut gathering, true, start + LONGEST_HOLD), 1);
        assert_eq!(gathering.due_at(false), None);
    }

    #[test]
    fn a_pace_holds_writes_for_as_long_as_the_applied_bytes_take_and_no_longer_than_it_lasts() {
        let start = Instant::now();
        let mut gathering = with_a_proposal(start);
        gathering.charge(125, Some(1000.0), start);
        gathering.charge(125, Some(1000.0), start);
        assert_eq!(gathering.due_at(false), Some(start + 250 * MILLI));
        assert_eq!(released(&mut gathering, false, start + 249 * MILLI), 0);
        gathering.charge(125, None, start + 10 * MILLI);
        assert_eq!(released(&mut gathering, false, start + 10 * MILLI), 1);
    }

    #[test]
    fn what_other_leaders_write_cannot_shut_out_the_clients_of_this_node() {
        let start = Instant::now();
        let mut gathering = with_a_proposal(start);
        (0..5).for_each(|step| gathering.charge(1 << 30, Some(1000.0), start + 100 * step * MILLI));
        assert_eq!(released(&mut gathering, false, start + LONGEST_BRAKING), 1);
    }
}
