//! What the clients of a run do, and what of it is counted.

use serde::Serialize;

use self::Kind::*;
use super::lanes::{self, Lane};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Workload {
    /// Raw operations, which must be linearizable
    #[default]
    Raw,
    /// Transactions that move money between accounts, whose total must not change
    Bank,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Get,
    Put,
    Swap,
    Delete,
    DirectGet,
    QuietPut,
    QuietRead,
    LastGet,
    LedgerPut,
    OptimisticTwoPhase,
    OptimisticOnePhase,
    OptimisticAsync,
    PessimisticTwoPhase,
    PessimisticOnePhase,
    PessimisticAsync,
    Audit,
}

const BANKING: [Kind; 7] = [
    Audit,
    OptimisticTwoPhase,
    OptimisticOnePhase,
    OptimisticAsync,
    PessimisticTwoPhase,
    PessimisticOnePhase,
    PessimisticAsync,
];

impl Workload {
    /// All lie in one table.
    pub fn lanes(self) -> &'static [Lane] {
        match self {
            Self::Raw => &lanes::RAW,
            Self::Bank => &[lanes::BANK],
        }
    }

    /// Those whose successes show that the cluster serves.
    pub fn busy_kinds(self) -> &'static [Kind] {
        match self {
            Self::Raw => &[Get, Put, Swap, Delete],
            Self::Bank => &BANKING[1..],
        }
    }

    /// How much of `--rate` the busy kinds get. A transfer takes several requests.
    pub fn share_of_rate(self) -> f64 {
        match self {
            Self::Raw => 1.0,
            Self::Bank => 0.25,
        }
    }

    /// A pass needs a success of each.
    pub fn essential_kinds(self) -> &'static [Kind] {
        match self {
            Self::Raw => &[Get, Put, Swap, QuietRead, LedgerPut],
            Self::Bank => &BANKING,
        }
    }
}
