//! Decides on snapshots that other nodes offer. Each stage of a transfer is judged afresh.

use flotilla_proto::{Merge, RangeId};
use flotilla_snapshot::{Offer, Outcome, SnapshotId, Stage, Verdict};

use super::Store;
use crate::Reply;

impl Store {
    pub(super) fn consider_offer(&mut self, offer: Offer, stage: Stage, reply: Reply<Verdict>) {
        let (range, snapshot) = (offer.range(), offer.manifest.id);
        match (self.judge(&offer), stage) {
            (Verdict::Accepted, Stage::Reserve) => {
                self.spans.reserve(range, snapshot, offer.manifest.state.descriptor.span.clone());
                reply(Verdict::Accepted);
            }
            (Verdict::Accepted, Stage::Install) => match self.replicas.touch(range) {
                Some(replica) if self.spans.reservation(range) == Some(snapshot) => {
                    replica.begin_install(offer, reply, &mut self.cx);
                }
                _ => reply(Verdict::Refused("a newer snapshot of the range has taken its place".into())),
            },
            (verdict, _) => reply(verdict),
        }
    }

    fn judge(&mut self, offer: &Offer) -> Verdict {
        let (range, descriptor) = (offer.range(), &offer.manifest.state.descriptor);
        if descriptor.member(offer.to).is_none_or(|member| member.node != self.cx.node) {
            return Verdict::Refused("it does not list this node as a member".into());
        }
        if !self.has_room_for_empty_replica() && !self.replicas.all.contains_key(&range) {
            return Verdict::Refused("too many other replicas are waiting for their data".into());
        }
        let is_present = self.has_replica(range, offer.to, true);
        if self.cleaning.contains(&range) {
            return Verdict::Refused("an earlier replica of the range is still being deleted".into());
        }
        let Some(replica) = self.replicas.touch(range).filter(|_| is_present) else {
            return Verdict::Refused("the replica that it is meant for has been removed".into());
        };
        let verdict = replica.judge_offer(offer, &mut self.cx);
        let rivals = self.spans.rivals(range, &descriptor.span);
        let Some(first) = rivals.first().filter(|_| verdict == Verdict::Accepted) else { return verdict };
        for rival in &rivals {
            let own = self.replicas.all.get(rival).and_then(|replica| replica.descriptor());
            // This snapshot takes the place of the merge that the frozen replica was kept for.
            if own.is_some_and(|own| {
                matches!(own.merge, Some(Merge::Frozen { into, .. }) if into == range)
                    && descriptor.has_absorbed(own)
            }) {
                self.remove_even_if_frozen(*rival);
            } else {
                self.remove_if_outdated_by(*rival, descriptor);
            }
        }
        Verdict::Refused(format!("range {first} still covers some of its keys here"))
    }

    pub(super) fn withdraw_offer(&mut self, range: RangeId, snapshot: SnapshotId) {
        let is_installing = self.replicas.all.get(&range).is_some_and(|replica| replica.is_installing());
        if self.spans.reservation(range) == Some(snapshot) && !is_installing {
            self.spans.cancel_reservation(range);
        }
    }

    pub(super) fn finish_install(&mut self, range: RangeId, outcome: Outcome) {
        self.snapshots_installed += u64::from(outcome == Outcome::Installed);
        if let Some(replica) = self.replicas.touch(range) {
            replica.finish_install(outcome, &mut self.cx);
        }
        self.hold_current_span(range);
        self.spans.cancel_reservation(range);
    }
}
