//! The threads that do a store's disk work. A disk error on any of them stops the node.

use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, unbounded};
use flotilla_engine::{DataOp, Disk, Engine};
use flotilla_raftstore::{Completion, DataWrite, DiskJob, Input, LogWrite};
use flotilla_snapshot::Folders;

use super::pulse::BEAT;
use super::{Event, Fatal, Pulse, StoreHandle, Surroundings};
use crate::disks::Checksums;
use crate::metrics::Metrics;

const PURGE_INTERVAL: Duration = Duration::from_secs(1);
const PACE_INTERVAL: Duration = Duration::from_millis(100);
const SPAN_WORKERS: usize = 2;
/// Keeps a writer from gathering for ever while rounds keep coming.
const MAX_ROUNDS_PER_WRITE: usize = 1024;

pub(super) struct Workers {
    /// Unlike crossbeam's, these channels do not spin before they sleep, which would cost every write.
    log: mpsc::Sender<LogWrite>,
    data: mpsc::Sender<DataWrite>,
    writers: [JoinHandle<()>; 2],
    /// Each kind of job has its own threads, so that a slow install delays no follower's entries.
    fetches: Sender<DiskJob>,
    flushes: Sender<DiskJob>,
    spans: Sender<DiskJob>,
    _stops_purging: Sender<()>,
}

#[derive(Clone)]
struct Worker {
    engine: Arc<Engine>,
    folders: Folders,
    metrics: Arc<Metrics>,
    store: StoreHandle,
    pulse: Arc<Pulse>,
    checksums: Arc<Checksums>,
    fatal: Fatal,
}

impl Workers {
    pub fn start(surroundings: &Surroundings, store: &StoreHandle) -> Result<Self> {
        let worker = Worker {
            engine: surroundings.engine.clone(),
            folders: surroundings.folders.clone(),
            metrics: surroundings.metrics.clone(),
            store: store.clone(),
            pulse: surroundings.pulse.clone(),
            checksums: surroundings.checksums.clone(),
            fatal: surroundings.fatal.clone(),
        };
        let ((log, log_queue), (data, data_queue), (stops_purging, purging)) =
            (mpsc::channel(), mpsc::channel(), unbounded());
        let pool = |name: &str, threads: usize| {
            let (jobs, queue) = unbounded();
            (0..threads)
                .try_for_each(|_| worker.spawn(name, queue.clone(), Worker::run_jobs).map(drop))
                .map(|()| jobs)
        };
        worker.spawn("log-purge", purging, Worker::purge_log)?;
        Ok(Self {
            log,
            data,
            writers: [
                worker.spawn("log-writer", log_queue, Worker::write_log)?,
                worker.spawn("data-writer", data_queue, Worker::write_data)?,
            ],
            fetches: pool("log-fetch", 1)?,
            flushes: pool("data-flush", 1)?,
            spans: pool("span-jobs", SPAN_WORKERS)?,
            _stops_purging: stops_purging,
        })
    }

    // A send fails only to a worker that has already reported a fatal fault.
    pub fn write(&self, log: Option<LogWrite>, data: Option<DataWrite>) {
        let _ = log.map(|write| self.log.send(write).is_ok());
        let _ = data.map(|write| self.data.send(write).is_ok());
    }

    pub fn run(&self, job: DiskJob) {
        let queue = match job {
            DiskJob::Fetch { .. } => &self.fetches,
            DiskJob::Flush(_) | DiskJob::Bury(_) | DiskJob::Discard(..) => &self.flushes,
            DiskJob::Install(_) | DiskJob::Remove { .. } | DiskJob::Salvage(_) => &self.spans,
        };
        let _ = queue.send(job);
    }

    /// Jobs are not waited for: each is safe to cut short.
    pub fn finish_writes(self) {
        drop((self.log, self.data));
        self.writers.into_iter().for_each(|writer| drop(writer.join()));
    }
}

