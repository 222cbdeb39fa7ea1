//! Runs a store: a task for its logic, a thread for each kind of write, and some threads for slow jobs.
//!
//! The logic never waits, so it shares the runtime's threads with the connections. A message then gets
//! from a socket to its replica, and the answer back, without waking another thread.
//!
//! The channels have no bound of their own. What enters is bounded: peers' messages by the inbox
//! budget, clients' requests by admission, and jobs by the number of replicas.

mod gathering;
mod handle;
mod pulse;
mod workers;

use std::ops::ControlFlow;
use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use bytes::Bytes;
use flotilla_engine::Engine;
use flotilla_proto::RangeId;
use flotilla_raftstore::{
    Completion, Config, DataWrite, Envelope, Input, Job, Proposal, Recovered, Store, Time, Work,
};
use flotilla_snapshot::Folders;
use rustix::time::{ClockId, clock_gettime};
use tokio::sync::OwnedSemaphorePermit;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use self::gathering::Gathering;
pub(crate) use self::handle::StoreHandle;
pub(crate) use self::pulse::Pulse;
use self::workers::Workers;
use crate::cluster::Cluster;
use crate::disks::Checksums;
use crate::journal::Journal;
use crate::metrics::Metrics;
use crate::peers::{Peers, Transfers};

/// A flood of events must not keep rounds from ending.
const MAX_EVENTS_PER_ROUND: usize = 4096;

/// RocksDB takes a batch of this size at a fraction of the cost of its parts, and still soon enough
/// for a write that queues behind it.
const DATA_BATCH_BYTES: usize = 1 << 20;

/// Ends the node, for a fault that makes going on unsafe.
#[derive(Clone)]
pub(crate) struct Fatal(pub tokio::sync::mpsc::Sender<anyhow::Error>);

impl Fatal {
    pub fn report(&self, fault: anyhow::Error) {
        // Only the first fault is wanted.
        let _ = self.0.try_send(fault);
    }
}

pub(crate) struct Surroundings {
    pub engine: Arc<Engine>,
    pub folders: Folders,
    pub cluster: Arc<Cluster>,
    pub peers: Arc<Peers>,
    pub transfers: Transfers,
    pub metrics: Arc<Metrics>,
    pub journal: Arc<Journal>,
    pub pulse: Arc<Pulse>,
    pub checksums: Arc<Checksums>,
    pub fatal: Fatal,
}

enum Event {
    Input(Box<Input>),
    Proposals(Vec<Proposal>),
    /// The permit is the batch's share of the inbox budget.
    Messages(Vec<Envelope>, OwnedSemaphorePermit),
    /// Entries from the log. No more are read until the sender is dropped.
    Fetched(Box<Completion>, std::sync::mpsc::Sender<()>),
    LogWritten {
        round: u64,
        then_send: Vec<Envelope>,
    },
    /// The write has been emptied of its operations. The pace is RocksDB's, in bytes a second.
    DataWritten {
        write: DataWrite,
        pace: Option<f64>,
    },
    Stop,
}

/// A store that does not run yet. Its handle is already good, and the surroundings need it.
pub(crate) struct Idle {
    store: Store,
    inbox: UnboundedReceiver<Event>,
    pub handle: StoreHandle,
}

impl Idle {
    pub fn new(recovered: Recovered, config: Config, inbox_bytes: usize) -> Self {
        let (events, inbox) = unbounded_channel();
        let store = Store::new(recovered, config, now());
        Self { handle: StoreHandle::new(events, store.gates(), inbox_bytes), store, inbox }
    }

    pub fn start(self, surroundings: Surroundings) -> Result<StoreHandle> {
        let Self { store, inbox, handle } = self;
        let workers = Workers::start(&surroundings, &handle)?;
        let gathering = Gathering::new(Instant::now());
        tokio::spawn(
            Driver { store, gathering, put_off: None, workers, surroundings, handle: handle.clone() }
                .run(inbox),
        );
        Ok(handle)
    }
}

/// The clock that leases run on. Unlike `Instant`, it runs on while the machine is suspended.
pub(crate) fn now() -> Time {
    #[cfg(target_os = "linux")]
    const CLOCK: ClockId = ClockId::Boottime;
    #[cfg(not(target_os = "linux"))]
    const CLOCK: ClockId = ClockId::Monotonic;
    clock_gettime(CLOCK).try_into().unwrap_or_default()
}

struct Driver {
    store: Store,
    gathering: Gathering,
    /// Data writes that nothing waits for.
    put_off: Option<DataWrite>,
    workers: Workers,
    surroundings: Surroundings,
    handle: StoreHandle,
}

