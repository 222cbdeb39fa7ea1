//! What the client believes about one range. A wrong belief costs a retry, never a wrong answer:
//! the node checks the bounds' version and its own leadership.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use bytes::Bytes;
use flotilla_proto::admin::Location;
use flotilla_proto::{NodeId, RangeId};

use crate::Error;
use crate::transport::Address;

/// A place in the key space.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Position<'a> {
    At(&'a [u8]),
    /// Just below a key, where the empty key is the end of the table.
    Below(&'a [u8]),
}

#[derive(Debug)]
pub(crate) struct Replica {
    pub node: NodeId,
    /// The node's raw port.
    pub address: Address,
}

#[derive(Debug)]
pub(crate) struct Route {
    pub id: RangeId,
    pub start: Bytes,
    /// Above `start`, or empty for unbounded.
    pub end: Bytes,
    pub bounds_version: u64,
    pub members_version: u64,
    /// Never empty.
    replicas: Vec<Replica>,
    /// The index of the replica most likely to lead.
    target: AtomicUsize,
    /// The node that last failed this route, or zero.
    blamed: AtomicU64,
}

impl Route {
    pub fn from_location(location: &Location) -> Result<Self, Error> {
        let range = location.range.as_ref().ok_or(Error::malformed("a location has no range"))?;
        if !range.end.is_empty() && range.start >= range.end {
            return Err(Error::malformed("a range's bounds are out of order"));
        }
        let mut replicas: Vec<_> = (location.nodes.iter())
            .filter_map(|node| {
                Some(Replica { node: NodeId(node.id), address: Address::parse(&node.raw_address).ok()? })
            })
            .collect();
        if replicas.is_empty() {
            return Err(Error::malformed("a location has no node with a usable address"));
        }
        replicas.sort_by_key(|replica| range.learners.contains(&replica.node.0));
        let leader = replicas.iter().position(|replica| replica.node.0 == range.leader);
        Ok(Self {
            id: RangeId(range.id),
            // Copied, so that a long-lived route does not pin the buffer that it arrived in.
            start: Bytes::copy_from_slice(&range.start),
            end: Bytes::copy_from_slice(&range.end),
            bounds_version: range.bounds_version,
            members_version: range.members_version,
            replicas,
            target: AtomicUsize::new(leader.unwrap_or(0)),
            blamed: AtomicU64::new(0),
        })
    }

    pub fn contains(&self, position: Position<'_>) -> bool {
        match position {
            Position::At(key) => *self.start <= *key && (self.end.is_empty() || *key < *self.end),
            Position::Below([]) => self.end.is_empty(),
            Position::Below(key) => *self.start < *key && (self.end.is_empty() || *key <= *self.end),
        }
    }

    pub fn target(&self) -> &Replica {
        &self.replicas[self.target.load(Relaxed)]
    }

    /// Returns false if `leader` is not a known replica.
    pub fn follow(&self, leader: NodeId) -> bool {
        self.index_of(leader).map(|index| self.target.store(index, Relaxed)).is_some()
    }

    /// Moves on to the next replica if the route points at `failed`, and says whether it did. The
    /// callers that one failure hits thus take one step between them.
    pub fn pass_over(&self, failed: NodeId) -> bool {
        let step =
            |index| self.target.compare_exchange(index, (index + 1) % self.replicas.len(), Relaxed, Relaxed);
        let stepped = self.index_of(failed).is_some_and(|index| step(index).is_ok());
        if stepped {
            self.blamed.store(failed.0, Relaxed);
        }
        stepped
    }

    /// The directory can go on naming a leader for a while after it has failed. Then what the older
    /// route found out is the better guess.
    pub fn learn_from(&self, older: &Self) {
        if self.target().node.0 == older.blamed.load(Relaxed) {
            self.follow(older.target().node);
        }
    }

    fn index_of(&self, node: NodeId) -> Option<usize> {
        self.replicas.iter().position(|replica| replica.node == node)
    }

    /// A range on nodes 1 to 3, led by node 1.
    #[cfg(test)]
    pub fn sample(id: u64, start: &'static str, end: &'static str) -> Self {
        Self::from_location(&tests::location(id, start, end)).unwrap()
    }
}

#[cfg(test)]
mod tests {
    use flotilla_proto::admin::{NodeAddress, RangeInfo};

    use super::*;

    pub fn location(id: u64, start: &'static str, end: &'static str) -> Location {
        let node = |id| NodeAddress { id, raw_address: format!("node:{id}"), ..Default::default() };
        Location {
            cluster_id: 1,
            range: Some(RangeInfo {
                id,
                start: start.into(),
                end: end.into(),
                leader: 1,
                ..Default::default()
            }),
            nodes: (1..=3).map(node).collect(),
        }
    }

    #[test]
    fn one_failure_seen_by_many_callers_is_one_step() {
        let route = Route::sample(7, "", "");
        assert!(route.pass_over(NodeId(1)));
        assert!(!route.pass_over(NodeId(1)));
        assert_eq!(route.target().node, NodeId(2));
    }

    #[test]
    fn a_hint_at_a_stranger_changes_nothing() {
        let route = Route::sample(7, "", "");
        assert!(route.follow(NodeId(3)));
        assert!(!route.follow(NodeId(9)));
        assert_eq!(route.target().node, NodeId(3));
    }

    #[test]
    fn impossible_locations_are_refused() {
        let damages: [fn(&mut Location); 4] = [
            |location| location.range = None,
            |location| location.range.as_mut().unwrap().end = "a".into(),
            |location| location.nodes.clear(),
            |location| location.nodes.iter_mut().for_each(|node| node.raw_address.clear()),
        ];
        for damage in damages {
            let mut location = location(7, "c", "m");
            damage(&mut location);
            assert!(matches!(Route::from_location(&location), Err(Error::Protocol(_))), "{location:?}");
        }
    }
}
