//! Tells from a request and its answer which rare path a transaction has taken.

use flotilla_coordinator::{Answer, Reply, Request};
use flotilla_proto::tikv::kvrpcpb::{Action, ConflictReason, KeyError};

use crate::Event;

pub(super) fn taken_by(request: &Request, answer: &Answer, has_written: bool) -> Option<Event> {
    let reply = match answer {
        Answer::Done(reply) => reply,
        Answer::Refused(refusal) => return of_refusal(refusal),
        Answer::Again => return None,
    };
    Some(match (request, reply, has_written) {
        (Request::Prewrite(_), _, false) => Event::RepeatedPrewrite,
        (Request::ResolveLock(resolve), _, true) if resolve.commit_version == 0 => Event::ResolvedBack,
        (Request::ResolveLock(_), _, true) => Event::ResolvedForward,
        (_, Reply::CheckSecondaryLocks(_), true) => Event::SecondaryBarred,
        (_, Reply::CheckSecondaryLocks(reply), _) if !reply.locks.is_empty() => Event::SecondariesFound,
        (Request::CheckTxnStatus(check), Reply::CheckTxnStatus(reply), true) => match reply.action() {
            _ if check.force_sync_commit => Event::ForcedToTwoPhases,
            // The transaction itself is giving up.
            _ if check.current_ts == u64::MAX => return None,
            Action::TtlExpireRollback => Event::PrimaryExpired,
            Action::LockNotExistRollback => Event::PrimaryBarred,
            Action::MinCommitTsPushed => Event::CommitPushed,
            Action::NoAction => return None,
        },
        _ => return None,
    })
}

fn of_refusal(refusal: &KeyError) -> Option<Event> {
    match &refusal.conflict {
        Some(conflict) if conflict.reason() == ConflictReason::SelfRolledBack => Some(Event::LatePrewrite),
        Some(_) => Some(Event::WriteConflict),
        None if refusal.commit_ts_expired.is_some() => Some(Event::CommitTooEarly),
        None if refusal.retryable.contains("TxnLockNotFound") => Some(Event::LateCommit),
        None => refusal.abort.contains("PessimisticLockNotFound").then_some(Event::PessimisticLockLost),
    }
}
