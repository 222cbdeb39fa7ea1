//! Carries out a node's part in a recovery. The spans stay held from the old replicas' end until the
//! new ones start.

use std::collections::BTreeSet;

use flotilla_proto::{RangeId, RangeState};

use super::Store;
use crate::recovery::StoredReplica;
use crate::{DiskJob, Job, Rebirth, Refusal, Reply, Salvage};

pub(super) struct Salvaging {
    born: Vec<RangeState>,
    /// The old and the new ranges, of which no message may create a replica meanwhile.
    reserved: Vec<RangeId>,
    reply: Reply<Result<(), Refusal>>,
}

impl Store {
    pub(super) fn begin_salvage(&mut self, order: Salvage, reply: Reply<Result<(), Refusal>>) {
        let is_here =
            |(range, id): &&_| self.replicas.all.get(range).is_some_and(|replica| replica.id() == *id);
        let ending: BTreeSet<RangeId> =
            order.ending.iter().filter(is_here).map(|(range, _)| *range).collect();
        if let Err(obstacle) = self.check_salvage(&order, &ending) {
            return reply(Err(Refusal::NotYet(obstacle)));
        }
        let born: Vec<_> = order.founded.iter().map(|range| RangeState::newborn((**range).clone())).collect();
        let mut rebirth = Rebirth { ended: Vec::new(), mutations: Vec::new(), born: born.clone() };
        let mut trimmed = Vec::new();
        for range in ending {
            let old = self.replicas.all[&range].descriptor().map(|old| old.span.clone());
            let is_reborn = order.founded.iter().any(|new| new.id == range);
            if !is_reborn && old.as_ref().is_none_or(|old| order.overlapping(old).next().is_none()) {
                self.remove_even_if_frozen(range);
            } else if let Some(replica) = self.retire(range) {
                rebirth
                    .mutations
                    .extend(replica.leave_writes(&mut self.cx).flat_map(|write| order.clip(write)));
                trimmed.extend(old.iter().flat_map(|old| order.trim(old)));
                rebirth.ended.push((range, replica.id()));
                self.tombstones.insert(range, replica.id());
            }
        }
        rebirth
            .mutations
            .extend(order.last_writes.iter().flat_map(|write| order.clip(write.clone())).chain(trimmed));
        let new = born.iter().map(|state| state.descriptor.id);
        let reserved: Vec<_> = rebirth.ended.iter().map(|(range, _)| *range).chain(new).collect();
        self.cleaning.extend(&reserved);
        for new in &order.founded {
            self.spans.reserve(new.id, flotilla_snapshot::SnapshotId(0), new.span.clone());
        }
        self.cx.jobs_after_writes.push(Job::Disk(DiskJob::Salvage(rebirth.into())));
        self.salvaging = Some(Salvaging { born, reserved, reply });
    }

    fn check_salvage(&self, order: &Salvage, ending: &BTreeSet<RangeId>) -> Result<(), String> {
        if self.salvaging.is_some() {
            return Err("another recovery is under way".into());
        }
        if !order.founded.is_empty() && ending.len() < order.ending.len() {
            return Err("a replica has gone since the plan was made".into());
        }
        let is_taken =
            |range: &RangeId| self.replicas.all.contains_key(range) || self.cleaning.contains(range);
        let rivals = order.founded.iter().flat_map(|new| {
            self.spans.rivals(new.id, &new.span).into_iter().chain(Some(new.id).filter(is_taken))
        });
        let is_busy = |range: &RangeId| self.replicas.all[range].is_taking_snapshot();
        match rivals
            .filter(|rival| !ending.contains(rival))
            .chain(ending.iter().copied().filter(is_busy))
            .next()
        {
            Some(range) => Err(format!("range {range} is busy with some of the keys")),
            None => Ok(()),
        }
    }

    pub(super) fn finish_salvage(&mut self) {
        let Some(Salvaging { born, reserved, reply }) = self.salvaging.take() else { return };
        for range in reserved {
            self.cleaning.remove(&range);
            self.spans.release(range);
            self.spans.cancel_reservation(range);
        }
        for state in born {
            let (range, replica) = (state.descriptor.id, state.descriptor.members[0].replica);
            tracing::warn!(range = range.0, "founded a range on what was left of a lost one");
            self.start_replica(StoredReplica { state: Some(state), ..StoredReplica::empty(range, replica) });
        }
        reply(Ok(()));
    }
}
