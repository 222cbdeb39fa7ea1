//! Checks what nodes are ready to serve.
//!
//! 1. No lease outlasts the election of a later leader, or any replica's learning of new bounds.
//! 2. The ranges that one node serves do not overlap.
//! 3. What a node serves, after a restart or at the end, is what the range held at that index.

use flotilla_proto::{NodeId, RangeId};
use flotilla_raftstore::Standing;

use super::{Verdict, require};
use crate::{Event, NODES, Sim};

impl Sim {
    /// For a range whose gate has opened, or shows something new.
    pub(crate) fn check_standing(&self, node: NodeId, range: RangeId) {
        let Some(standing) = self.standing(node, range) else { return };
        tracing::trace!(range = range.0, term = standing.term, leading = standing.leading, "stands");
        let verdict = self
            .is_sole_leader(node, &standing)
            .and_then(|()| self.is_alone_on_its_keys(node, &standing))
            .and_then(|()| self.outdates_no_lease(&standing));
        self.observer.borrow().enforce(node, verdict);
    }

    fn is_sole_leader(&self, node: NodeId, standing: &Standing) -> Verdict {
        let (range, term) = (standing.descriptor.id, standing.term);
        if !standing.leading {
            return Ok(());
        }
        if !self.observer.borrow().promises.is_led(range, term) {
            self.note(Event::Election, node);
        }
        self.observer.borrow_mut().promises.leads(node, range, term)
    }

    fn is_alone_on_its_keys(&self, node: NodeId, Standing { descriptor, .. }: &Standing) -> Verdict {
        let image = self.node(node).disk.data.borrow();
        let others = image.states.keys().filter(|other| **other != descriptor.id);
        for other in others.filter_map(|other| self.standing(node, *other)).map(|other| other.descriptor) {
            require!(
                !other.span.overlaps(&descriptor.span),
                "two replicas overlap: {descriptor:?} and {other:?}"
            );
        }
        Ok(())
    }

    fn outdates_no_lease(&self, Standing { descriptor, term, leading, .. }: &Standing) -> Verdict {
        let (range, bounds_version) = (descriptor.id, descriptor.bounds_version);
        for other in NODES {
            let Some(old) = self.standing(other, range).filter(|old| old.leading) else { continue };
            let is_leased = || self.lease_permit(other, range).is_some();
            require!(
                !(*leading && old.term < *term && is_leased()),
                "range {range} has a leader in term {term}, while node {other} still holds an earlier lease"
            );
            require!(
                !(old.descriptor.bounds_version < bounds_version && is_leased()),
                "range {range} has new bounds, while node {other} still holds a lease on the old ones"
            );
        }
        Ok(())
    }

    pub(crate) fn check_served_data(&self, node: NodeId) {
        let (image, mut observer) = (self.node(node).disk.data.borrow(), self.observer.borrow_mut());
        for state in image.states.values().filter(|state| self.standing(node, state.descriptor.id).is_some())
        {
            let verdict = observer.ranges.compare(state, &image);
            observer.enforce(node, verdict);
        }
    }
}
