//! The receiver's side of a snapshot: whether to take it, and what it does to the log.
//!
//! # Invariants
//! 1. A snapshot from an older term is refused. One at or below the commit index changes nothing.
//! 2. If the log holds the snapshot's last entry, the log is kept. Otherwise it is dropped whole.
//! 3. While files are being installed the replica votes, but serves, takes and applies nothing.
//! 4. The leader hears of an install only once the intent and the new log are both durable.

use flotilla_engine::LogOp;
use flotilla_proto::{RangeState, ReplicaId};
use flotilla_snapshot::{Intent, Offer, Outcome, Verdict};
use raft::eraftpb::{Message, MessageType};

use super::Replica;
use crate::context::Context;
use crate::{Address, DiskJob, Job, Reply};

pub(super) struct Installing {
    intent: Intent,
    reply: Reply<Verdict>,
}

impl Replica {
    pub fn is_installing(&self) -> bool {
        self.installing.is_some()
    }

    pub fn judge_offer(&mut self, offer: &Offer, cx: &mut Context) -> Verdict {
        if offer.term < self.term() {
            return Verdict::Refused(format!(
                "it comes from term {}, and the range is in term {}",
                offer.term,
                self.term()
            ));
        }
        if self.is_installing() {
            return Verdict::Refused("another snapshot of the range is being installed".into());
        }
        // The offer proves who leads, as a heartbeat would.
        let leader = Address { node: offer.leader_node, replica: offer.leader };
        let heartbeat =
            Message { term: offer.term, ..self.message_from(leader.replica, MessageType::MsgHeartbeat) };
        self.receive(leader, heartbeat, false, cx);
        if self.raw.raft.leader_id != leader.replica.0 {
            return Verdict::Refused("its sender does not lead the range".into());
        }

        let RangeState { applied_index: index, applied_term: term, .. } = offer.manifest.state;
        let needs_snapshot = self.needs_snapshot();
        let log = &mut self.raw.raft.raft_log;
        if needs_snapshot {
            let is_too_old = index < log.committed;
            return if is_too_old {
                Verdict::Refused("it is older than the replica's log".into())
            } else {
                Verdict::Accepted
            };
        }
        if index > log.committed && !log.match_term(index, term) {
            return Verdict::Accepted;
        }
        // The replica's own log leads to the same state, and the snapshot proves it committed.
        log.commit_to(index);
        self.acknowledge_commit();
        Verdict::NotNeeded
    }

    pub fn begin_install(&mut self, offer: Offer, reply: Reply<Verdict>, cx: &mut Context) {
        self.abandon_proposals();
        self.close_gate(cx);
        let intent = Intent { manifest: offer.manifest, replaces: self.descriptor().cloned() };
        cx.jobs_after_writes.push(Job::Disk(DiskJob::Install(intent.clone())));
        self.installing = Some(Installing { intent, reply }.into());
    }

    pub fn finish_install(&mut self, outcome: Outcome, cx: &mut Context) {
        let Some(Installing { intent, reply }) = self.installing.take().map(|installing| *installing) else {
            return;
        };
        self.discard_staged_files(cx);
        match outcome {
            Outcome::Installed => {
                let state = self.unflushed_install.insert(intent.into()).manifest.state.clone();
                self.restart_from(Some(state), cx);
                self.acknowledge_commit();
                reply(Verdict::Installed);
            }
            Outcome::Abandoned(cause) => {
                self.restart_from(None, cx);
                reply(Verdict::Refused(cause));
            }
        }
    }

    /// The index that must be flushed before the last install's intent can go.
    pub fn unflushed_install(&self) -> Option<u64> {
        self.unflushed_install
            .as_ref()
            .filter(|_| self.is_active())
            .map(|intent| intent.manifest.state.applied_index)
    }

    pub(super) fn retire_intent(&mut self, flushed_index: u64, cx: &mut Context) {
        if self.unflushed_install().is_some_and(|index| index <= flushed_index) {
            cx.log().ops.push(LogOp::Intent(self.range, None));
            self.discard_staged_files(cx);
        }
    }

    pub(super) fn discard_staged_files(&mut self, cx: &mut Context) {
        let done = self.unflushed_install.take();
        cx.jobs_after_writes
            .extend(done.map(|intent| Job::Disk(DiskJob::Discard(self.range, intent.manifest.id))));
    }

    fn acknowledge_commit(&mut self) {
        let (leader, commit) = (ReplicaId(self.raw.raft.leader_id), self.raw.raft.raft_log.committed);
        let reply = self.message_from(self.id, MessageType::MsgAppendResponse);
        self.raw.raft.msgs.push(Message { to: leader.0, index: commit, commit, ..reply });
    }
}
