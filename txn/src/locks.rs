//! Finding locks, and describing them to clients.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use bytes::Bytes;
use flotilla_proto::tikv::kvrpcpb::{LockInfo, Op, ResolveLockRequest};
use flotilla_proto::txn::{Head, Intent, Lock};
use flotilla_proto::txn_keys::{self, Kind, Slot, Space};
use flotilla_proto::{Malformed, Span};
use prost::Message;

use crate::reader::Key;
use crate::reads::ReplySize;
use crate::records::Record;
use crate::view::try_scan;
use crate::{Error, Reader, View};

/// Says that a transaction has a lock on a key.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LockEntry {
    pub start_ts: u64,
    /// The stored key of the record with the lock.
    pub head_key: Bytes,
}

impl LockEntry {
    /// `None` if the lock is in another space.
    pub fn user_key(&self, space: Space) -> Option<Bytes> {
        txn_keys::parse(&self.head_key).filter(|(_, kind)| *kind == Kind::Txn(space, Slot::Head))?;
        txn_keys::user_key(&self.head_key).map(Bytes::from)
    }

    /// `None` unless the record is a head with a lock.
    pub(crate) fn of_record(stored_key: &[u8], value: &[u8]) -> Result<Option<Self>, Malformed> {
        let Some((_, Kind::Txn(_, Slot::Head))) = txn_keys::parse(stored_key) else { return Ok(None) };
        let lock = Head::from_stored(&Bytes::copy_from_slice(value))?.lock;
        Ok(lock.map(|lock| Self { start_ts: lock.start_ts, head_key: Bytes::copy_from_slice(stored_key) }))
    }
}

/// Visits the locks of a span, of every space, in key order. It reads the whole span.
pub fn all_locks(
    view: &dyn View,
    span: &Span,
    mut visit: impl FnMut(LockEntry) -> ControlFlow<()>,
) -> Result<(), Error> {
    try_scan(view, span, false, |key, value| {
        Ok(LockEntry::of_record(key, value)?.map_or(ControlFlow::Continue(()), &mut visit))
    })
}

/// The transactions that a request resolves, each with its commit timestamp or zero.
pub fn decisions(request: &ResolveLockRequest) -> BTreeMap<u64, u64> {
    if request.txn_infos.is_empty() {
        return BTreeMap::from([(request.start_version, request.commit_version)]);
    }
    request.txn_infos.iter().map(|info| (info.txn, info.status)).collect()
}

impl Reader<'_> {
    /// Describes the first `limit` of these keys' locks that started at or below `max_version`.
    pub fn describe_locks(
        &self,
        keys: &[Bytes],
        max_version: u64,
        limit: usize,
    ) -> Result<Vec<LockInfo>, Error> {
        let (mut locks, mut size) = (Vec::new(), ReplySize::default());
        for key in keys {
            if locks.len() >= limit {
                break;
            }
            if let Some(lock) = self.head(&Key::new(key))?.lock.filter(|lock| lock.start_ts <= max_version) {
                let info = describe(key, &lock);
                size.add(info.encoded_len())?;
                locks.push(info);
            }
        }
        Ok(locks)
    }
}

pub(crate) fn lock_of(head: &Head, start_ts: u64) -> Option<&Lock> {
    head.lock.as_ref().filter(|lock| lock.start_ts == start_ts)
}

/// It copies, so that a reply does not keep the lock's value in memory.
pub(crate) fn describe(key: &Bytes, lock: &Lock) -> LockInfo {
    let lock_type = match lock.intent() {
        Intent::Put => Op::Put,
        Intent::Delete => Op::Del,
        Intent::Guard | Intent::Unspecified => Op::Lock,
        Intent::Pessimistic => Op::PessimisticLock,
    };
    LockInfo {
        primary_lock: Bytes::copy_from_slice(&lock.primary),
        lock_version: lock.start_ts,
        key: key.clone(),
        lock_ttl: lock.ttl_ms,
        txn_size: lock.txn_size,
        lock_type: lock_type.into(),
        lock_for_update_ts: lock.for_update_ts,
        use_async_commit: lock.async_commit,
        min_commit_ts: lock.min_commit_ts,
        secondaries: lock.secondaries.iter().map(|key| Bytes::copy_from_slice(key)).collect(),
    }
}
