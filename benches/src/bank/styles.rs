//! The ways in which a transfer can lock and commit.

use clap::ValueEnum;
use flotilla_coordinator::Commit;

#[derive(Clone, Copy)]
pub struct Style {
    pub is_pessimistic: bool,
    pub commit: Commit,
}

#[derive(Clone, Copy, ValueEnum)]
enum CommitName {
    TwoPhase,
    OnePhase,
    Async,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum LockingName {
    Optimistic,
    Pessimistic,
}

#[derive(Clone, Default, clap::Args)]
pub struct Styles {
    /// bank: how transfers commit, separated by commas [default: all]
    #[arg(long, value_name = "WAY", value_delimiter = ',')]
    commit: Vec<CommitName>,

    /// bank: how transfers lock, separated by commas [default: both]
    #[arg(long, value_name = "WAY", value_delimiter = ',')]
    locking: Vec<LockingName>,
}

impl Styles {
    pub fn is_default(&self) -> bool {
        self.commit.is_empty() && self.locking.is_empty()
    }

    pub fn any(&self) -> Style {
        let commit = match any_of(&self.commit) {
            CommitName::TwoPhase => Commit::TwoPhase,
            CommitName::OnePhase => Commit::OnePhase,
            CommitName::Async => Commit::Async,
        };
        Style { is_pessimistic: any_of(&self.locking) == LockingName::Pessimistic, commit }
    }
}

fn any_of<T: ValueEnum + Copy>(chosen: &[T]) -> T {
    let among = if chosen.is_empty() { T::value_variants() } else { chosen };
    among[fastrand::usize(..among.len())]
}
