//! The timestamps of transactions.

/// A timestamp is Unix milliseconds, followed by a counter of this many bits.
pub const LOGICAL_BITS: u32 = 18;

/// Whether a lock's time to live, which counts from its transaction's start, is over.
pub fn has_expired(start_ts: u64, ttl_ms: u64, now: u64) -> bool {
    (start_ts >> LOGICAL_BITS).saturating_add(ttl_ms) < now >> LOGICAL_BITS
}
