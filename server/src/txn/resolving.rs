//! Requests about all the locks of a range.

use std::ops::{ControlFlow, RangeInclusive};
use std::sync::Arc;

use bytes::Bytes;
use flotilla_engine::Tier;
use flotilla_proto::limits::MAX_READ_BYTES;
use flotilla_proto::tikv::kvrpcpb::*;
use flotilla_proto::{Span, Table, txn_keys};
use flotilla_txn::{LockEntry, Reader, all_locks, decisions};
use prost::Message;

use super::Target;
use super::access::{Extent, Stored};
use super::promises::Reach;
use super::tenure::Tenure;
use crate::kv::{Failure, confirm, too_large};
use crate::node::Node;

/// Locks are found and dealt with this many at a time.
const PAGE_KEYS: usize = 4096;

/// Goes through the locks of some transactions in key order.
#[derive(Clone)]
struct Search {
    target: Target,
    /// Their start timestamps, in ascending order.
    started: Arc<[RangeInclusive<u64>]>,
    rest: Span,
}

impl Search {
    fn wanted_key(&self, lock: &LockEntry) -> Option<Bytes> {
        let position = self.started.partition_point(|started| *started.end() < lock.start_ts);
        self.started.get(position).filter(|started| started.contains(&lock.start_ts))?;
        lock.user_key(self.target.space).filter(|_| self.rest.contains(&lock.head_key))
    }

    /// It may wait for the disk.
    fn page(&self, node: &Node, tenure: &Tenure) -> Result<Vec<Bytes>, Failure> {
        let span = self.rest.intersection(&tenure.permit.descriptor().span);
        let mut keys = Vec::new();
        let mut take = |lock: LockEntry| {
            keys.extend(self.wanted_key(&lock).filter(|_| span.contains(&lock.head_key)));
            if keys.len() < PAGE_KEYS { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        match tenure.locks.find(&self.started) {
            Some(mut locks) => {
                locks.sort_unstable_by(|one, other| one.head_key.cmp(&other.head_key));
                locks.dedup_by(|one, other| one.head_key == other.head_key);
                let _ = locks.into_iter().try_for_each(take);
            }
            None => all_locks(&Stored { data: &node.engine.data, tier: Tier::Disk }, &span, &mut take)?,
        }
        Ok(keys)
    }
}

impl Node {
    pub async fn txn_scan_locks(
        self: &Arc<Self>,
        target: Target,
        request: ScanLockRequest,
    ) -> Result<ScanLockResponse, Failure> {
        let ScanLockRequest { max_version, start_key, end_key, .. } = &request;
        // A collector counts on it that no commit below its safe point can follow unseen.
        let version = self.fetch_timestamp().await?.min(*max_version);
        self.wait_for_promises(target, Reach::Between(start_key, end_key), version).await?;
        let limit = if request.limit == 0 { usize::MAX } else { request.limit as usize };
        let mut search =
            Search { target, started: [0..=*max_version].into(), rest: txn_keys::span(start_key, end_key) };
        let mut reply = ScanLockResponse::default();
        loop {
            let (keys, max_version, room) =
                (self.next_page(&mut search).await?, *max_version, limit - reply.locks.len());
            let describe = move |reader: &Reader<'_>| reader.describe_locks(&keys, max_version, room);
            let permit = self.enter(target, &Extent::default()).await?;
            reply.locks.extend(self.look(target, &permit, &Extent::default(), u64::MAX, describe).await?);
            if reply.encoded_len() > MAX_READ_BYTES {
                return Err(too_large("list of locks", reply.encoded_len(), MAX_READ_BYTES));
            }
            if search.rest.is_empty() || reply.locks.len() >= limit {
                return Ok(reply);
            }
        }
    }

    pub async fn txn_resolve_locks(
        self: &Arc<Self>,
        target: Target,
        request: ResolveLockRequest,
    ) -> Result<ResolveLockResponse, Failure> {
        if !request.keys.is_empty() {
            return self.txn_write(target, request).await;
        }
        let started = decisions(&request).into_keys().map(|start_ts| start_ts..=start_ts).collect();
        let mut search = Search { target, started, rest: Table::Txn.whole() };
        while !search.rest.is_empty() {
            let keys = self.next_page(&mut search).await?;
            if !keys.is_empty() {
                self.txn_write(target, ResolveLockRequest { keys, ..request.clone() }).await?;
            }
        }
        Ok(ResolveLockResponse::default())
    }

    /// Keys that have such a lock, and maybe some that no longer do.
    async fn next_page(self: &Arc<Self>, search: &mut Search) -> Result<Vec<Bytes>, Failure> {
        let attempt = || async {
            let tenure = self.tenure(&self.enter(search.target, &Extent::default()).await?).await?;
            self.index_locks(search.target, &tenure).await?;
            let (node, search, held) = (self.clone(), search.clone(), tenure.clone());
            let keys = self.guards.on_disk_thread(move || search.page(&node, &held)).await?;
            confirm(&tenure.permit).and(keys)
        };
        let keys = self.through_election(attempt).await?;
        search.rest.start = match keys.last() {
            Some(last) if keys.len() >= PAGE_KEYS => txn_keys::bound(&[last, &[0][..]].concat()),
            _ => search.rest.end.clone(),
        };
        Ok(keys)
    }

    /// Leaves the range without an index if it has too many locks.
    async fn index_locks(&self, target: Target, tenure: &Arc<Tenure>) -> Result<(), Failure> {
        let turn = tenure.locks.building.clone().lock_owned().await;
        if tenure.locks.is_complete() {
            return Ok(());
        }
        tenure.locks.begin();
        let permit = self.enter(target, &Extent::default()).await?;
        let (engine, tenure) = (self.engine.clone(), tenure.clone());
        let build = move || {
            let (_turn, view) = (turn, Stored { data: &engine.data, tier: Tier::Disk });
            let scanned =
                all_locks(&view, &permit.descriptor().span, |lock| tenure.locks.update(&[lock], &[]));
            scanned.map(|()| tenure.locks.complete())
        };
        Ok(self.guards.on_bulk_thread(build).await??)
    }
}
