//! What transactions were told, and whether their timestamps explain it as snapshot isolation.
//!
//! 1. A read at a version finds the write with the highest commit timestamp at or below it. So it finds all
//!    of a transaction or none, and nothing of one that was rolled back.
//! 2. No other commit on a key falls between the start and the commit of an optimistic transaction.
//! 3. A pessimistic lock finds the value that its transaction goes on to replace.

use std::collections::BTreeMap;

use bytes::Bytes;
use flotilla_coordinator::Fate;

use super::{Verdict, require};

/// No value is written twice. `None` stands for a key that is absent.
type Value = Option<Bytes>;

pub(crate) struct Write {
    pub key: Bytes,
    /// `None` if the key is only locked, which conflicts as a write does.
    pub leaves: Option<Value>,
    /// What the key's pessimistic lock found, if it had one.
    pub found_by_lock: Option<Value>,
}

/// A transaction that has begun to commit.
struct Attempt {
    primary: Bytes,
    writes: Vec<Write>,
    fate: Option<Fate>,
}

#[derive(Default)]
pub(crate) struct Isolation {
    /// By start timestamp.
    attempts: BTreeMap<u64, Attempt>,
    reads: Vec<(u64, Bytes, Value)>,
}

impl Isolation {
    pub fn read(&mut self, version: u64, key: &Bytes, found: Value) {
        tracing::trace!(version, ?key, ?found, "read");
        self.reads.push((version, key.clone(), found));
    }

    pub fn attempt(&mut self, start_ts: u64, primary: Bytes, writes: Vec<Write>) {
        self.attempts.insert(start_ts, Attempt { primary, writes, fate: None });
    }

    pub fn end(&mut self, start_ts: u64, fate: Fate) {
        tracing::trace!(start_ts, ?fate);
        self.attempts.get_mut(&start_ts).expect("it was attempted").fate = Some(fate);
    }

    /// The start timestamps and primary keys of those whose clients never heard their fate.
    pub fn open(&self) -> Vec<(u64, Bytes)> {
        let open = self.attempts.iter().filter(|(_, attempt)| attempt.fate.is_none());
        open.map(|(start_ts, attempt)| (*start_ts, attempt.primary.clone())).collect()
    }

    /// Commit timestamps, with their start timestamps and writes.
    pub fn commits(&self) -> impl Iterator<Item = (u64, u64, &[Write])> {
        self.attempts.iter().filter_map(|(start_ts, attempt)| match attempt.fate? {
            Fate::Committed(commit_ts) => Some((commit_ts, *start_ts, &attempt.writes[..])),
            Fate::RolledBack => None,
        })
    }

    /// Every attempt must have been ended.
    pub fn holds(&self) -> Verdict {
        let mut commits: Vec<_> = self.commits().collect();
        commits.sort_by_key(|(commit_ts, ..)| *commit_ts);
        // For each key, its value from each commit on.
        let mut versions = BTreeMap::<&Bytes, Vec<(u64, Value)>>::new();
        for (commit_ts, start_ts, writes) in commits {
            for Write { key, leaves, found_by_lock } in writes {
                let versions = versions.entry(key).or_default();
                let (since, before) = versions.last().cloned().unwrap_or_default();
                let has_seen = found_by_lock.as_ref().map_or(since <= start_ts, |found| *found == before);
                require!(
                    has_seen && since.max(start_ts) < commit_ts,
                    "an update is lost: transaction {start_ts} committed {key:?} at {commit_ts} \
                     without having seen the commit at {since}"
                );
                versions.push((commit_ts, leaves.clone().unwrap_or(before)));
            }
        }
        for (version, key, found) in &self.reads {
            let mut newest_first = versions.get(key).into_iter().flatten().rev();
            let (since, held) = newest_first.find(|(since, _)| since <= version).cloned().unwrap_or_default();
            require!(
                *found == held,
                "a snapshot is wrong: at {version} it has {found:?} for {key:?}, where {held:?} was committed at {since}"
            );
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::Fate::*;
    use super::*;

    const KEY: Bytes = Bytes::from_static(b"k");

    fn value(start_ts: u64) -> Value {
        (start_ts != 0).then(|| start_ts.to_string().into())
    }

    /// Each transaction writes its start timestamp, and zero stands for nothing.
    fn holds(transactions: &[(u64, Option<u64>, Fate)], reads: &[(u64, u64)]) -> bool {
        let mut isolation = Isolation::default();
        for &(start_ts, found_by_lock, fate) in transactions {
            let write =
                Write { key: KEY, leaves: Some(value(start_ts)), found_by_lock: found_by_lock.map(value) };
            isolation.attempt(start_ts, KEY, vec![write]);
            isolation.end(start_ts, fate);
        }
        reads.iter().for_each(|(version, found)| isolation.read(*version, &KEY, value(*found)));
        isolation.holds().is_ok()
    }

    #[test]
    fn a_read_must_find_exactly_what_was_committed_by_its_version() {
        let transactions = [(1, None, Committed(3)), (4, None, RolledBack)];
        assert!(holds(&transactions, &[(2, 0), (3, 1), (9, 1)]));
        for wrong in [(2, 1), (3, 0), (9, 4)] {
            assert!(!holds(&transactions, &[wrong]), "{wrong:?}");
        }
    }

    #[test]
    fn only_a_lock_that_saw_the_other_write_lets_two_writers_overlap() {
        let first = (1, None, Committed(3));
        assert!(holds(&[first, (3, None, Committed(4))], &[]));
        assert!(!holds(&[first, (2, None, Committed(4))], &[]));
        assert!(holds(&[first, (2, Some(1), Committed(4))], &[]));
        assert!(!holds(&[first, (2, Some(0), Committed(4))], &[]));
    }
}
