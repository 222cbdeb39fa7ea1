//! What a replica sees of its node, and where it leaves its work.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use flotilla_proto::{NodeId, RangeId};

use crate::{Config, DataWrite, Gates, Job, LogWrite, Time, Work};

pub(crate) struct Context {
    pub node: NodeId,
    pub config: Config,
    pub now: Time,
    pub rng: fastrand::Rng,
    pub gates: Arc<Gates>,
    /// The bytes in the entry caches of all replicas.
    pub cached_bytes: Arc<AtomicUsize>,
    pub entries_compacted: u64,
    pub elections: u64,
    /// The nodes that this one has lost contact with.
    pub down: BTreeSet<NodeId>,
    /// The node wants no leaderships, so its replicas stand for election last.
    pub is_draining: bool,
    /// How much log a leader may keep for one follower now.
    pub hold_bytes: u64,

    /// Little is waiting for the data writer. If more is, callers wait for it too, which slows them down.
    pub data_keeps_up: bool,

    /// The round being gathered, and its work so far.
    pub round: u64,
    pub work: Work,
    pub log_waiters: Waiters,
    pub data_waiters: Waiters,
    /// Jobs that must wait for this round's writes.
    pub jobs_after_writes: Vec<Job>,
}

/// The replicas that want to hear when a write is done, and the bytes that it holds until then.
#[derive(Default)]
pub(crate) struct Waiters {
    pub ranges: Vec<RangeId>,
    pub bytes: usize,
}

impl Context {
    pub fn new(node: NodeId, config: Config, now: Time) -> Self {
        Self {
            node,
            rng: fastrand::Rng::with_seed(config.seed),
            hold_bytes: config.log_hold_bytes,
            config,
            now,
            gates: Arc::default(),
            cached_bytes: Arc::default(),
            entries_compacted: 0,
            elections: 0,
            down: BTreeSet::new(),
            is_draining: false,
            data_keeps_up: true,
            round: 1,
            work: Work::default(),
            log_waiters: Waiters::default(),
            data_waiters: Waiters::default(),
            jobs_after_writes: Vec::new(),
        }
    }

    pub fn log(&mut self) -> &mut LogWrite {
        self.work.log.get_or_insert_with(|| LogWrite { round: self.round, ..LogWrite::default() })
    }

    pub fn data(&mut self) -> &mut DataWrite {
        self.work.data.get_or_insert_with(|| DataWrite { round: self.round, ..DataWrite::default() })
    }
}