impl Driver {
    /// The inbox closes when the last write is done.
    async fn run(mut self, mut inbox: UnboundedReceiver<Event>) {
        let (mut events, mut next_tick) = (Vec::new(), Instant::now() + Config::TICK);
        let mut alarm = pin!(tokio::time::sleep_until(next_tick.into()));
        let mut has_ticked = false;
        loop {
            self.end_round(has_ticked);
            let writes_due = self.gathering.due_at(self.store.is_writing_log());
            let wake_at = writes_due.map_or(next_tick, |due| due.min(next_tick)).into();
            // Moving a timer costs a system call, and one that rings early does no harm.
            if alarm.is_elapsed() || wake_at < alarm.deadline() {
                alarm.as_mut().reset(wake_at);
            }
            if !inbox.is_empty() {
                tokio::task::yield_now().await;
            }
            tokio::select! {
                biased;
                _ = inbox.recv_many(&mut events, MAX_EVENTS_PER_ROUND) => {}
                () = &mut alarm => {}
            }
            let arrived_by = now();
            for event in events.drain(..) {
                if self.take_in(event, arrived_by).is_break() {
                    self.workers.write(None, self.put_off);
                    return tokio::task::block_in_place(|| self.workers.finish_writes());
                }
            }
            has_ticked = Instant::now() >= next_tick;
            if has_ticked {
                self.surroundings.metrics.stages.tick_delay.observe(next_tick.elapsed());
                self.store.tick(now());
                // Counted from now, so that a pause is never followed by a burst of ticks.
                next_tick = Instant::now() + Config::TICK;
            }
        }
    }

    fn take_in(&mut self, event: Event, now: Time) -> ControlFlow<()> {
        match event {
            Event::Input(input) => self.store.handle(*input, now),
            Event::Proposals(proposals) => self.gathering.add_proposals(proposals),
            Event::Messages(batch, share) => {
                self.gathering
                    .sift(batch, share, |envelope| self.store.handle(Input::Message(envelope), now));
            }
            Event::Fetched(entries, _taken) => self.store.handle(Input::Done(*entries), now),
            Event::LogWritten { round, then_send } => {
                self.store.handle(Input::Done(Completion::LogWritten(round)), now);
                self.surroundings.peers.send(then_send);
            }
            Event::DataWritten { write, pace } => {
                self.gathering.charge(write.bytes, pace, Instant::now());
                write.then_acknowledge.into_iter().for_each(|reply| reply(Ok(())));
                self.store.handle(Input::Done(Completion::DataWritten(write.round)), now);
            }
            Event::Stop => return ControlFlow::Break(()),
        }
        ControlFlow::Continue(())
    }

    fn end_round(&mut self, has_ticked: bool) {
        let now = now();
        let is_syncing = self.store.is_writing_log();
        if let Some(waited) =
            self.gathering.release_due(is_syncing, Instant::now(), |input| self.store.handle(input, now))
        {
            self.surroundings.metrics.stages.gather.observe(waited);
        }
        let work = self.store.end_round(now);
        self.dispatch(work, has_ticked);
    }

    fn dispatch(&mut self, work: Work, has_ticked: bool) {
        let Surroundings { cluster, peers, transfers, pulse, metrics, journal, .. } = &self.surroundings;
        if !work.messages.is_empty() && !pulse.has_stopped() {
            peers.send(work.messages);
        }
        match (&mut self.put_off, work.data) {
            (Some(earlier), Some(later)) => earlier.absorb(later),
            (earlier, later) => *earlier = earlier.take().or(later),
        }
        let is_due =
            |data: &mut DataWrite| work.data_is_awaited || has_ticked || data.bytes >= DATA_BATCH_BYTES;
        self.workers.write(work.log, self.put_off.take_if(is_due));
        for job in work.jobs {
            match job {
                Job::Disk(job) => self.workers.run(job),
                Job::SendSnapshot { order, stand_ins } => {
                    transfers.start(order, &stand_ins, self.handle.clone())
                }
                Job::CancelSnapshot(snapshot) => transfers.cancel(snapshot),
            }
        }
        if !work.changed.is_empty() {
            let standing = |range| (range, self.handle.gate(range).map(|gate| gate.standing()));
            cluster.report_standings(work.changed.into_iter().map(standing));
        }
        if !work.active.is_empty() {
            cluster.local.note_active(work.active);
        }
        work.commit_time.inspect(|took| metrics.stages.commit.observe(*took));
        work.elections.into_iter().for_each(|election| journal.note_election(election));
        work.adrift.into_iter().for_each(|(range, first_key)| self.pass_on_hearsay(range, first_key));
    }

    fn pass_on_hearsay(&self, range: RangeId, first_key: Option<Bytes>) {
        let cluster = &self.surroundings.cluster;
        let known = {
            let directory = cluster.directory();
            directory
                .get(range)
                .or_else(|| directory.locate(&first_key?))
                .map(|entry| entry.descriptor.clone())
        };
        self.handle.submit(match known {
            Some(known) => Input::Hearsay { range, known },
            None => Input::Enquire {
                range,
                nodes: cluster.others().into_iter().filter(|node| cluster.is_up(*node)).collect(),
            },
        });
    }
}
