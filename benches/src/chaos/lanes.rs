//! Where the keys lie. A lane is a span with one kind of traffic, and no range ever holds two lanes.

use bytes::Bytes;
use flotilla_client::Table;

/// The places in a lane at which it can be split.
pub const SLOTS: u64 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lane(&'static str);

pub const BUSY: [Lane; 2] = [Lane("busy-a/"), Lane("busy-b/")];
/// Written throughout, and read only at the end.
pub const LEDGER: Lane = Lane("ledger/");
pub const QUIET: [Lane; 2] = [Lane("quiet-a/"), Lane("quiet-b/")];
pub const RAW: [Lane; 5] = [BUSY[0], BUSY[1], LEDGER, QUIET[0], QUIET[1]];
pub const BANK: Lane = Lane("bank/");

impl Lane {
    pub fn table(self) -> Table {
        if self == BANK { Table::Txn } else { Table::Raw }
    }

    pub fn key(self, slot: u64, name: &str) -> Bytes {
        format!("{}{slot}/{name}", self.0).into()
    }

    pub fn bound(self, slot: u64) -> Bytes {
        self.key(slot, "")
    }

    pub fn holds(self, key: &[u8]) -> bool {
        key.starts_with(self.0.as_bytes())
    }
}

/// Every lane starts as two ranges.
pub fn first_bounds(lanes: &[Lane]) -> Vec<Bytes> {
    lanes.iter().flat_map(|lane| [lane.bound(0), lane.bound(SLOTS / 2)]).collect()
}
