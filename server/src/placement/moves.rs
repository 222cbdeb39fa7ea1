//! The changes that this node is carrying out. Other nodes hear of them, so that a new placement
//! leader neither repeats them nor takes their learners for abandoned.

use std::collections::BTreeMap;
use std::sync::Arc;

use flotilla_placement::{Action, Move, Why};
use flotilla_proto::{NodeId, RangeId, admin, peer};
use parking_lot::Mutex;

use crate::node::Node;

#[derive(Default)]
pub(crate) struct Moves(Arc<Mutex<(u64, BTreeMap<u64, Move>)>>);

/// The move is listed until this is dropped.
pub(crate) struct Listed(Arc<Mutex<(u64, BTreeMap<u64, Move>)>>, u64);

impl Moves {
    pub fn list(&self, going: Move) -> Listed {
        let (added, moves) = &mut *self.0.lock();
        *added += 1;
        moves.insert(*added, going);
        Listed(self.0.clone(), *added)
    }

    pub fn all(&self) -> Vec<Move> {
        self.0.lock().1.values().copied().collect()
    }

    pub fn to_wire(&self) -> Vec<peer::Move> {
        self.0.lock().1.values().map(to_wire).collect()
    }

    pub fn from_wire(moves: &[peer::Move]) -> Vec<Move> {
        moves.iter().filter_map(from_wire).collect()
    }
}

impl Drop for Listed {
    fn drop(&mut self) {
        self.0.lock().1.remove(&self.1);
    }
}

impl Node {
    pub fn moves_everywhere(&self) -> Vec<Move> {
        [self.moves.all(), self.cluster.moves_of_others()].concat()
    }
}

/// The kind of a move, the node that loses by it, and the node or range that it ends at.
fn parts(action: Action) -> (&'static str, u64, u64) {
    match action {
        Action::Add(to) => ("add", 0, to.0),
        Action::Remove(from) => ("remove", from.0, 0),
        Action::Replace { from, to } => ("move", from.0, to.0),
        Action::Lead { from, to } => ("lead", from.0, to.0),
        Action::Merge { right } => ("merge", 0, right.0),
    }
}

pub(crate) fn describe(going: &Move) -> admin::Move {
    let (kind, from_node, to) = parts(going.action);
    let to_node = if matches!(going.action, Action::Merge { .. }) { 0 } else { to };
    admin::Move { range: going.range.0, kind: kind.into(), from_node, to_node, reason: going.why.to_string() }
}

/// Every reason, for a move that takes a replica off `from`. New ones go at the end.
fn reasons(from: NodeId) -> [Why; 10] {
    use Why::*;
    [
        Asked,
        TooFewVoters,
        TooManyVoters,
        Dead(from),
        Leaving(from),
        Abandoned,
        Zones,
        UnevenReplicas,
        UnevenLeaders,
        SmallAndQuiet,
    ]
}

fn to_wire(going: &Move) -> peer::Move {
    let (kind, from, to) = parts(going.action);
    let reason = reasons(NodeId(from)).iter().position(|why| *why == going.why).unwrap_or(0) as u32;
    peer::Move { range: going.range.0, kind: kind.into(), from, to, reason }
}

fn from_wire(wire: &peer::Move) -> Option<Move> {
    let (from, to) = (NodeId(wire.from), NodeId(wire.to));
    let actions = [
        Action::Add(to),
        Action::Remove(from),
        Action::Replace { from, to },
        Action::Lead { from, to },
        Action::Merge { right: RangeId(wire.to) },
    ];
    let action = actions.into_iter().find(|action| parts(*action).0 == wire.kind)?;
    Some(Move {
        range: RangeId(wire.range),
        action,
        why: reasons(from).get(wire.reason as usize).copied().unwrap_or(Why::Asked),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn moves_survive_the_wire() {
        let (from, to) = (NodeId(3), NodeId(4));
        let replacements = reasons(from).map(|why| (Action::Replace { from, to }, why));
        let others = [
            Action::Add(to),
            Action::Remove(from),
            Action::Lead { from, to },
            Action::Merge { right: RangeId(9) },
        ];
        for (action, why) in replacements.into_iter().chain(others.map(|action| (action, Why::Abandoned))) {
            let going = Move { range: RangeId(7), action, why };
            assert_eq!(from_wire(&to_wire(&going)), Some(going));
        }
    }
}
