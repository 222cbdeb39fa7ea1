//! Writes on their way into the log, and the callers waiting to hear what became of them.

use std::collections::VecDeque;

use bytes::Bytes;
use flotilla_proto::storage::command::Kind;
use raft::eraftpb::Entry;

use super::Replica;
use crate::context::Context;
use crate::message::entry_type;
use crate::{Command, Proposal, Refusal, Reply, Time, WriteError};

/// How long a caller is kept waiting for an entry that makes no headway. It holds latches and memory.
const PATIENCE_TICKS: u32 = 50;

/// Plain writes of one round share an entry up to this size, since most of an entry's cost is fixed.
const SHARED_ENTRY_BYTES: usize = 64 << 10;

pub(super) type WriteReply = Reply<Result<(), WriteError>>;

#[derive(Default)]
pub(super) struct Proposals {
    /// Gathered so that one round makes one append for each follower.
    queued: Vec<Proposal>,
    /// In log order. Callers that share an entry are next to each other.
    logged: VecDeque<Logged>,
    /// The index of the oldest of them, and the ticks for which it has been the oldest.
    stalled: (u64, u32),
    /// The term and index of the last entry whose caller was let go while this replica still led.
    /// That entry may yet commit, so nothing that was read before it does may lead to a write.
    fence: Option<(u64, u64)>,
    /// The term and index of the entry whose commit is being timed, and when it was appended.
    timed: Option<(u64, u64, Time)>,
}

struct Logged {
    index: u64,
    term: u64,
    reply: WriteReply,
}

/// Admitted writes, all for the same bounds. Protobuf reads their payloads, end to end, as one write
/// with all their mutations in order.
#[derive(Default)]
struct SharedEntry {
    payloads: Vec<Bytes>,
    bytes: usize,
}

impl SharedEntry {
    fn add(&mut self, payload: Bytes) {
        self.bytes += payload.len();
        self.payloads.push(payload);
    }

    fn take(&mut self) -> Option<Entry> {
        let Self { mut payloads, .. } = std::mem::take(self);
        let data = if payloads.len() > 1 { payloads.concat().into() } else { payloads.pop()? };
        Some(Entry { data, ..Entry::default() })
    }
}

impl Replica {
    pub fn propose(&mut self, proposal: Proposal, cx: &mut Context) {
        self.wake(cx);
        let Some(command) = &proposal.admin else { return self.queue(proposal) };
        self.follow_role(cx);
        if let Err(refusal) = self.admit(&proposal).and_then(|()| self.admit_admin(command, cx)) {
            return (proposal.reply)(Err(refusal.into()));
        }
        // Appended at once, so that the next one is judged knowing of this one.
        self.queue(proposal);
        self.append_proposals();
    }

    pub(super) fn queue(&mut self, proposal: Proposal) {
        self.proposals.queued.push(proposal);
    }

    fn admit(&self, proposal: &Proposal) -> Result<(), Refusal> {
        let is_merge_step =
            proposal.admin.as_ref().is_some_and(|command| matches!(command.kind, Kind::MergeStep(_)));
        let descriptor = if is_merge_step { self.lead()? } else { self.serve()? };
        if self.is_fenced() {
            return Err(Refusal::NotYet(format!(
                "range {} cannot reach a majority of its voters",
                self.range
            )));
        }
        let is_outdated = proposal
            .permit
            .as_ref()
            .is_some_and(|permit| permit.term() != self.term() || !permit.still_holds());
        if self.raw.raft.lead_transferee.is_some() || is_outdated {
            return Err(Refusal::NotLeader(None));
        }
        if proposal.bounds_version != descriptor.bounds_version && !is_merge_step {
            return Err(Refusal::Changed(descriptor));
        }
        Ok(())
    }

    fn admit_admin(&self, command: &Command, cx: &Context) -> Result<(), Refusal> {
        let descriptor = self.lead()?;
        match &command.kind {
            Kind::Write(_) | Kind::Checksum(_) => Ok(()),
            Kind::Split(split) => super::split::divide(&descriptor, split).map(drop),
            Kind::MergeStep(step) => self.admit_merge_step(&descriptor, command.bounds_version, step, cx),
            Kind::MemberChange(change) => self.admit_member_change(&descriptor, change, cx),
        }
    }

