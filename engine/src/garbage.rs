//! What compaction drops: expired raw values, and transactional records below the safe point.
//!
//! # Invariants
//! 1. Each record is judged alone, so it does not matter which files a compaction or a snapshot takes.
//! 2. Compaction goes only by a safe point that the node has stored, and so still knows after a restart.

use std::ops::ControlFlow;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use flotilla_proto::txn_keys::{self, Kind};
use flotilla_proto::{Span, Table};
use rocksdb::ReadOptions;

use crate::raw_value::RawValue;
use crate::{Data, Direction, Result};

/// Expired values stay on disk this long, so that a clock that jumps ahead and back destroys nothing.
const EXPIRY_GRACE: Duration = Duration::from_secs(3600);

/// Whether a record is past its expiry or below the safe point. Most need no look at the clock.
pub(crate) fn is_outdated(
    key: &[u8],
    value: &[u8],
    safe_point: u64,
    now: impl FnOnce() -> SystemTime,
) -> bool {
    if Table::of(key) == Some(Table::Raw) || matches!(txn_keys::parse(key), Some((_, Kind::Raw))) {
        RawValue::decode(value).is_ok_and(|value| value.expires_at.is_some_and(|expiry| expiry <= now()))
    } else {
        txn_keys::is_garbage(key, value, safe_point)
    }
}

pub(crate) fn may_drop(key: &[u8], value: &[u8], safe_point: u64) -> bool {
    is_outdated(key, value, safe_point, || SystemTime::now() - EXPIRY_GRACE)
}

/// How a span's bytes divide at a safe point, before compression.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Garbage {
    pub all_bytes: u64,
    pub bytes: u64,
    /// What a higher safe point would add.
    pub later_bytes: u64,
    /// None of that is garbage until the safe point is above this.
    pub later_from: u64,
}

impl Data {
    /// The safe point that compaction goes by.
    pub fn safe_point(&self) -> u64 {
        self.safe_point.load(Ordering::SeqCst)
    }

    pub(crate) fn raise_safe_point(&self, safe_point: u64) {
        self.safe_point.fetch_max(safe_point, Ordering::SeqCst);
    }

    /// Reads the whole span.
    pub fn weigh_garbage(&self, span: &Span, safe_point: u64) -> Result<Garbage> {
        let (mut options, mut garbage) =
            (ReadOptions::default(), Garbage { later_from: u64::MAX, ..Garbage::default() });
        options.fill_cache(false);
        self.scan_with(options, span, Direction::Forward, |key, value| {
            let bytes = (key.len() + value.len()) as u64;
            garbage.all_bytes += bytes;
            match txn_keys::needed_until(key, value) {
                None | Some(u64::MAX) => {}
                Some(until) if until < safe_point => garbage.bytes += bytes,
                Some(until) => {
                    garbage.later_bytes += bytes;
                    garbage.later_from = garbage.later_from.min(until);
                }
            }
            ControlFlow::Continue(())
        })?;
        Ok(garbage)
    }
}
