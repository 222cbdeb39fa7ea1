//! Looks up the records of one key.

use std::ops::ControlFlow;

use bytes::Bytes;
use flotilla_proto::Span;
use flotilla_proto::limits::MAX_KEY_BYTES;
use flotilla_proto::txn::{Head, Outcome, Version};
use flotilla_proto::txn_keys::{self, Kind, Slot, Space};

use crate::records::Record;
use crate::view::try_scan;
use crate::{Error, View};

/// An API v2 key starts with this letter and three bytes for its keyspace.
const KEYSPACE_PREFIX: (u8, usize) = (b'x', 4);

#[derive(Clone, Copy)]
pub struct Reader<'a> {
    pub(crate) view: &'a dyn View,
    pub(crate) space: Space,
    safe_point: u64,
}

/// A user's key, and what its stored keys start with.
pub(crate) struct Key {
    pub user: Bytes,
    pub bound: Bytes,
}

/// How a transaction ended on a key.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Fate {
    Committed(u64),
    RolledBack,
}

impl Key {
    pub fn new(user: &Bytes) -> Self {
        Self { user: user.clone(), bound: txn_keys::bound(user) }
    }
}

pub fn check_key(space: Space, key: &[u8]) -> Result<(), Error> {
    let (letter, prefix_bytes) = KEYSPACE_PREFIX;
    let cause = match key.len() {
        0 => "the key is empty; a key needs at least one byte".into(),
        // Some clients look for the first word.
        length if length > MAX_KEY_BYTES => {
            format!("KeyTooLarge: the key is too large: {length}, where the limit is {MAX_KEY_BYTES}")
        }
        length if space == Space::V2 && (key[0] != letter || length < prefix_bytes) => {
            "an API v2 transactional key must start with `x` and its keyspace id".into()
        }
        _ => return Ok(()),
    };
    Err(Error::Invalid(cause))
}

impl<'a> Reader<'a> {
    pub fn new(view: &'a dyn View, space: Space, safe_point: u64) -> Self {
        Self { view, space, safe_point }
    }

    pub(crate) fn check_safe_point(&self, timestamp: u64) -> Result<(), Error> {
        let safe_point = self.safe_point;
        if timestamp < safe_point { Err(Error::BelowSafePoint { timestamp, safe_point }) } else { Ok(()) }
    }

    pub(crate) fn stored_key(&self, bound: &[u8], slot: Slot) -> Bytes {
        txn_keys::record(bound, Kind::Txn(self.space, slot))
    }

    fn record<R: Record>(&self, key: &Key, slot: Slot) -> Result<Option<R>, Error> {
        let stored = self.view.get(&self.stored_key(&key.bound, slot))?;
        Ok(stored.as_ref().map(R::from_stored).transpose()?)
    }

    pub(crate) fn head(&self, key: &Key) -> Result<Head, Error> {
        Ok(self.record(key, Slot::Head)?.unwrap_or_default())
    }

    pub(crate) fn latest(&self, key: &Key) -> Result<Option<Version>, Error> {
        self.record(key, Slot::Latest)
    }

    /// The committed value at a version, given the key's latest.
    pub(crate) fn value_at(
        &self,
        bound: &[u8],
        latest: Version,
        version: u64,
    ) -> Result<Option<Bytes>, Error> {
        if latest.commit_ts <= version {
            return Ok(latest.value);
        }
        let past = self.find_past(bound, version, 0, |_| true)?;
        Ok(past.filter(|past| past.replaced_at > version).and_then(|past| past.value))
    }

    /// `None` if the transaction has not ended on this key.
    pub(crate) fn fate(
        &self,
        key: &Key,
        head: &Head,
        latest: Option<&Version>,
        start_ts: u64,
    ) -> Result<Option<Fate>, Error> {
        if start_ts <= head.newest_outcome
            && let Some(Outcome { commit_ts, .. }) = self.record(key, Slot::Outcome(start_ts))?
        {
            return Ok(Some(if commit_ts == 0 { Fate::RolledBack } else { Fate::Committed(commit_ts) }));
        }
        let commit_ts = match latest.filter(|latest| latest.commit_ts > start_ts) {
            None => None,
            Some(latest) if latest.start_ts == start_ts => Some(latest.commit_ts),
            Some(_) => self
                .find_past(&key.bound, u64::MAX, start_ts, |past| past.start_ts == start_ts)?
                .map(|past| past.commit_ts),
        };
        Ok(commit_ts.map(Fate::Committed))
    }

    /// The newest wanted version of those that were committed at or below `newest` and above `floor`.
    fn find_past(
        &self,
        bound: &[u8],
        newest: u64,
        floor: u64,
        is_wanted: impl Fn(&Version) -> bool,
    ) -> Result<Option<Version>, Error> {
        let [start, end] = [newest, floor].map(|commit_ts| self.stored_key(bound, Slot::Past(commit_ts)));
        let mut found = None;
        try_scan(self.view, &Span { start, end }, false, |_, stored| {
            found = Some(Version::from_stored(&Bytes::copy_from_slice(stored))?).filter(&is_wanted);
            Ok(if found.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        Ok(found)
    }
}
