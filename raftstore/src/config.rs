use std::time::Duration;

/// A reading of the node's monotonic clock.
pub type Time = Duration;

/// When a replica compacts its log: at whichever of these it passes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LogLimits {
    pub max_entries: u64,
    pub max_bytes: u64,
}

#[derive(Clone, Debug)]
pub struct Config {
    pub log_limits: LogLimits,
    /// The voters that a range should have. It bears only on how urgent a snapshot is.
    pub voters: usize,
    /// Entries older than this are dropped, however few they are.
    pub log_max_age: Duration,
    /// How much log a leader keeps for one follower that is catching up.
    pub log_hold_bytes: u64,
    /// Above this much log over all ranges, the longest holds are given up.
    pub log_total_bytes: u64,
    /// Applied entries kept in memory for followers, over all ranges.
    pub entry_cache_bytes: usize,
    /// Entries waiting for the disk, over all ranges, above which followers take no more.
    pub backlog_bytes: usize,
    /// Seeds election timeouts.
    pub seed: u64,
}

impl Config {
    /// The driver ticks at most this often. It must not make up for late ticks.
    pub const TICK: Duration = Duration::from_millis(100);
    pub(crate) const HEARTBEAT_TICKS: usize = 2;
    pub(crate) const ELECTION_TICKS: std::ops::Range<usize> = 10..24;

    /// How long a follower helps elect nobody after hearing from its leader. It stays within the
    /// shortest election timeout, so the follower does not stand for election in that time either.
    pub(crate) const VOTE_EMBARGO: Duration = Duration::from_millis(900);
    /// Shorter than the embargo that backs it, to allow for clocks that run at different rates.
    pub(crate) const LEASE: Duration = Duration::from_millis(700);
    /// A follower that has been silent for longer counts as absent.
    pub(crate) const SILENCE: Duration = Duration::from_secs(2);
}

impl Default for Config {
    fn default() -> Self {
        Self {
            log_limits: LogLimits { max_entries: 100_000, max_bytes: 64 << 20 },
            voters: 3,
            log_max_age: Duration::from_secs(600),
            log_hold_bytes: 512 << 20,
            log_total_bytes: 4 << 30,
            entry_cache_bytes: 128 << 20,
            backlog_bytes: 256 << 20,
            seed: 0,
        }
    }
}
