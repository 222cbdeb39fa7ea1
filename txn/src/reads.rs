//! Gets at a version.
//!
//! A key's head is read before its versions. A commit removes the lock and adds the version in one
//! write, so a read sees at least one of the two, and needs no snapshot.

use bytes::Bytes;
use flotilla_proto::Span;
use flotilla_proto::limits::MAX_READ_BYTES;
use flotilla_proto::tikv::kvrpcpb::*;
use flotilla_proto::txn::{Intent, Lock};
use prost::Message;

use crate::error::locked;
use crate::locks::describe;
use crate::reader::Key;
use crate::{Error, NEWEST, Read, Reader};

/// What an item costs in a reply besides its bytes.
const ITEM_OVERHEAD_BYTES: usize = 64;

/// A reply that was cut short would pass for a whole one, so one that is too large fails.
#[derive(Default)]
pub(crate) struct ReplySize(usize);

impl ReplySize {
    pub fn add(&mut self, bytes: usize) -> Result<(), Error> {
        self.0 += bytes + ITEM_OVERHEAD_BYTES;
        if self.0 > MAX_READ_BYTES {
            let cause = format!("the reply is too large: over {MAX_READ_BYTES} bytes; ask for fewer keys");
            return Err(Error::Invalid(cause));
        }
        Ok(())
    }
}

/// What a read finds on a key.
pub(crate) enum Sight {
    Absent,
    Value(Bytes),
    Locked(Box<KeyError>),
}

impl From<Option<Bytes>> for Sight {
    fn from(value: Option<Bytes>) -> Self {
        value.map_or(Self::Absent, Self::Value)
    }
}

#[derive(Default)]
pub(crate) struct Pairs {
    pub list: Vec<TxnPair>,
    size: ReplySize,
}

impl Pairs {
    pub fn add(&mut self, key: Bytes, sight: Sight) -> Result<(), Error> {
        let pair = match sight {
            Sight::Absent => return Ok(()),
            Sight::Value(value) => TxnPair { key, value, key_error: None },
            Sight::Locked(error) => TxnPair { key, value: Bytes::new(), key_error: Some(error) },
        };
        self.size.add(pair.encoded_len())?;
        self.list.push(pair);
        Ok(())
    }
}

/// A version, and what the client has found out about the locks that it met.
pub(crate) struct Viewpoint {
    pub version: u64,
    /// Both are sorted.
    passed: Vec<u64>,
    committed: Vec<u64>,
}

impl Viewpoint {
    pub fn new(reader: &Reader<'_>, context: Option<&TxnContext>, version: u64) -> Result<Self, Error> {
        reader.check_safe_point(version)?;
        let (mut passed, mut committed) = context
            .map(|context| (context.resolved_locks.clone(), context.committed_locks.clone()))
            .unwrap_or_default();
        passed.sort_unstable();
        committed.sort_unstable();
        Ok(Self { version, passed, committed })
    }

    /// `None` if the lock has no bearing on the read.
    pub fn through(&self, key: &Bytes, lock: Lock) -> Option<Sight> {
        if !matches!(lock.intent(), Intent::Put | Intent::Delete)
            || lock.start_ts.max(lock.min_commit_ts) > self.version
            || self.passed.binary_search(&lock.start_ts).is_ok()
        {
            return None;
        }
        if self.committed.binary_search(&lock.start_ts).is_ok() {
            return Some((lock.intent() == Intent::Put).then_some(lock.value).into());
        }
        Some(Sight::Locked(locked(describe(key, &lock)).into()))
    }

    fn look(&self, reader: &Reader<'_>, key: &Key, lock: Option<Lock>) -> Result<Sight, Error> {
        if let Some(sight) = lock.and_then(|lock| self.through(&key.user, lock)) {
            return Ok(sight);
        }
        let Some(latest) = reader.latest(key)? else { return Ok(Sight::Absent) };
        Ok(reader.value_at(&key.bound, latest, self.version)?.into())
    }
}

impl Read for GetRequest {
    type Reply = GetResponse;

    fn read(&self, reader: &Reader<'_>, _: &Span) -> Result<GetResponse, Error> {
        let (viewpoint, key) =
            (Viewpoint::new(reader, self.context.as_ref(), self.version)?, Key::new(&self.key));
        // While its primary key is locked, a transaction without async commit has not committed.
        let is_passed =
            |lock: &Lock| self.version == NEWEST && lock.primary == self.key && !lock.async_commit;
        let lock = reader.head(&key)?.lock.filter(|lock| !is_passed(lock));
        match viewpoint.look(reader, &key, lock)? {
            Sight::Absent => Ok(GetResponse { not_found: true, ..GetResponse::default() }),
            Sight::Value(value) => Ok(GetResponse { value, ..GetResponse::default() }),
            Sight::Locked(error) => Err((*error).into()),
        }
    }
}

impl Read for BatchGetRequest {
    type Reply = BatchGetResponse;

    fn read(&self, reader: &Reader<'_>, _: &Span) -> Result<BatchGetResponse, Error> {
        let (viewpoint, mut pairs) =
            (Viewpoint::new(reader, self.context.as_ref(), self.version)?, Pairs::default());
        for key in self.keys.iter().map(Key::new) {
            let sight = viewpoint.look(reader, &key, reader.head(&key)?.lock)?;
            pairs.add(key.user, sight)?;
        }
        Ok(BatchGetResponse { pairs: pairs.list, ..BatchGetResponse::default() })
    }
}
