//! Gathers the mutations of one command.

use bytes::Bytes;
use flotilla_proto::storage::Mutation;
use flotilla_proto::storage::mutation::Action;
use flotilla_proto::txn::{Head, Intent, Lock, Outcome, Version};
use flotilla_proto::txn_keys::Slot;

use crate::reader::Key;
use crate::records::Record;
use crate::{Error, LockEntry, Reader};

/// A command that may stop between two keys does so after this much.
pub(crate) const STEP_BYTES: usize = 4 << 20;

#[derive(Debug, Default, PartialEq)]
pub struct Changes {
    pub mutations: Vec<Mutation>,
    /// With those that a repeated command has found in place.
    pub locked: Vec<LockEntry>,
    pub unlocked: Vec<LockEntry>,
    /// Keys left for another log entry. The command's reply counts only once there are none.
    pub unfinished: Vec<Bytes>,
}

/// Its reader does not see its changes.
pub struct Writer<'a> {
    pub changes: Changes,
    pub(crate) reader: Reader<'a>,
    pub(crate) max_ts: u64,
    pub(crate) bytes: usize,
}

impl<'a> Writer<'a> {
    pub fn new(reader: Reader<'a>, max_ts: u64) -> Self {
        Self { changes: Changes::default(), reader, max_ts, bytes: 0 }
    }

    fn put(&mut self, key: &Key, slot: Slot, record: &impl Record) {
        let (key, value) = (self.reader.stored_key(&key.bound, slot), record.to_stored());
        self.bytes += key.len() + value.len();
        self.changes.mutations.push(Mutation { key, action: Some(Action::Put(value)) });
    }

    pub(crate) fn put_head(&mut self, key: &Key, head: &Head) {
        if *head != Head::default() {
            return self.put(key, Slot::Head, head);
        }
        let key = self.reader.stored_key(&key.bound, Slot::Head);
        self.bytes += key.len();
        self.changes.mutations.push(Mutation { key, action: Some(Action::Delete(true)) });
    }

    fn entry(&self, key: &Key, start_ts: u64) -> LockEntry {
        LockEntry { start_ts, head_key: self.reader.stored_key(&key.bound, Slot::Head) }
    }

    pub(crate) fn report_lock(&mut self, key: &Key, start_ts: u64) {
        self.changes.locked.push(self.entry(key, start_ts));
    }

    /// The key has no lock, or one of the same transaction.
    pub(crate) fn lock(&mut self, key: &Key, head: Head, lock: Lock) {
        self.report_lock(key, lock.start_ts);
        self.put_head(key, &Head { lock: Some(lock), ..head });
    }

    /// Leaves the head to be written.
    fn release(&mut self, key: &Key, head: &mut Head, start_ts: u64) -> bool {
        let was_locked = head.lock.take_if(|lock| lock.start_ts == start_ts).is_some();
        if was_locked {
            self.changes.unlocked.push(self.entry(key, start_ts));
        }
        was_locked
    }

    /// Leaves no trace, so the transaction may lock the key again.
    pub(crate) fn unlock(&mut self, key: &Key, mut head: Head, start_ts: u64) {
        self.release(key, &mut head, start_ts);
        self.put_head(key, &head);
    }

    /// Takes away the transaction's lock, if it has one, and bars it from the key for good.
    pub(crate) fn roll_back(&mut self, key: &Key, head: Head, start_ts: u64) {
        self.end_without_version(key, head, Outcome { start_ts, commit_ts: 0 });
    }

    fn end_without_version(&mut self, key: &Key, mut head: Head, outcome: Outcome) {
        self.release(key, &mut head, outcome.start_ts);
        head.guard_ts = head.guard_ts.max(outcome.commit_ts);
        head.newest_outcome = head.newest_outcome.max(outcome.start_ts);
        self.put_head(key, &head);
        self.put(key, Slot::Outcome(outcome.start_ts), &outcome);
    }

    /// Carries out what `lock` intends, whether or not it is stored in the head.
    pub(crate) fn commit(
        &mut self,
        key: &Key,
        mut head: Head,
        latest: Option<Version>,
        lock: &Lock,
        commit_ts: u64,
    ) -> Result<(), Error> {
        let start_ts = lock.start_ts;
        let floor = latest.as_ref().map_or(0, |latest| latest.commit_ts).max(start_ts);
        if commit_ts <= floor {
            return Err(Error::Invalid(format!(
                "transaction {start_ts} cannot commit at {commit_ts}, which is not after its start \
                 and the key's latest version"
            )));
        }
        if lock.intent() == Intent::Guard {
            self.end_without_version(key, head, Outcome { start_ts, commit_ts });
            return Ok(());
        }
        if self.release(key, &mut head, start_ts) {
            self.put_head(key, &head);
        }
        let value = (lock.intent() == Intent::Put).then(|| lock.value.clone());
        self.put(key, Slot::Latest, &Version { start_ts, commit_ts, value, replaced_at: 0 });
        if let Some(past) = latest {
            self.put(key, Slot::Past(past.commit_ts), &Version { replaced_at: commit_ts, ..past });
        }
        Ok(())
    }

    /// Runs `step` on the keys in order, and leaves those that do not fit this log entry unfinished.
    pub(crate) fn for_each_key(
        &mut self,
        keys: &[Bytes],
        mut step: impl FnMut(&mut Self, &Key) -> Result<(), Error>,
    ) -> Result<(), Error> {
        for (done, key) in keys.iter().enumerate() {
            if self.bytes >= STEP_BYTES {
                self.changes.unfinished = keys[done..].to_vec();
                break;
            }
            step(self, &Key::new(key))?;
        }
        Ok(())
    }
}
