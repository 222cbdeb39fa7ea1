//! How fast data may come in while compaction is behind.
//!
//! RocksDB's own brake comes late and hard, and holds up every range's writes and reads by index. This
//! pace tightens step by step before that, so that writers settle at what compaction can keep up with.

use rocksdb::properties;

use crate::Data;
use crate::options::{LEVEL_0_SLOWDOWN, PENDING_BYTES_SLOWDOWN};

const LEVEL_0_AT_EASE: u64 = 8;
const PENDING_BYTES_AT_EASE: u64 = PENDING_BYTES_SLOWDOWN / 2;
/// In bytes a second, as the pace sets in and where RocksDB's own brake would.
const FASTEST: f64 = (128 << 20) as f64;
const SLOWEST: f64 = (1 << 20) as f64;

impl Data {
    /// In bytes a second, or `None` for no limit.
    pub fn write_pace(&self) -> Option<f64> {
        pace(
            self.count(properties::num_files_at_level(0)),
            self.count(properties::ESTIMATE_PENDING_COMPACTION_BYTES),
        )
    }
}

fn pace(level_0_files: u64, pending_bytes: u64) -> Option<f64> {
    let share = |value: u64, from: u64, to: u64| value.saturating_sub(from) as f64 / (to - from) as f64;
    let debt = share(level_0_files, LEVEL_0_AT_EASE, LEVEL_0_SLOWDOWN).max(share(
        pending_bytes,
        PENDING_BYTES_AT_EASE,
        PENDING_BYTES_SLOWDOWN,
    ));
    (debt > 0.0).then(|| FASTEST * (SLOWEST / FASTEST).powf(debt.min(1.0)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pace_tightens_with_either_debt_and_is_slowest_where_rocksdb_would_stall() {
        assert_eq!(pace(LEVEL_0_AT_EASE, PENDING_BYTES_AT_EASE), None);
        let paces: Vec<_> =
            (LEVEL_0_AT_EASE + 1..=LEVEL_0_SLOWDOWN).map(|files| pace(files, 0).unwrap()).collect();
        assert!(paces.is_sorted_by(|earlier, later| (earlier / 2.0..*earlier).contains(later)), "{paces:?}");
        assert_eq!([pace(LEVEL_0_SLOWDOWN, 0), pace(0, u64::MAX)], [Some(SLOWEST); 2]);
    }
}
