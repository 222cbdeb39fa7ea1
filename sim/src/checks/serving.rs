//! Checks what nodes are ready to serve.
//!
//! 1. No lease outlasts the election of a later leader.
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
        tracing::trace!(%range, term = standing.term, leading = standing.leading, "stands");
        let verdict = self.is_alone_on_its_keys(node, &standing);
        let verdict =
            verdict.and_then(|()| if standing.leading { self.may_lead(node, &standing) } else { Ok(()) });
        self.observer.borrow().enforce(node, verdict);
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

    fn may_lead(&self, node: NodeId, Standing { descriptor, term, .. }: &Standing) -> Verdict {
        let range = descriptor.id;
        if !self.observer.borrow().promises.is_led(range, *term) {
            self.note(Event::Election, node);
        }
        self.observer.borrow_mut().promises.leads(node, range, *term)?;
        for other in NODES {
            let is_deposed = self.standing(other, range).is_some_and(|old| old.leading && old.term < *term);
            require!(
                !is_deposed || self.lease_permit(other, range).is_none(),
                "range {range} has a leader in term {term}, while node {other} still holds an earlier lease"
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
