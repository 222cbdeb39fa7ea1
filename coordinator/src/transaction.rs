//! Takes locks, and commits.
//!
//! # Invariants
//! 1. A request that got no answer may still take effect. So a transaction that gives up asks for its own
//!    fate as a stranger would, and rolls nothing back before it has heard it.
//! 2. A prewrite waits only for older transactions, so two never wait for each other.

use std::collections::BTreeMap;

use bytes::Bytes;
use flotilla_proto::tikv::kvrpcpb::*;

use crate::calls::{call, call_every_range, call_first_range, lock_in};
use crate::resolve::{Status, force_end, resolve};
use crate::{Cluster, Error, Fate, Snapshot};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Commit {
    TwoPhase,
    /// Possible only if all keys lie in one range.
    OnePhase,
    Async,
}

#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// Two phases are the fallback of the other ways.
    pub commit: Commit,
    /// From the start of the transaction.
    pub lock_ttl_ms: u64,
    /// Whether a reader may pass a lock by pushing the commit beyond its version, as the Go client allows.
    pub is_pushable: bool,
}

impl Options {
    pub fn new(commit: Commit) -> Self {
        Self { commit, lock_ttl_ms: 3000, is_pushable: true }
    }
}

pub enum Locking {
    /// With the key's newest value.
    Held(Option<Bytes>),
    /// The transaction is in a deadlock or has expired, and must [give up](Transaction::give_up).
    Refused,
}

pub struct Transaction<'a, C> {
    cluster: &'a C,
    options: Options,
    /// Set when a range declines. Later ranges are still asked, as if all had been asked at once.
    has_fallen_back: bool,
    start_ts: u64,
    /// Zero unless it is pessimistic.
    for_update_ts: u64,
    primary: Option<Bytes>,
    /// Those on which it may have a lock.
    keys: Vec<Bytes>,
}

impl<'a, C: Cluster> Transaction<'a, C> {
    pub async fn begin(cluster: &'a C, options: Options) -> Result<Self, Error> {
        let start_ts = cluster.timestamp().await?;
        Ok(Self {
            cluster,
            options,
            has_fallen_back: false,
            start_ts,
            for_update_ts: 0,
            primary: None,
            keys: Vec::new(),
        })
    }

    pub fn start_ts(&self) -> u64 {
        self.start_ts
    }

