//! Sees to it that deleted data gives its space back, even on a node that then goes idle.
//!
//! RocksDB compacts a file that is dense with deletes, or has a range delete, down to the last level.
//! All that is left to do here is to get such deletes out of the memtable.

use std::time::{Duration, Instant};

use flotilla_proto::storage::Mutation;
use flotilla_proto::storage::mutation::Action;

use crate::{Data, Result};

/// Of the writes in a file, or since the last look.
pub(crate) const DENSE_SHARE: f64 = 0.3;
const LOOK_EVERY: Duration = Duration::from_secs(5);

/// What has been written since the last look.
#[derive(Default)]
pub(crate) struct Deletions {
    puts: u64,
    keys: u64,
    spans: u64,
    looked_at: Option<Instant>,
}

impl Deletions {
    pub fn note(&mut self, mutations: &[Mutation]) {
        for mutation in mutations {
            *match mutation.action {
                Some(Action::Delete(_)) => &mut self.keys,
                Some(Action::DeleteUntil(_)) => &mut self.spans,
                _ => &mut self.puts,
            } += 1;
        }
    }
}

impl Data {
    /// To be called about once a second.
    pub fn reclaim(&self) -> Result<()> {
        let mut deletions = self.deletions.lock();
        if deletions.looked_at.is_some_and(|at| at.elapsed() < LOOK_EVERY) {
            return Ok(());
        }
        let Deletions { puts, keys, spans, .. } = *deletions;
        *deletions = Deletions { looked_at: Some(Instant::now()), ..Deletions::default() };
        drop(deletions);
        if spans > 0 || keys as f64 > DENSE_SHARE * (keys + puts) as f64 { self.flush() } else { Ok(()) }
    }
}