impl Worker {
    fn spawn<Q: Send + 'static>(
        &self,
        name: &str,
        queue: Q,
        work: fn(&Self, &Q) -> flotilla_engine::Result<()>,
    ) -> Result<JoinHandle<()>> {
        let (worker, runtime) = (self.clone(), tokio::runtime::Handle::current());
        Ok(std::thread::Builder::new().name(name.into()).spawn(move || {
            let _runtime = runtime.enter();
            if let Err(fault) = work(&worker, &queue) {
                worker
                    .fatal
                    .report(anyhow::Error::from(fault).context("the node stopped to protect its data"));
            }
        })?)
    }

    /// Rounds that queue up during one sync share the next.
    fn write_log(&self, queue: &mpsc::Receiver<LogWrite>) -> flotilla_engine::Result<()> {
        loop {
            let mut write = match queue.recv_timeout(BEAT) {
                Ok(write) => write,
                Err(mpsc::RecvTimeoutError::Disconnected) => return Ok(()),
                Err(mpsc::RecvTimeoutError::Timeout) => {
                    self.metrics
                        .stages
                        .log_sync
                        .note_stall(|| self.pulse.around_log(|| self.engine.log.probe_disk()))?;
                    continue;
                }
            };

            queue.try_iter().take(MAX_ROUNDS_PER_WRITE).for_each(|later| write.absorb(later));
            let append = || self.pulse.around_log(|| self.engine.write_log(&write.ops, write.sync));
            if write.sync { self.metrics.stages.log_sync.time(append) } else { append() }?;

            self.store.send(Event::LogWritten { round: write.round, then_send: write.then_send });
        }
    }

    fn write_data(&self, queue: &mpsc::Receiver<DataWrite>) -> flotilla_engine::Result<()> {
        let (mut pace, mut paced_at) = (None, Instant::now());
        for mut write in queue {
            queue.try_iter().take(MAX_ROUNDS_PER_WRITE).for_each(|later| write.absorb(later));
            let apply = || self.pulse.around_data(|| self.apply(&write.ops));
            self.metrics.stages.apply.time(apply)?;
            if paced_at.elapsed() >= PACE_INTERVAL {
                (pace, paced_at) = (self.engine.data.write_pace(), Instant::now());
            }
            let ops = std::mem::take(&mut write.ops);
            self.store.send(Event::DataWritten { write, pace });
            // Last, as freeing them takes a while.
            drop(ops);
        }
        Ok(())
    }

    fn apply(&self, ops: &[DataOp]) -> flotilla_engine::Result<()> {
        let is_due =
            |op: &DataOp| matches!(op, DataOp::Checksum { id, .. } if self.checksums.is_expected(*id));
        for part in ops.split_inclusive(is_due) {
            self.engine.write_data(part)?;
            if let Some(DataOp::Checksum { id, state }) = part.last() {
                self.checksums.begin(*id, state);
            }
        }
        Ok(())
    }

    fn run_jobs(&self, queue: &Receiver<DiskJob>) -> flotilla_engine::Result<()> {
        queue.iter().try_for_each(|job| job.run(&*self.engine, &self.folders).map(|done| self.hand_in(done)))
    }

    /// Every range may ask for old entries at once, and they must not pile up in the store's inbox.
    fn hand_in(&self, done: Completion) {
        if !matches!(done, Completion::Fetched { .. }) {
            return self.store.submit(Input::Done(done));
        }
        let (held, taken) = mpsc::channel();
        self.store.send(Event::Fetched(Box::new(done), held));
        let _ = taken.recv();
    }

    fn purge_log(&self, stop: &Receiver<()>) -> flotilla_engine::Result<()> {
        while stop.recv_timeout(PURGE_INTERVAL) == Err(RecvTimeoutError::Timeout) {
            let pinning = self.engine.log.purge()?;
            if !pinning.is_empty() {
                self.store.submit(Input::LogPressure(pinning));
            }
        }
        Ok(())
    }
}
