//! What clients ask for. A workload only chooses operations, so it suits any target and any pacing.

mod distribution;
mod inserts;

use bytes::{Bytes, BytesMut};
use serde::Serialize;

pub use self::distribution::{Chooser, Distribution};
pub use self::inserts::Inserts;
use crate::dataset::{Dataset, Generator};

const LONGEST_SCAN: u64 = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Workload {
    /// Updates of uniform keys
    Put,
    /// Reads of uniform keys
    Get,
    /// 50% reads and 50% updates, of Zipfian keys
    A,
    /// 95% reads and 5% updates, of Zipfian keys
    B,
    /// Reads of Zipfian keys
    C,
    /// 95% reads of the latest keys, and 5% inserts
    D,
    /// 95% scans of up to 100 keys from a Zipfian one, and 5% inserts
    E,
    /// 50% reads and 50% read-modify-writes, of Zipfian keys
    F,
    /// Transactions that move money between uniform accounts, and snapshots that check the total
    Bank,
}

impl Workload {
    /// The percentage of operations that are of the first kind. The rest are of the second.
    fn mix(self) -> (u8, Kind, Kind) {
        match self {
            Self::Put => (0, Kind::Read, Kind::Update),
            Self::Get | Self::C => (100, Kind::Read, Kind::Update),
            Self::A => (50, Kind::Read, Kind::Update),
            Self::B => (95, Kind::Read, Kind::Update),
            Self::D => (95, Kind::Read, Kind::Insert),
            Self::E => (95, Kind::Scan, Kind::Insert),
            Self::F => (50, Kind::Read, Kind::ReadModifyWrite),
            Self::Bank => unreachable!("the bank chooses its own operations"),
        }
    }

    pub fn usual_distribution(self) -> Distribution {
        match self {
            Self::Put | Self::Get | Self::Bank => Distribution::Uniform,
            Self::D => Distribution::Latest,
            Self::A | Self::B | Self::C | Self::E | Self::F => Distribution::Zipfian,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Read,
    Update,
    Insert,
    Scan,
    ReadModifyWrite,
}

impl Kind {
    pub const ALL: [Self; 5] = [Self::Read, Self::Update, Self::Insert, Self::Scan, Self::ReadModifyWrite];

    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Update => "update",
            Self::Insert => "insert",
            Self::Scan => "scan",
            Self::ReadModifyWrite => "read_modify_write",
        }
    }
}

pub struct Operation {
    pub number: u64,
    pub key: Bytes,
    pub action: Action,
}

/// A value gets its stamp when it is sent.
pub enum Action {
    Read,
    Update(BytesMut),
    Insert(BytesMut),
    /// `end` lies just above the last of `count` keys, all of which exist.
    Scan {
        count: u64,
        end: Bytes,
    },
    ReadModifyWrite(BytesMut),
}

impl Operation {
    pub fn kind(&self) -> Kind {
        match self.action {
            Action::Read => Kind::Read,
            Action::Update(_) => Kind::Update,
            Action::Insert(_) => Kind::Insert,
            Action::Scan { .. } => Kind::Scan,
            Action::ReadModifyWrite(_) => Kind::ReadModifyWrite,
        }
    }
}

/// One client's endless supply of operations.
pub struct Supply {
    mix: (u8, Kind, Kind),
    chooser: Chooser,
    generator: Generator,
    random: fastrand::Rng,
}

impl Supply {
    pub fn new(workload: Workload, distribution: Distribution, dataset: Dataset) -> Self {
        let (chooser, generator) = (Chooser::new(distribution, dataset.keys), Generator::new(dataset));
        Self { mix: workload.mix(), chooser, generator, random: fastrand::Rng::new() }
    }

    /// The same workload with other random choices. It is cheaper than [`Supply::new`].
    pub fn fork(&self) -> Self {
        let (chooser, generator) = (self.chooser.fork(), self.generator.fork());
        Self { mix: self.mix, chooser, generator, random: fastrand::Rng::new() }
    }

    /// Whoever takes an insert must tell `inserts` how it ended.
    pub fn next(&mut self, inserts: &Inserts) -> Operation {
        let ((percent, first, second), existing) = (self.mix, inserts.existing());
        let kind = if self.random.u8(..100) < percent { first } else { second };
        let number = if kind == Kind::Insert { inserts.begin() } else { self.chooser.choose(existing) };
        let mut value = || {
            self.generator.reserve(1);
            self.generator.draft_value()
        };
        let action = match kind {
            Kind::Read => Action::Read,
            Kind::Update => Action::Update(value()),
            Kind::Insert => Action::Insert(value()),
            Kind::ReadModifyWrite => Action::ReadModifyWrite(value()),
            Kind::Scan => {
                let count = self.random.u64(1..=LONGEST_SCAN).min(existing - number);
                Action::Scan { count, end: self.generator.key_after(number + count - 1) }
            }
        };
        Operation { number, key: self.generator.key(number), action }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn draw(workload: Workload) -> Vec<Operation> {
        let (dataset, inserts) = (Dataset::new(1000, 8), Inserts::after(1000));
        let mut supply = Supply::new(workload, workload.usual_distribution(), dataset);
        (0..50_000).map(|_| supply.next(&inserts)).collect()
    }

    #[test]
    fn the_mixes_are_those_of_ycsb() {
        let mixes = [
            (Workload::Put, [0, 100, 0, 0, 0]),
            (Workload::Get, [100, 0, 0, 0, 0]),
            (Workload::A, [50, 50, 0, 0, 0]),
            (Workload::B, [95, 5, 0, 0, 0]),
            (Workload::C, [100, 0, 0, 0, 0]),
            (Workload::D, [95, 0, 5, 0, 0]),
            (Workload::E, [0, 0, 5, 95, 0]),
            (Workload::F, [50, 0, 0, 0, 50]),
        ];
        for (workload, percentages) in mixes {
            let operations = draw(workload);
            for (kind, expected) in Kind::ALL.into_iter().zip(percentages) {
                let count = operations.iter().filter(|operation| operation.kind() == kind).count();
                assert!((count * 100 / operations.len()).abs_diff(expected) <= 2, "{workload:?} {kind:?}");
            }
        }
    }

    #[test]
    fn scans_are_short_and_stay_among_the_keys_that_exist() {
        let scans = draw(Workload::E).into_iter().filter_map(|operation| match operation.action {
            Action::Scan { count, .. } => Some((count, operation.number + count)),
            _ => None,
        });
        let (counts, ends): (Vec<_>, Vec<_>) = scans.unzip();
        assert_eq!((counts.iter().min(), counts.iter().max()), (Some(&1), Some(&100)));
        assert_eq!(ends.iter().max(), Some(&1000));
    }
}
