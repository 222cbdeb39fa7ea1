//! Runs a node's disk jobs side by side, in the same pools as the server's threads.
//!
//! Each job is a coroutine that stops before every call on the disk. So other writes, and a crash,
//! can fall between any two of its steps.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::rc::Rc;

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};
use fastrand::Rng;
use flotilla_engine::{DataOp, Disk, LogOp, Result, StoredLog};
use flotilla_proto::{RangeId, RangeState, Span};
use flotilla_raftstore::{Completion, DiskJob, Time};
use flotilla_snapshot::{Manifest, SnapshotId, Staging};
use raft::eraftpb::Entry;

use super::{Delay, MemoryDisk};
use crate::Event;

const FETCHES: usize = 0;
const FLUSHES: usize = 1;
const SPANS: usize = 2;
/// The pool of each worker.
const WORKERS: [usize; 4] = [FETCHES, FLUSHES, SPANS, SPANS];

#[derive(Default)]
pub(super) struct Jobs {
    queues: [VecDeque<DiskJob>; 3],
    running: Vec<Running>,
    /// Mapping a stack costs more than most jobs.
    spare_stacks: Vec<DefaultStack>,
}

struct Running {
    pool: usize,
    due: Time,
    /// What a crash now counts as.
    interruption: Option<Event>,
    job: Coroutine<(), (), Result<Completion>>,
}

impl Jobs {
    pub fn push(&mut self, job: DiskJob) {
        let pool = match job {
            DiskJob::Fetch { .. } => FETCHES,
            DiskJob::Install(_) | DiskJob::Remove { .. } => SPANS,
            _ => FLUSHES,
        };
        self.queues[pool].push_back(job);
    }

    pub fn next_due(&self) -> Option<Time> {
        self.running.iter().map(|running| running.due).min()
    }

    /// Gives waiting jobs to idle workers.
    pub fn start(&mut self, disk: &Rc<MemoryDisk>, mut due: impl FnMut() -> Time) {
        for pool in WORKERS {
            let has_idle_worker = |running: &[Running]| {
                running.iter().filter(|job| job.pool == pool).count()
                    < WORKERS.iter().filter(|worker| **worker == pool).count()
            };
            let Some(job) = self.queues[pool].pop_front_if(|_| has_idle_worker(&self.running)) else {
                continue;
            };
            let interruption = match job {
                DiskJob::Install(_) => Some(Event::CrashInInstall),
                DiskJob::Remove { .. } => Some(Event::CrashInRemoval),
                _ => None,
            };
            let (disk, stack) = (disk.clone(), self.spare_stacks.pop().unwrap_or_default());
            let job = Coroutine::with_stack(stack, move |yielder, ()| {
                let stepwise = Stepwise { disk: &disk, yielder };
                job.run(&stepwise, &stepwise)
            });
            self.running.push(Running { pool, due: due(), interruption, job });
        }
    }

    /// Takes one step of each job that is due, and returns the outcomes of those that end.
    pub fn step(&mut self, now: Time, delay: &Delay, rng: &mut Rng) -> Result<Vec<Completion>> {
        let mut completions = Vec::new();
        for running in self.running.iter_mut().filter(|running| running.due <= now) {
            match running.job.resume(()) {
                CoroutineResult::Yield(()) => running.due = now + delay.draw(rng),
                CoroutineResult::Return(outcome) => completions.push(outcome?),
            }
        }
        let ended = self.running.extract_if(.., |running| running.job.done());
        self.spare_stacks.extend(ended.map(|running| running.job.into_stack()));
        Ok(completions)
    }

    /// Drops every job where it stands, as a crash does.
    pub fn abandon(&mut self) -> Vec<Event> {
        self.queues = Default::default();
        let begun = self.running.drain(..).filter(|running| running.job.started());
        begun.filter_map(|running| running.interruption).collect()
    }
}

struct Stepwise<'a> {
    disk: &'a MemoryDisk,
    yielder: &'a Yielder<(), ()>,
}

impl Stepwise<'_> {
    fn in_turn(&self) -> &MemoryDisk {
        self.yielder.suspend(());
        self.disk
    }
}

impl Disk for Stepwise<'_> {
    fn write_log(&self, ops: &[LogOp], sync: bool) -> Result<()> {
        self.in_turn().write_log(ops, sync)
    }

    fn read_log(&self, range: RangeId, indexes: RangeInclusive<u64>, max_bytes: usize) -> Result<Vec<Entry>> {
        let entries = self.disk.read_log(range, indexes, max_bytes);
        // What matters of a read is how stale it is when it arrives.
        self.in_turn();
        entries
    }

    fn stored_logs(&self) -> Result<Vec<StoredLog>> {
        self.in_turn().stored_logs()
    }

    fn write_data(&self, ops: &[DataOp]) -> Result<()> {
        self.in_turn().write_data(ops)
    }

    fn flush_data(&self) -> Result<()> {
        self.in_turn().flush_data()
    }

    fn range_states(&self) -> Result<Vec<RangeState>> {
        self.in_turn().range_states()
    }

    fn flushed_state(&self, range: RangeId) -> Result<Option<RangeState>> {
        self.in_turn().flushed_state(range)
    }

    fn clear_span(&self, span: &Span) -> Result<()> {
        self.in_turn().clear_span(span)
    }
}

impl Staging for Stepwise<'_> {
    fn verify(&self, manifest: &Manifest) -> Result<()> {
        self.in_turn().verify(manifest)
    }

    fn ingest(&self, manifest: &Manifest) -> Result<()> {
        self.in_turn().ingest(manifest)
    }

    fn discard(&self, range: RangeId, id: SnapshotId) {
        self.in_turn().discard(range, id);
    }
}
