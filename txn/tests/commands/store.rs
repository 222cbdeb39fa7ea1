//! A range in memory, on which every write is also checked to bear repeating.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::ops::ControlFlow;

use bytes::Bytes;
use flotilla_proto::Table;
use flotilla_proto::tikv::kvrpcpb::*;
use flotilla_txn::{Error, LockEntry, Read, Reader, Space, Write, Writer, all_locks, apply};

/// The timestamp of a millisecond.
pub const fn at_ms(millis: u64) -> u64 {
    millis << 18
}

#[derive(Clone)]
pub struct Store {
    pub data: BTreeMap<Bytes, Bytes>,
    pub space: Space,
    pub safe_point: u64,
    pub max_ts: u64,
    /// Log entries so far.
    pub entries: usize,
    /// As the commands have reported them.
    locks: BTreeSet<LockEntry>,
}

impl Store {
    pub fn new() -> Self {
        Self {
            data: BTreeMap::new(),
            space: Space::V1,
            safe_point: 0,
            max_ts: 0,
            entries: 0,
            locks: BTreeSet::new(),
        }
    }

    pub fn reader(&self) -> Reader<'_> {
        Reader::new(&self.data, self.space, self.safe_point)
    }

    pub fn read<R: Read>(&self, request: R) -> Result<R::Reply, Error> {
        request.read(&self.reader(), &Table::Txn.whole())
    }

    pub fn write<W: Write + Clone>(&mut self, request: W) -> Result<W::Reply, Error> {
        let before = self.locks.clone();
        let reply = self.write_once(request.clone())?;
        let mut again = Self { max_ts: self.max_ts + 100, ..self.clone() };
        if request.reads_at() > 0 {
            // A leader does not know the locks of a request whose outcome was unknown.
            again.locks.retain(|lock| before.contains(lock));
        }
        again.write_once(request).expect("a repeat succeeds");
        assert!(again.data == self.data, "a repeat has changed the data");
        Ok(reply)
    }

    pub fn write_once<W: Write>(&mut self, mut request: W) -> Result<W::Reply, Error> {
        loop {
            let mut writer = Writer::new(self.reader(), self.max_ts);
            let (reply, changes) = (request.evaluate(&mut writer)?, writer.changes);
            self.entries += usize::from(!changes.mutations.is_empty());
            apply(&mut self.data, changes.mutations);
            self.locks.extend(changes.locked);
            self.locks.retain(|lock| !changes.unlocked.contains(lock));
            assert_eq!(self.locks, self.stored_locks());
            if changes.unfinished.is_empty() {
                return Ok(reply);
            }
            request.resume(changes.unfinished);
        }
    }

    pub fn stored_locks(&self) -> BTreeSet<LockEntry> {
        let mut locks = BTreeSet::new();
        let visit = |lock| {
            locks.insert(lock);
            ControlFlow::Continue(())
        };
        all_locks(&self.data, &Table::Txn.whole(), visit).unwrap();
        locks
    }

    /// Commits `changes`, as in [`prewrite`], at the timestamp after `start_ts`.
    pub fn transact(&mut self, changes: &str, start_ts: u64) {
        let request = prewrite(changes, start_ts);
        let keys = request.keys().cloned().collect();
        self.write(request).unwrap();
        self.write(CommitRequest { keys, ..commit("", start_ts, start_ts + 1) }).unwrap();
    }

    /// The key's value, or `-`, or `locked`.
    pub fn get(&self, key: &str, version: u64) -> String {
        match self.read(GetRequest { key: bytes(key), version, context: None }) {
            Ok(reply) if reply.not_found => "-".into(),
            Ok(reply) => text(&reply.value),
            Err(error) => error.lock().map(|_| "locked".into()).unwrap_or_else(|| panic!("{error}")),
        }
    }
}

pub fn bytes(text: &str) -> Bytes {
    text.to_owned().into()
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8(bytes.to_vec()).unwrap()
}

pub fn keys(names: &str) -> Vec<Bytes> {
    names.split_whitespace().map(bytes).collect()
}

/// Each word is `key=value`, `key+value` to insert, `key-` to delete, `key!` to lock or `key?` to check
/// that it does not exist. The first key is the primary.
pub fn prewrite(changes: &str, start_version: u64) -> PrewriteRequest {
    let ops = [('=', Op::Put), ('+', Op::Insert), ('-', Op::Del), ('!', Op::Lock), ('?', Op::CheckNotExists)];
    let mutation = |word: &str| {
        let ((key, value), op) =
            ops.iter().find_map(|(sign, op)| Some((word.split_once(*sign)?, *op))).unwrap();
        Mutation { op: op.into(), key: bytes(key), value: bytes(value), assertion: 0 }
    };
    let mutations: Vec<_> = changes.split_whitespace().map(mutation).collect();
    let primary_lock = mutations[0].key.clone();
    PrewriteRequest { mutations, primary_lock, start_version, lock_ttl: 100, ..Default::default() }
}

pub fn commit(names: &str, start_version: u64, commit_version: u64) -> CommitRequest {
    CommitRequest { keys: keys(names), start_version, commit_version, context: None }
}

pub fn rollback(names: &str, start_version: u64) -> BatchRollbackRequest {
    BatchRollbackRequest { keys: keys(names), start_version, context: None }
}

pub fn check(primary: &str, lock_ts: u64, current_ts: u64) -> CheckTxnStatusRequest {
    CheckTxnStatusRequest { primary_key: bytes(primary), lock_ts, current_ts, ..Default::default() }
}

pub fn scan(start: &str, end: &str, version: u64) -> ScanRequest {
    ScanRequest {
        start_key: bytes(start),
        end_key: bytes(end),
        version,
        limit: u32::MAX,
        ..Default::default()
    }
}

/// As `key=value` or `key:locked`.
pub fn show(pairs: &[TxnPair]) -> String {
    let show = |pair: &TxnPair| match pair.key_error {
        Some(_) => format!("{}:locked", text(&pair.key)),
        None => format!("{}={}", text(&pair.key), text(&pair.value)),
    };
    Vec::from_iter(pairs.iter().map(show)).join(" ")
}

#[track_caller]
pub fn refusal<T: Debug>(outcome: Result<T, Error>) -> KeyError {
    match outcome {
        Err(Error::Keys(mut errors)) => errors.remove(0),
        other => panic!("not refused for its keys: {other:?}"),
    }
}

#[track_caller]
pub fn assert_invalid<T: Debug>(outcome: Result<T, Error>, expected: &str) {
    let error = outcome.unwrap_err();
    assert!(!matches!(error, Error::Keys(_)) && error.to_string().contains(expected), "{error}");
}
