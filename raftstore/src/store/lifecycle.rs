//! How replicas come to be on a node, and how they leave it.
//!
//! # Invariants
//! 1. A replica id that has been removed from this node, or passed by a higher one, never returns.
//! 2. A removed replica's span stays held until its data is gone, so that the clean-up cannot hit
//!    keys that a later replica owns.

use std::sync::Arc;

use flotilla_engine::DataOp;
use flotilla_proto::{Descriptor, Merge, RangeId, RangeState, ReplicaId};

use super::Store;
use crate::jobs::tombstone;
use crate::recovery::StoredReplica;
use crate::replica::{Effects, Replica};
use crate::{DiskJob, Job};

/// One message makes an empty replica. The senders of further ones repeat them, and get their turn.
const MAX_EMPTY_REPLICAS: usize = 4096;

impl Store {
    pub(super) fn start_replica(&mut self, stored: StoredReplica) {
        let range = stored.range;
        let mut replica = Replica::new(stored, &mut self.cx);
        if replica.is_sole_voter() {
            replica.campaign(&self.cx);
        }
        self.tombstones.remove(&range);
        self.replicas.all.insert(range, Box::new(replica));
        self.replicas.touch(range);
        self.hold_current_span(range);
    }

    /// Whether the node has the replica that a message names, after creating it empty if allowed.
    pub(super) fn has_replica(&mut self, range: RangeId, id: ReplicaId, may_create: bool) -> bool {
        match self.replicas.all.get(&range).map(|replica| replica.id()) {
            Some(present) if present >= id => return present == id,
            // The range has given this node a new replica, so it must have removed the old one.
            Some(_) => self.remove_replica(range),
            None => {}
        }
        let is_vacant = !self.replicas.all.contains_key(&range) && !self.cleaning.contains(&range);
        let create = may_create && is_vacant && !self.is_dead(range, id);
        if create {
            self.start_replica(StoredReplica::empty(range, id));
        }
        create
    }

    pub(super) fn has_room_for_empty_replica(&self) -> bool {
        self.replicas.all.len() < self.spans.holders() + MAX_EMPTY_REPLICAS
    }

    fn is_dead(&self, range: RangeId, id: ReplicaId) -> bool {
        let is_superseded = self.replicas.all.get(&range).is_some_and(|present| present.id() > id);
        is_superseded || self.tombstones.get(&range).is_some_and(|dead| *dead >= id)
    }

    pub(super) fn hold_current_span(&mut self, range: RangeId) {
        match self.replicas.all.get(&range).and_then(|replica| replica.descriptor()) {
            Some(descriptor) => self.spans.hold(range, descriptor.span.clone()),
            None => self.spans.release(range),
        }
    }

    pub(super) fn carry_out(&mut self, range: RangeId, effects: Effects) {
        effects.absorbed.iter().for_each(|right| self.absorb(*right));
        if !effects.born.is_empty() || !effects.absorbed.is_empty() {
            self.hold_current_span(range);
            let parent_leads = self.replicas.all.get(&range).is_some_and(|parent| parent.is_leader());
            effects.born.into_iter().for_each(|state| self.give_birth(state, parent_leads));
        }
        if effects.removed {
            self.remove_replica(range);
        }
    }

    fn give_birth(&mut self, state: RangeState, parent_leads: bool) {
        let (range, span) = (state.descriptor.id, state.descriptor.span.clone());
        let Some(member) = state.descriptor.member_on(self.cx.node) else { return };
        if self.cleaning.contains(&range)
            || self.replicas.all.get(&range).is_some_and(|present| !present.awaits_birth())
        {
            tracing::error!(
                range = range.0,
                "a split names a range that this node already holds; its keys stay unserved here"
            );
            return;
        }
        self.cx.data().ops.push(DataOp::State(state.clone()));
        if !self.has_replica(range, member.replica, true) {
            // The new range has moved off this node before the node even learned of the split.
            self.spans.hold(range, span);
            return self.clean_up(state.descriptor, None);
        }
        self.spans.hold(range, span);
        if let Some(replica) = self.replicas.touch(range) {
            replica.be_born(state, &mut self.cx);
            if parent_leads {
                replica.campaign(&self.cx);
            }
        }
    }

    /// Ends a replica whose keys now belong to its left neighbour.
    fn absorb(&mut self, range: RangeId) {
        if let Some(mut replica) = self.retire(range) {
            replica.record_absorption(&mut self.cx);
        }
        self.tombstones.insert(range, ReplicaId::ALL);
        self.spans.release(range);
        self.cx.jobs_after_writes.push(Job::Disk(DiskJob::Bury(range)));
    }

    pub(super) fn retire(&mut self, range: RangeId) -> Option<Box<Replica>> {
        let mut replica = self.replicas.all.remove(&range)?;
        replica.shut_down(&mut self.cx);
        self.ticking.remove(&range);
        self.spans.cancel_reservation(range);
        Some(replica)
    }

    pub(super) fn remove_if_outdated_by(&mut self, range: RangeId, known: &Descriptor) {
        let Some(replica) = self.replicas.all.get(&range) else { return };
        let is_removed = known.id == range && known.has_removed(replica.id());
        // Members change only after a thaw, so no merge is waiting for this replica.
        if is_removed && replica.descriptor().is_some_and(|own| known.bounds_version > own.bounds_version) {
            self.remove_even_if_frozen(range);
        } else if is_removed || replica.descriptor().is_some_and(|own| known.has_absorbed(own)) {
            self.remove_replica(range);
        }
    }

    /// Does nothing while the data is spoken for. The replica finds itself adrift later, and asks again.
    pub(super) fn remove_replica(&mut self, range: RangeId) {
        let frozen = self.replicas.all.get(&range).and_then(|replica| replica.descriptor());
        let is_awaited = frozen.is_some_and(|frozen| {
            let Some(Merge::Frozen { into, into_version }) = frozen.merge else { return false };
            // The left range may have the merge in its log, still to be applied.
            let left = self.replicas.all.get(&into).and_then(|left| left.descriptor());
            left.is_some_and(|left| left.bounds_version <= into_version)
        });
        if !is_awaited {
            self.remove_even_if_frozen(range);
        }
    }

    pub(super) fn remove_even_if_frozen(&mut self, range: RangeId) {
        if self.replicas.all.get(&range).is_some_and(|replica| replica.is_installing()) {
            return;
        }
        let Some(replica) = self.retire(range) else { return };
        tracing::info!(
            range = range.0,
            replica = replica.id().0,
            "removing a replica that is no longer a member"
        );
        self.tombstones.insert(range, replica.id());
        match replica.descriptor() {
            Some(descriptor) => self.clean_up(descriptor.clone(), Some(replica.id())),
            None => self.cx.log().ops.extend(tombstone(range, replica.id())),
        }
    }

    fn clean_up(&mut self, range: Arc<Descriptor>, bury: Option<ReplicaId>) {
        self.cleaning.insert(range.id);
        self.cx.jobs_after_writes.push(Job::Disk(DiskJob::Remove { range, bury }));
    }

    pub(super) fn finish_removal(&mut self, range: RangeId) {
        self.cleaning.remove(&range);
        self.spans.release(range);
        self.replicas_deleted += 1;
    }
}
