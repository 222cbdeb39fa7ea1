//! What a cluster must come back to by itself, once the faults have stopped.

use flotilla_proto::{Descriptor, NodeId};

use super::{Verdict, require};
use crate::Sim;

impl Sim {
    /// The error names the first thing that is still amiss. All of `nodes` must be up.
    pub(crate) fn has_recovered(&self, nodes: &[NodeId], voters: usize) -> Verdict {
        let ranges: Vec<_> = self.ranges().into_iter().map(|range| self.descriptor(range)).collect();
        ranges.iter().try_for_each(|range| self.is_sound(range, voters))?;
        for node in nodes {
            let own: Vec<_> =
                ranges.iter().filter(|range| range.member_on(*node).is_some()).map(|own| &**own).collect();
            self.holds_only(*node, &own)?;
            let process = self.node(*node).process.as_ref().ok_or_else(|| format!("node {node} is down"))?;
            require!(process.view.own_moves().next().is_none(), "node {node} is still moving a replica");
            for range in &ranges {
                let entry = process.view.directory.get(range.id).filter(|entry| entry.descriptor == *range);
                require!(
                    entry.and_then(|entry| Some(entry.leader()?.node)) == self.current_leader(range.id),
                    "the directory of node {node} is wrong about range {}",
                    range.id
                );
            }
        }
        require!(self.transfers.is_empty(), "a snapshot is still on its way");
        Ok(())
    }

    fn is_sound(&self, range: &Descriptor, voters: usize) -> Verdict {
        let id = range.id;
        require!(self.current_leader(id).is_some(), "range {id} has no leader");
        require!(range.merge.is_none(), "range {id} is still in a merge");
        require!(!range.is_swapping(), "range {id} is still in joint consensus");
        require!(range.learners().next().is_none(), "range {id} still has a learner");
        require!(range.voters().count() == voters, "range {id} does not have {voters} voters");
        require!(self.is_settled(id), "a replica of range {id} is behind");
        Ok(())
    }

    fn holds_only(&self, node: NodeId, own: &[&Descriptor]) -> Verdict {
        let disk = &self.node(node).disk;
        let (image, logs) = (disk.data.borrow(), disk.logs.borrow());
        let is_own = |range| own.iter().any(|own| own.id == range);
        for (range, log) in logs.iter() {
            require!(log.record.removed || is_own(*range), "node {node} keeps an orphan of range {range}");
            require!(log.intent.is_none(), "node {node} keeps an install intent for range {range}");
        }
        for range in image.states.keys() {
            require!(is_own(*range), "node {node} keeps the state of range {range}");
        }
        for key in image.keys.keys() {
            require!(
                own.iter().any(|own| own.span.contains(key)),
                "node {node} keeps the orphan key {key:?}"
            );
        }
        require!(disk.staged.borrow().is_empty(), "node {node} keeps staged files");
        Ok(())
    }
}
