//! Notices a node that has been started on an older copy of its folder, and so has forgotten its promises.
//!
//! A folder counts the seconds that nodes have run on it. Every call carries that age, and the age at
//! which the caller's run began. A run cannot begin at an age that an earlier one has reached.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};

use flotilla_proto::NodeId;
use flotilla_proto::peer::Run;
use parking_lot::Mutex;

const MAX_NODES: usize = 20_000;

pub(crate) struct Ages {
    id: u64,
    began_at: u64,
    age: AtomicU64,
    others: Mutex<HashMap<NodeId, Run>>,
}

impl Ages {
    pub fn new(age: u64) -> Self {
        Self { id: fastrand::u64(..), began_at: age, age: age.into(), others: Mutex::default() }
    }

    /// The age must be durable.
    pub fn reach(&self, age: u64) {
        self.age.store(age, Ordering::Relaxed);
    }

    pub fn own_run(&self) -> Run {
        Run { id: self.id, began_at: self.began_at, age: self.age.load(Ordering::Relaxed) }
    }

    /// Returns whether the run can follow those heard from before.
    pub fn admit(&self, node: NodeId, run: Run) -> bool {
        let mut others = self.others.lock();
        let known = others.get(&node).copied();
        if known.is_some_and(|known| known.id != run.id && run.began_at <= known.age) {
            return false;
        }
        if known.map_or(others.len() < MAX_NODES, |known| known.age < run.age) {
            others.insert(node, run);
        }
        true
    }
}
