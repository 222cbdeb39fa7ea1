//! Checks what replicas tell each other against what a crash would leave them knowing.
//!
//! 1. A term has at most one leader.
//! 2. A term, a vote or an acknowledged entry is synced before any message tells of it.
//! 3. A synced term never falls, a vote never changes within its term, and a removed replica never returns.

use flotilla_proto::peer::{MessageKind, RaftMessage};
use flotilla_proto::storage::ReplicaRecord;
use flotilla_proto::{NodeId, RangeId};
use rustc_hash::FxHashMap;

use super::{Verdict, require};
use crate::RangeLog;

#[derive(Default)]
pub(super) struct Promises {
    leaders: FxHashMap<(RangeId, u64), NodeId>,
    records: FxHashMap<(NodeId, RangeId), ReplicaRecord>,
}

impl Promises {
    pub fn is_led(&self, range: RangeId, term: u64) -> bool {
        self.leaders.contains_key(&(range, term))
    }

    pub fn leads(&mut self, node: NodeId, range: RangeId, term: u64) -> Verdict {
        let first = *self.leaders.entry((range, term)).or_insert(node);
        require!(first == node, "range {range} has a second leader in term {term}, after node {first}");
        Ok(())
    }

    pub fn sent(&mut self, node: NodeId, message: &RaftMessage, synced: Option<&RangeLog>) -> Verdict {
        let (range, term, kind) = (RangeId(message.range), message.term, message.kind());
        let blank = RangeLog::default();
        let log = synced.unwrap_or(&blank);
        let is_kept = match kind {
            MessageKind::Append | MessageKind::Heartbeat => self.leads(node, range, term).map(|()| true)?,
            MessageKind::Vote => log.record.vote == message.from_replica,
            MessageKind::VoteReply if !message.reject => log.record.vote == message.to_replica,
            MessageKind::AppendReply if !message.reject => log.last_index() >= message.index,
            _ => return Ok(()),
        };
        let (promised, stored) = ((message.from_replica, false, term), age(&log.record));
        require!(
            stored > promised || (stored == promised && is_kept),
            "range {range} sends {kind:?} for term {term} and index {}, which its synced log does not back",
            message.index
        );
        Ok(())
    }

    pub fn synced(&mut self, node: NodeId, range: RangeId, record: &ReplicaRecord) -> Verdict {
        let Some(before) = self.records.insert((node, range), *record) else { return Ok(()) };
        let keeps_vote = [0, record.vote].contains(&before.vote);
        require!(
            age(record) > age(&before) || (age(record) == age(&before) && keeps_vote),
            "range {range} forgets a term, a vote or a removal: {record:?} follows {before:?}"
        );
        Ok(())
    }
}

/// Orders the records of one range on one node. A later one releases from the promises of an earlier one.
fn age(record: &ReplicaRecord) -> (u64, bool, u64) {
    (record.replica, record.removed, record.term)
}
