//! Transactions on this node's replicas: what the commands of `flotilla_txn` need around them.

mod access;
mod awaiting;
mod clearing;
mod deadlocks;
mod horizon;
mod latches;
mod lock_index;
mod orphans;
mod promises;
mod reads;
mod remote;
mod resolving;
mod settling;
mod sweeping;
mod tenure;
mod waits;
mod writes;

use std::sync::Arc;

use flotilla_proto::RangeId;
use flotilla_proto::peer::Wait;
use flotilla_txn::{Error, Space};
use prometheus::{IntCounter, IntCounterVec, Opts, Registry};

use self::horizon::Horizon;
use self::latches::Latches;
use self::orphans::Orphans;
use self::promises::Promises;
use self::tenure::Tenures;
use self::waits::Waits;
use crate::node::Node;

/// The range that a client takes its keys to be in, and whose records it means.
#[derive(Clone, Copy)]
pub(crate) struct Target {
    pub range: RangeId,
    pub bounds_version: u64,
    pub space: Space,
}

/// None of this is stored: it is what a leader needs to know of the requests under way.
pub(crate) struct Transactions {
    latches: Latches,
    promises: Arc<Promises>,
    horizon: Horizon,
    tenures: Tenures,
    waits: Waits,
    orphans: Orphans,
    /// Held for one step of clearing a span, so that two requests for it do not both delete each record.
    clearing: tokio::sync::Mutex<()>,
    lock_waits: IntCounter,
    refusals: IntCounterVec,
    sweeps: IntCounter,
}

impl Transactions {
    pub fn new(registry: &Registry) -> prometheus::Result<Self> {
        let lock_waits =
            IntCounter::new("flotilla_txn_lock_waits_total", "Times that a request waited for a lock.")?;
        let refusals = Opts::new("flotilla_txn_refusals_total", "Requests refused for what their keys held.");
        let refusals = IntCounterVec::new(refusals, &["cause"])?;
        let sweeps =
            IntCounter::new("flotilla_txn_sweeps_total", "Replicas compacted for their old versions.")?;
        registry.register(Box::new(sweeps.clone()))?;
        registry.register(Box::new(lock_waits.clone()))?;
        registry.register(Box::new(refusals.clone()))?;
        for cause in ["locked", "conflict", "deadlock", "other"] {
            refusals.with_label_values(&[cause]);
        }
        Ok(Self {
            latches: Latches::default(),
            promises: Arc::default(),
            horizon: Horizon::default(),
            tenures: Tenures::default(),
            waits: Waits::default(),
            orphans: Orphans::default(),
            clearing: tokio::sync::Mutex::default(),
            lock_waits,
            refusals,
            sweeps,
        })
    }

    pub fn waits(&self) -> Vec<Wait> {
        self.waits.list().into_iter().map(|(_, wait)| wait).collect()
    }

    pub fn count_refusal(&self, error: &Error) {
        let Error::Keys(errors) = error else { return };
        let cause = match errors.first() {
            Some(error) if error.locked.is_some() => "locked",
            Some(error) if error.conflict.is_some() => "conflict",
            Some(error) if error.deadlock.is_some() => "deadlock",
            _ => "other",
        };
        self.refusals.with_label_values(&[cause]).inc();
    }
}

pub(crate) fn start_chores(node: &Arc<Node>) {
    tokio::spawn(deadlocks::keep_breaking(node.clone()));
    tokio::spawn(sweeping::keep_sweeping(node.clone()));
    tokio::spawn(tenure::keep_forgetting(node.clone()));
}
