//! Makes the data final up to a timestamp, so that a backup can read it there without regard to locks.
//!
//! A scan for locks counts as a read of its range. So whatever is prewritten afterwards commits above
//! the timestamp: by `max_ts` if the leader picks the commit timestamp, and else because the client
//! fetches it later. That leaves the locks that the scan finds, which are treated as a reader would.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use flotilla_proto::tikv::kvrpcpb::*;
use flotilla_proto::timestamp::has_expired;
use flotilla_proto::{Span, Table, txn_keys};
use flotilla_txn::Space;
use futures::{TryStreamExt, stream};
use tonic::Status;

use super::remote::key_at;
use super::settling::{PAGE_LOCKS, Settler, accepted};
use crate::node::Node;

const RANGES_AT_ONCE: usize = 8;
/// Most locks are gone by then, and their primary keys need not be troubled.
const PAUSE: Duration = Duration::from_millis(20);
/// For one transaction that is alive, and whose commit cannot be pushed past the timestamp.
const PATIENCE: Duration = Duration::from_secs(60);

enum Prospect {
    /// With the commit timestamp, or zero for a rollback.
    Ended(u64),
    CommitsLater,
    Open,
}

impl Node {
    /// Returns when every commit at or below the timestamp is in the ranges' data, and no other can follow.
    pub async fn await_commits(&self, timestamp: u64) -> Result<(), Status> {
        self.check_issued(timestamp).await?;
        // A range is read through at its first search for locks, so several are searched at once.
        let table = Table::Txn.whole();
        let mut bounds: Vec<_> =
            self.cluster.directory().overlapping(&table).map(|it| it.descriptor.span.start.clone()).collect();
        bounds.retain(|bound| *bound > table.start);
        let bounds = [vec![table.start], bounds, vec![table.end]].concat();
        let spans: Vec<_> =
            bounds.windows(2).map(|pair| Ok(Span { start: pair[0].clone(), end: pair[1].clone() })).collect();
        stream::iter(spans)
            .try_for_each_concurrent(RANGES_AT_ONCE, |span| self.await_span(span, timestamp))
            .await
    }

    async fn await_span(&self, span: Span, timestamp: u64) -> Result<(), Status> {
        for space in [Space::V1, Space::V2] {
            let mut rest = span.clone();
            while !rest.is_empty() {
                rest.start = self.await_page(space, &rest.start, timestamp).await?;
            }
        }
        Ok(())
    }

    /// Returns the bound to go on from.
    async fn await_page(&self, space: Space, start: &[u8], timestamp: u64) -> Result<bytes::Bytes, Status> {
        let scan = ScanLockRequest {
            max_version: timestamp,
            start_key: key_at(start),
            limit: PAGE_LOCKS,
            ..Default::default()
        };
        let (mut later, mut first_seen) = (BTreeSet::new(), BTreeMap::new());
        loop {
            let (found, range) = self.ask_range(space, start, |_| scan.clone()).await?;
            accepted(found.key_error)?;
            let may_count = |lock: &&LockInfo| {
                let changes_key = matches!(lock.lock_type(), Op::Put | Op::Del);
                changes_key && lock.min_commit_ts <= timestamp && !later.contains(&lock.lock_version)
            };
            let open =
                BTreeMap::from_iter(found.locks.iter().filter(may_count).map(|it| (it.lock_version, it)));
            if open.is_empty() {
                let last = found.locks.last().filter(|_| found.locks.len() >= PAGE_LOCKS as usize);
                return Ok(last.map_or(range.end, |last| txn_keys::bound(&[&last.key, &[0][..]].concat())));
            }
            first_seen.retain(|start_ts, _| open.contains_key(start_ts));
            let settler = Settler { node: self, space, now: self.timestamp().await? };
            for (start_version, lock) in open {
                let waited = first_seen.entry(start_version).or_insert_with(Instant::now).elapsed();
                match if waited < PAUSE {
                    Prospect::Open
                } else {
                    prospect(&settler, lock, timestamp).await?
                } {
                    Prospect::Ended(commit_version) => {
                        let resolve =
                            ResolveLockRequest { start_version, commit_version, ..Default::default() };
                        accepted(settler.ask(&lock.key, resolve).await?.key_error)?;
                    }
                    Prospect::CommitsLater => drop(later.insert(start_version)),
                    Prospect::Open if waited < PATIENCE => {}
                    Prospect::Open => {
                        return Err(Status::failed_precondition(format!(
                            "transaction {start_version} has been committing for over {} s; try again when it has ended",
                            PATIENCE.as_secs()
                        )));
                    }
                }
            }
            tokio::time::sleep(PAUSE).await;
        }
    }
}

async fn prospect(settler: &Settler<'_>, lock: &LockInfo, timestamp: u64) -> Result<Prospect, Status> {
    let check = CheckTxnStatusRequest {
        primary_key: lock.primary_lock.clone(),
        lock_ts: lock.lock_version,
        caller_start_ts: timestamp,
        current_ts: settler.now,
        ..Default::default()
    };
    let status = settler.ask(&lock.primary_lock, check).await?;
    let is_dead = |lock: &LockInfo| has_expired(lock.lock_version, lock.lock_ttl, settler.now);
    let is_abandoned = match &status.lock_info {
        // Its primary key may be yet to be prewritten.
        None if status.key_error.is_some() => is_dead(lock),
        None => return Ok(Prospect::Ended(status.commit_version)),
        Some(primary) if primary.min_commit_ts > timestamp => return Ok(Prospect::CommitsLater),
        Some(primary) => is_dead(primary),
    };
    if is_abandoned { settler.decide(lock).await.map(Prospect::Ended) } else { Ok(Prospect::Open) }
}
