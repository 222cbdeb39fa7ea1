//! The stored form of records: the last timestamp at which one is needed, then its message.

use bytes::{BufMut, Bytes};
use flotilla_proto::Malformed;
use flotilla_proto::txn::{Head, Intent, Outcome, Version};
use prost::Message;

const FOREVER: u64 = u64::MAX;
const PREFIX_BYTES: usize = 8;

pub trait Record: Message + Default {
    /// Nothing at a later timestamp can tell whether the record is there.
    fn needed_until(&self) -> u64;

    fn is_sound(&self) -> bool;

    fn to_stored(&self) -> Bytes {
        let mut stored = Vec::with_capacity(PREFIX_BYTES + self.encoded_len());
        stored.put_u64(self.needed_until());
        self.encode_raw(&mut stored);
        stored.into()
    }

    fn from_stored(stored: &Bytes) -> Result<Self, Malformed> {
        let decode = || {
            let needed_until = u64::from_be_bytes(*stored.first_chunk()?);
            let record = Self::decode(stored.slice(PREFIX_BYTES..)).ok()?;
            (record.is_sound() && record.needed_until() == needed_until).then_some(record)
        };
        decode().ok_or(Malformed("a transactional record is damaged"))
    }
}

impl Record for Head {
    fn needed_until(&self) -> u64 {
        if self.lock.is_some() { FOREVER } else { self.guard_ts.max(self.newest_outcome) }
    }

    fn is_sound(&self) -> bool {
        self.lock.as_ref().is_none_or(|lock| lock.intent() != Intent::Unspecified)
    }
}

impl Record for Version {
    /// A past version says itself when it ended, so it cannot show again when a later delete is dropped.
    fn needed_until(&self) -> u64 {
        match (self.replaced_at, &self.value) {
            (0, Some(_)) => FOREVER,
            (0, None) => self.commit_ts,
            (replaced_at, _) => replaced_at,
        }
    }

    fn is_sound(&self) -> bool {
        self.start_ts < self.commit_ts && (self.replaced_at == 0 || self.replaced_at > self.commit_ts)
    }
}

impl Record for Outcome {
    fn needed_until(&self) -> u64 {
        self.start_ts.max(self.commit_ts)
    }

    fn is_sound(&self) -> bool {
        self.commit_ts == 0 || self.start_ts < self.commit_ts
    }
}
