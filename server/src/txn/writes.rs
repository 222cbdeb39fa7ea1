//! Write commands, evaluated once on the leader. The log carries only their mutations.
//!
//! # Invariants
//! 1. A command holds its keys' latches from before it asks for its permit until it is answered. A permit
//!    covers every answered write, also one that was answered before its data was written.
//! 2. After an unknown outcome the latches go, as the replica takes no write that was evaluated before
//!    that outcome is settled. Reads have no such fence, so the write's promise stays.
//!
//! These futures must be run to their end.

use std::sync::Arc;
use std::time::Duration;

use flotilla_proto::RangeId;
use flotilla_proto::tikv::kvrpcpb::{PessimisticLockRequest, PessimisticLockResponse};
use flotilla_raftstore::{Command, Config, Permit, Proposal, Refusal};
use flotilla_txn::{Changes, LockEntry, Reader, Write, Writer, check_key};

use super::Target;
use super::access::Extent;
use super::promises::Promise;
use crate::kv::Failure;
use crate::node::Node;

/// Well within the two seconds that TiKV's Rust client gives a call.
const LONGEST_LOCK_WAIT: Duration = Duration::from_secs(1);

impl Node {
    pub async fn txn_write<W>(self: &Arc<Self>, target: Target, command: W) -> Result<W::Reply, Failure>
    where
        W: Write<Reply: Send> + Clone + Send + Sync + 'static,
    {
        command.named_keys().try_for_each(|key| check_key(target.space, key))?;
        let mut command = Arc::new(command);
        loop {
            let extent = Extent::of(self, target, command.keys())?;
            self.check_issued(command.newest_timestamp()).await?;
            let (reply, changes) =
                self.through_election(|| self.write_once(target, &command, &extent)).await?;
            if changes.unfinished.is_empty() {
                return Ok(reply);
            }
            Arc::make_mut(&mut command).resume(changes.unfinished);
        }
    }

    pub async fn txn_lock(
        self: &Arc<Self>,
        target: Target,
        request: PessimisticLockRequest,
    ) -> Result<PessimisticLockResponse, Failure> {
        let patience = match request.wait_timeout {
            ..0 => Duration::ZERO,
            0 => LONGEST_LOCK_WAIT,
            millis => Duration::from_millis(millis.unsigned_abs()).min(LONGEST_LOCK_WAIT),
        };
        let attempt = || self.txn_write(target, request.clone());
        self.waiting_for_locks(target, Some(request.start_version), patience, attempt).await
    }

    async fn write_once<W>(
        self: &Arc<Self>,
        target: Target,
        command: &Arc<W>,
        extent: &Extent,
    ) -> Result<(W::Reply, Changes), Failure>
    where
        W: Write<Reply: Send> + Send + Sync + 'static,
    {
        let (state, range) = (&self.transactions, target.range);
        let _latches = state.latches.of(command.keys()).take().await;
        let permit = self.enter(target, extent).await?;
        self.tenure(&permit).await?;
        state.promises.note_read(command.reads_at());
        let promise =
            command.picks_commit_ts().then(|| state.promises.make(range, command.keys(), command.reads_at()));
        let (shared, max_ts) = (command.clone(), promise.as_ref().map_or(0, |promise| promise.max_ts));
        let evaluate = move |reader: &Reader<'_>| {
            let mut writer = Writer::new(*reader, max_ts);
            shared.evaluate(&mut writer).map(|reply| (reply, writer.changes))
        };
        let (reply, mut changes) = self.look(target, &permit, extent, 0, evaluate).await?;
        if !changes.mutations.is_empty() {
            // A client takes this refusal as final, so no earlier copy of its request may have happened, or
            // still be about to. The evaluation rules out the first, and an empty write the second.
            if command.adds_data()
                && let Err(full) = self.check_room(permit.descriptor())
            {
                self.log_changes(target, &permit, &mut Changes::default(), None).await?;
                return Err(full);
            }
            self.log_changes(target, &permit, &mut changes, promise).await?;
        } else {
            self.note_locks(range, &changes.locked, &[]);
        }
        Ok((reply, changes))
    }

    async fn log_changes(
        self: &Arc<Self>,
        target: Target,
        permit: &Permit,
        changes: &mut Changes,
        promise: Option<Promise>,
    ) -> Result<(), Failure> {
        let command = Command::write(target.bounds_version, std::mem::take(&mut changes.mutations))?;
        let outcome =
            self.propose(|reply| Proposal::new(target.range, command, reply).after_read(permit)).await;
        let unlocked = match outcome {
            Ok(()) => &changes.unlocked[..],
            Err(Failure::Unknown) => {
                if let Some(promise) = promise {
                    tokio::spawn(self.clone().keep_until_settled(target, promise));
                }
                &[]
            }
            Err(_) => return outcome,
        };
        self.note_locks(target.range, &changes.locked, unlocked);
        outcome
    }

    fn note_locks(&self, range: RangeId, locked: &[LockEntry], unlocked: &[LockEntry]) {
        if locked.is_empty() && unlocked.is_empty() {
            return;
        }
        // A later tenure than the command's may have begun, and may have scanned for locks too early.
        if let Some(tenure) = self.transactions.tenures.current(range) {
            let _ = tenure.locks.update(locked, unlocked);
        }
        self.transactions.waits.wake(unlocked);
    }

    /// A write is settled once a later entry is. A node that no longer leads must commit one to lead again.
    async fn keep_until_settled(self: Arc<Self>, target: Target, _promise: Promise) {
        while self.standing(target.range).is_ok_and(|standing| standing.leading) {
            let Ok(nothing) = Command::write(target.bounds_version, Vec::new()) else { return };
            match self.propose(|reply| Proposal::new(target.range, nothing, reply)).await {
                Ok(()) | Err(Failure::Refused(Refusal::Changed(_))) => return,
                Err(_) => tokio::time::sleep(Config::TICK).await,
            }
        }
    }
}
