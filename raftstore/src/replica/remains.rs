//! What a replica can give to a recovery.

use std::sync::Arc;

use flotilla_engine::LogOp;
use flotilla_proto::Descriptor;
use flotilla_proto::peer::SurveyedReplica;
use flotilla_proto::storage::command::Kind;
use flotilla_proto::storage::{Mutation, ReplicaRecord};
use raft::GetEntriesContext;

use super::{Replica, membership, merge, split};
use crate::Command;
use crate::command::stays_inside;
use crate::context::Context;

impl Replica {
    pub fn survey(&self) -> SurveyedReplica {
        SurveyedReplica {
            range: self.range.0,
            replica: self.id.0,
            descriptor: self.descriptor().map(|range| range.to_wire()),
            last_term: self.raw.raft.raft_log.last_term(),
            last_index: self.raw.raft.raft_log.last_index(),
            leading: self.is_leader(),
        }
    }

    pub fn is_taking_snapshot(&self) -> bool {
        self.is_installing() || self.unflushed_install().is_some()
    }

    /// The mutations that the rest of the log would make if all of it were committed.
    pub fn leave_writes(&self, cx: &mut Context) -> impl Iterator<Item = Mutation> + use<> {
        // Synced also for an install intent that was dropped, and must not be redone over the new range's keys.
        cx.log().ops.push(LogOp::Record(self.range, ReplicaRecord { salvaged: true, ..self.record() }));
        cx.log().sync = true;

        let (log, mut mutations) = (&self.raw.raft.raft_log, Vec::new());
        let Some(mut range) = self.descriptor().cloned() else { return mutations.into_iter() };
        let entries = log.entries(log.applied + 1, None, GetEntriesContext::empty(false)).unwrap_or_default();
        for command in entries.iter().filter_map(|entry| Command::decode(&entry.data).ok().flatten()) {
            if let Some(after) = rehearse(&range, command, &mut mutations) {
                range = Arc::new(after);
            }
        }
        mutations.into_iter()
    }
}

/// Decides as applying does. Returns the descriptor if the command changes it.
fn rehearse(before: &Arc<Descriptor>, command: Command, mutations: &mut Vec<Mutation>) -> Option<Descriptor> {
    match command.kind {
        Kind::MergeStep(step) => merge::plan(before, command.bounds_version, &step).ok(),
        _ if command.bounds_version != before.bounds_version || before.is_frozen() => None,
        Kind::Split(split) => split::divide(before, &split).ok().map(|(rest, _)| rest),
        Kind::MemberChange(change) => membership::plan(before, &change).ok().map(|(after, _)| after),
        Kind::Write(write) if write.mutations.iter().all(|mutation| stays_inside(mutation, &before.span)) => {
            mutations.extend(write.mutations);
            None
        }
        Kind::Write(_) | Kind::Checksum(_) => None,
    }
}
