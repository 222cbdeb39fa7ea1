//! The threads that run a store: one for its logic, one for each kind of write, and some for slow jobs.
//!
//! The channels between them have no bound of their own. What enters is bounded: peers' messages by
//! the inbox budget, clients' requests by admission, and jobs by the number of replicas.

mod handle;
mod pulse;
mod workers;

use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use bytes::Bytes;
use crossbeam_channel::{Receiver, RecvTimeoutError};
use flotilla_engine::Engine;
use flotilla_proto::RangeId;
use flotilla_raftstore::{Config, Envelope, Input, Job, Recovered, Store, Time, Work};
use flotilla_snapshot::Folders;
use rustix::time::{ClockId, clock_gettime};
use tokio::sync::OwnedSemaphorePermit;

pub(crate) use self::handle::StoreHandle;
pub(crate) use self::pulse::Pulse;
use self::workers::Workers;
use crate::cluster::Cluster;
use crate::metrics::Metrics;
use crate::peers::{Peers, Transfers};

/// Keeps a round short enough that ticks stay on time.
const MAX_EVENTS_PER_ROUND: usize = 4096;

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
    pub pulse: Arc<Pulse>,
    pub fatal: Fatal,
}

enum Event {
    Input(Input),
    /// The permit is the batch's share of the inbox budget.
    Messages(Vec<Envelope>, OwnedSemaphorePermit),
    Stop,
}

/// A store that has no threads yet. Its handle is already good, and the surroundings need it.
pub(crate) struct Idle {
    store: Store,
    inbox: Receiver<Event>,
    pub handle: StoreHandle,
}

impl Idle {
    pub fn new(recovered: Recovered, config: Config) -> Self {
        let (events, inbox) = crossbeam_channel::unbounded();
        let store = Store::new(recovered, config, now());
        Self { handle: StoreHandle::new(events, store.gates()), store, inbox }
    }

    pub fn start(self, surroundings: Surroundings) -> Result<StoreHandle> {
        let Self { store, inbox, handle } = self;
        let workers = Workers::start(&surroundings, &handle)?;
        let driver = Driver { store, workers, surroundings, handle: handle.clone() };
        let runtime = tokio::runtime::Handle::current();
        handle.attach(std::thread::Builder::new().name("store".into()).spawn(move || {
            let _runtime = runtime.enter();
            driver.run(&inbox);
        })?);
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

    workers: Workers,
    surroundings: Surroundings,
    handle: StoreHandle,
}

impl Driver {
    fn run(mut self, inbox: &Receiver<Event>) {
        let mut next_tick = Instant::now() + Config::TICK;
        loop {
            let work = self.store.end_round(now());
            self.dispatch(work);

            let first = match inbox.recv_deadline(next_tick) {
                Err(RecvTimeoutError::Disconnected) => Some(Event::Stop),
                event => event.ok(),
            };
            for event in first.into_iter().chain(inbox.try_iter().take(MAX_EVENTS_PER_ROUND)) {
                let now = now();
                match event {
                    Event::Input(input) => self.store.handle(input, now),
                    Event::Messages(batch, _budget) => {
                        batch
                            .into_iter()
                            .for_each(|envelope| self.store.handle(Input::Message(envelope), now));
                    }
                    Event::Stop => return self.workers.finish_writes(),
                }
            }
            if Instant::now() >= next_tick {
                self.store.tick(now());
                // Counted from now, so that a pause is never followed by a burst of ticks.
                next_tick = Instant::now() + Config::TICK;
            }
        }
    }

    fn dispatch(&mut self, work: Work) {
        let Surroundings { cluster, peers, transfers, pulse, .. } = &self.surroundings;
        if !work.messages.is_empty() && !pulse.has_stopped() {
            peers.send(work.messages);
        }
        self.workers.write(work.log, work.data);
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