    pub(super) fn append_and_time_proposals(&mut self, cx: &mut Context) {
        let (term, log) = (self.term(), &self.raw.raft.raft_log);
        if let Some((timed_term, _, since)) = self
            .proposals
            .timed
            .take_if(|(timed_term, index, _)| *timed_term != term || *index <= log.committed)
            && timed_term == term
        {
            cx.work.commit_time = cx.work.commit_time.max(Some(cx.now.saturating_sub(since)));
        }
        let next_index = log.last_index() + 1;
        self.append_proposals();
        if self.proposals.logged.back().is_some_and(|logged| logged.index >= next_index) {
            self.proposals.timed.get_or_insert((term, next_index, cx.now));
        }
    }

    pub(super) fn append_proposals(&mut self) {
        if self.proposals.queued.is_empty() {
            return;
        }
        let (mut entries, mut shared) = (Vec::new(), SharedEntry::default());
        let last_index = self.raw.raft.raft_log.last_index();
        for proposal in std::mem::take(&mut self.proposals.queued) {
            if let Err(refusal) = self.admit(&proposal) {
                (proposal.reply)(Err(refusal.into()));
                continue;
            }
            let Proposal { payload, admin, reply, .. } = proposal;
            if admin.is_some() || shared.bytes + payload.len() > SHARED_ENTRY_BYTES {
                entries.extend(shared.take());
            }
            let index = last_index + entries.len() as u64 + 1;
            self.proposals.logged.push_back(Logged { index, term: self.term(), reply });
            let Some(command) = admin else {
                shared.add(payload);
                continue;
            };
            match command.kind {
                Kind::Split(_) | Kind::MergeStep(_) => self.suspend_lease_until(index),
                Kind::MemberChange(_) => self.raw.raft.pending_conf_index = index,
                Kind::Write(_) | Kind::Checksum(_) => {}
            }
            entries.push(Entry { entry_type: entry_type(Some(&command)), data: payload, ..Entry::default() });
        }
        entries.extend(shared.take());
        // raft-rs drops entries only past a limit on uncommitted bytes, and we set none: the driver
        // bounds the bytes of all proposals on the node.
        if !entries.is_empty() && self.raw.raft.append_entry(&mut entries) {
            self.raw.raft.bcast_append();
        }
    }

    /// The next caller waiting for this committed entry, if it was proposed here.
    pub(super) fn take_proposer(&mut self, entry: &Entry) -> Option<WriteReply> {
        // Terms only rise along a log, so what an earlier term has not committed by now is lost.
        while let Some(lost) = self.proposals.logged.pop_front_if(|logged| logged.term < entry.term) {
            let successor = self.leader().filter(|_| !self.is_leader());
            (lost.reply)(Err(Refusal::NotLeader(successor).into()));
        }
        let ours = |logged: &mut Logged| (logged.index, logged.term) == (entry.index, entry.term);
        self.proposals.logged.pop_front_if(ours).map(|logged| logged.reply)
    }

    pub(super) fn tick_proposals(&mut self) {
        let Some(oldest) = self.proposals.logged.front().map(|logged| logged.index) else { return };
        let (index, ticks) = self.proposals.stalled;
        self.proposals.stalled = (oldest, if index == oldest { ticks + 1 } else { 0 });
        if self.proposals.stalled.1 >= PATIENCE_TICKS {
            self.abandon_proposals();
            self.proposals.fence =
                self.is_leader().then(|| (self.term(), self.raw.raft.raft_log.last_index()));
        }
    }

    pub(super) fn has_waiting_proposers(&self) -> bool {
        !self.proposals.logged.is_empty()
    }

    pub(super) fn release_proposal_memory(&mut self) {
        self.proposals.logged.shrink_to_fit();
    }

    pub(super) fn is_fenced(&self) -> bool {
        self.proposals.fence.is_some_and(|(term, _)| term == self.term())
    }

    pub(super) fn lift_fence(&mut self) {
        if self.proposals.fence.take_if(|(_, index)| *index <= self.writes.written_index).is_some() {
            self.gate.as_ref().inspect(|gate| gate.void_permits());
        }
    }

    /// Tells every waiting caller that the outcome is unknown.
    pub(super) fn abandon_proposals(&mut self) {
        let Proposals { queued, logged, .. } = std::mem::take(&mut self.proposals);
        queued.into_iter().for_each(|proposal| (proposal.reply)(Err(Refusal::NotLeader(None).into())));
        logged.into_iter().for_each(|logged| (logged.reply)(Err(WriteError::Unknown)));
    }
}