    pub fn snapshot(&self) -> Snapshot<'a, C> {
        Snapshot::at(self.cluster, self.start_ts)
    }

    /// The first key that it locked. If it took no locks, the lowest that it writes.
    pub fn primary(&self) -> Option<&Bytes> {
        self.primary.as_ref()
    }

    /// The way of committing that was asked for, until the transaction falls back.
    pub fn way(&self) -> Commit {
        if self.has_fallen_back { Commit::TwoPhase } else { self.options.commit }
    }

    /// Makes the transaction pessimistic. It must then lock every key that it commits, and commit each.
    pub async fn lock(&mut self, key: &Bytes) -> Result<Locking, Error> {
        let primary = self.primary.get_or_insert_with(|| key.clone()).clone();
        self.keys.push(key.clone());
        loop {
            self.for_update_ts = self.cluster.timestamp().await?;
            let request = PessimisticLockRequest {
                mutations: vec![Mutation {
                    op: Op::PessimisticLock.into(),
                    key: key.clone(),
                    ..Default::default()
                }],
                primary_lock: primary.clone(),
                start_version: self.start_ts,
                for_update_ts: self.for_update_ts,
                lock_ttl: self.options.lock_ttl_ms,
                min_commit_ts: self.least_commit_ts(),
                return_values: true,
                ..Default::default()
            };
            match call(self.cluster, key, request).await? {
                Ok(mut reply) => {
                    return Ok(Locking::Held(reply.values.pop().filter(|_| reply.not_founds == [false])));
                }
                Err(refusal) if refusal.conflict.is_some() => {}
                Err(refusal) if is_hopeless(&refusal) => return Ok(Locking::Refused),
                Err(refusal) => {
                    if let Status::Running = resolve(self.cluster, &lock_in(refusal)?, 0).await? {
                        self.cluster.pause().await;
                    }
                }
            }
        }
    }

    /// Returns as soon as the fate is certain; [`Self::finish`] does the rest. The mutations are of
    /// different keys, at least one, and their ranges are visited in the order given.
    pub async fn commit(&mut self, mutations: Vec<Mutation>) -> Result<Fate, Error> {
        self.keys = mutations.iter().map(|mutation| mutation.key.clone()).collect();
        let lowest = self.keys.iter().min().expect("there is something to commit");
        let primary = self.primary.get_or_insert_with(|| lowest.clone()).clone();
        let mutations: BTreeMap<_, _> = self.keys.iter().cloned().zip(mutations).collect();
        let (mut keys, mut promised_ts) = (self.keys.clone(), 0);
        while !keys.is_empty() {
            let request = |keys: Vec<Bytes>| {
                self.prewrite(&primary, keys.iter().map(|key| mutations[key].clone()).collect())
            };
            let served = call_first_range(self.cluster, &keys, request).await?;
            match served.outcome {
                Ok(reply) if reply.one_pc_commit_ts != 0 => {
                    self.keys.clear();
                    return Ok(Fate::Committed(reply.one_pc_commit_ts));
                }
                Ok(reply) => {
                    self.has_fallen_back |= reply.min_commit_ts == 0;
                    (keys, promised_ts) = (served.rest, promised_ts.max(reply.min_commit_ts));
                }
                Err(refusal) if is_hopeless(&refusal) => return self.give_up().await,
                Err(refusal) => {
                    let lock = lock_in(refusal)?;
                    match resolve(self.cluster, &lock, 0).await? {
                        Status::Ended(_) => {}
                        _ if self.may_wait_for(&lock) => self.cluster.pause().await,
                        _ => return self.give_up().await,
                    }
                }
            }
        }
        match self.way() {
            Commit::Async => Ok(Fate::Committed(promised_ts)),
            _ => self.commit_primary(&primary).await,
        }
    }

    pub async fn give_up(&mut self) -> Result<Fate, Error> {
        match &self.primary {
            Some(primary) => force_end(self.cluster, primary, self.start_ts).await,
            None => Ok(Fate::RolledBack),
        }
    }

    /// Carries the fate to the keys that are still locked, which spares others the work.
    pub async fn finish(self, fate: Fate) -> Result<(), Error> {
        let Self { cluster, keys, start_ts: start_version, .. } = self;
        match fate {
            Fate::Committed(commit_version) => {
                let commit = |keys| CommitRequest { context: None, start_version, keys, commit_version };
                call_every_range(cluster, keys, commit).await
            }
            Fate::RolledBack => {
                call_every_range(cluster, keys, |keys| BatchRollbackRequest {
                    context: None,
                    start_version,
                    keys,
                })
                .await
            }
        }
    }

    /// A pessimistic transaction waits for locks of any age, so it must not be waited for in turn.
    fn may_wait_for(&self, lock: &LockInfo) -> bool {
        lock.lock_version < self.start_ts && lock.lock_type() != Op::PessimisticLock
    }

    fn least_commit_ts(&self) -> u64 {
        if self.options.is_pushable { self.start_ts.max(self.for_update_ts) + 1 } else { 0 }
    }

    fn prewrite(&self, primary: &Bytes, mutations: Vec<Mutation>) -> PrewriteRequest {
        let use_async_commit = self.options.commit == Commit::Async;
        let secondaries = self.keys.iter().filter(|key| use_async_commit && *key != primary);
        let checks = if self.for_update_ts == 0 { 0 } else { mutations.len() };
        PrewriteRequest {
            primary_lock: primary.clone(),
            start_version: self.start_ts,
            for_update_ts: self.for_update_ts,
            pessimistic_actions: vec![PessimisticAction::DoPessimisticCheck.into(); checks],
            lock_ttl: self.options.lock_ttl_ms,
            min_commit_ts: self.least_commit_ts(),
            use_async_commit,
            secondaries: secondaries.cloned().collect(),
            try_one_pc: self.options.commit == Commit::OnePhase && mutations.len() == self.keys.len(),
            mutations,
            ..Default::default()
        }
    }

    async fn commit_primary(&mut self, primary: &Bytes) -> Result<Fate, Error> {
        loop {
            let (start_version, commit_version) = (self.start_ts, self.cluster.timestamp().await?);
            let request =
                CommitRequest { context: None, start_version, keys: vec![primary.clone()], commit_version };
            match call(self.cluster, primary, request).await? {
                Ok(reply) => {
                    self.keys.retain(|key| key != primary);
                    // It is another than ours if a one-phase commit went through whose reply was lost.
                    return Ok(Fate::Committed(reply.commit_version));
                }
                Err(refusal) if refusal.commit_ts_expired.is_some() => {}
                Err(refusal) if refusal.retryable.contains("TxnLockNotFound") => return Ok(Fate::RolledBack),
                Err(refusal) => return Err(refusal.into()),
            }
        }
    }
}

/// Whether the transaction has lost to another, or has been rolled back by one.
fn is_hopeless(refusal: &KeyError) -> bool {
    let has_expired =
        ["PessimisticLockNotFound", "rolled back"].iter().any(|cause| refusal.abort.contains(cause));
    has_expired || refusal.conflict.is_some() || refusal.deadlock.is_some() || refusal.already_exist.is_some()
}
