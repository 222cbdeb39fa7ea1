//! One simulated node: a real store, driven the way the server's threads would.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use flotilla_engine::{Disk, Result};
use flotilla_proto::{NodeId, RangeId};
use flotilla_raftstore::{
    Completion, Config, DataWrite, DiskJob, Envelope, Gate, Gates, Input, Job, LogWrite, Store, Time, recover,
};

use super::jobs::Jobs;
use super::view::View;
use super::writer::Writer;
use super::{Clock, Conditions, MemoryDisk};
use crate::Event;
use crate::checks::Observer;

/// Kinds of work that a node can be kept from finishing.
#[derive(Clone, Copy, Default)]
pub struct Holds {
    pub log_writes: bool,
    pub data_writes: bool,
    pub disk_jobs: bool,
    /// The store's own thread. Reads under a lease go on without it.
    pub rounds: bool,
    /// As under SIGSTOP: the clock runs on, and nothing else does.
    pub everything: bool,
}

pub struct Node {
    pub id: NodeId,
    pub disk: Rc<MemoryDisk>,
    pub holds: Holds,
    pub(crate) clock: Clock,
    pub(crate) process: Option<Process>,
    /// How often it has been started.
    starts: u64,
    jobs: Jobs,
    observer: Rc<RefCell<Observer>>,
}

pub(crate) struct Process {
    pub store: Store,
    pub inbox: VecDeque<Input>,
    pub view: View,
    gates: Arc<Gates>,
    log: Writer<LogWrite>,
    data: Writer<DataWrite>,
    next_round: Time,
    next_tick: Time,
}

/// What a node's step leaves for the world outside it.
#[derive(Default)]
pub(super) struct Output {
    pub messages: Vec<Envelope>,
    pub transfers: Vec<Job>,
    pub changed: Vec<RangeId>,
}

impl Node {
    pub(super) fn new(id: NodeId, observer: Rc<RefCell<Observer>>) -> Self {
        Self {
            id,
            disk: MemoryDisk::new(id, observer.clone()).into(),
            holds: Holds::default(),
            clock: Clock::default(),
            process: None,
            starts: 0,
            jobs: Jobs::default(),
            observer,
        }
    }

    /// Tells one run of the node's process from the next. `None` while it is down.
    pub(crate) fn life(&self) -> Option<u64> {
        self.process.as_ref().map(|_| self.starts)
    }

    pub(crate) fn is_running(&self) -> bool {
        self.process.is_some() && !self.holds.everything
    }

    pub(crate) fn gate(&self, range: RangeId) -> Option<Arc<Gate>> {
        self.process.as_ref()?.gates.get(range)
    }

    /// An error means that the power failed.
    pub(super) fn start(&mut self, config: Config, now: Time) -> Result<()> {
        let is_unfinished =
            |range: &RangeId, index| self.disk.flushed_index(*range).is_ok_and(|at| at < index);
        for (range, log) in self.disk.logs.borrow().iter() {
            let state = log.intent.as_ref().and_then(|intent| intent.manifest.as_ref()?.state.as_ref());
            if state.is_some_and(|state| is_unfinished(range, state.applied_index)) {
                self.note(Event::Redo);
            }
        }
        let recovered = recover(&*self.disk, &*self.disk, self.id).inspect_err(|error| {
            assert_eq!(self.disk.fuse.get(), Some(0), "node {} cannot start: {error}", self.id);
            self.note(Event::CrashInRecovery);
        })?;
        self.disk.staged.take();
        let next_tick = now + Duration::from_millis(config.seed % 100);
        let store = Store::new(recovered, config, self.clock.read(now));
        self.starts += 1;
        self.process = Some(Process {
            gates: store.gates(),
            store,
            // Any input brings on the first round.
            inbox: [Input::Draining(false)].into(),
            view: View::new(self.id, now),
            log: Writer::new(LogWrite::absorb),
            data: Writer::new(DataWrite::absorb),
            next_round: now,
            next_tick,
        });
        Ok(())
    }

    pub(super) fn crash(&mut self, rng: &mut Rng) {
        let process = self.process.take();
        process.iter().for_each(|_| self.note(Event::Crash));
        self.jobs.abandon().into_iter().for_each(|event| self.note(event));
        self.holds = Holds::default();
        let under_way = process.as_ref().and_then(|process| process.log.under_way());
        self.disk.crash(under_way.map(|write| &write.ops[..]), rng);
    }

    pub(super) fn next_due(&self) -> Time {
        let Some(process) = self.process.as_ref().filter(|_| !self.holds.everything) else {
            return Time::MAX;
        };
        let unless = |is_held: bool, due: Option<Time>| due.filter(|_| !is_held).unwrap_or(Time::MAX);
        unless(self.holds.rounds, Some(process.round_due()))
            .min(unless(self.holds.log_writes, process.log.next_due()))
            .min(unless(self.holds.data_writes, process.data.next_due()))
            .min(unless(self.holds.disk_jobs, self.jobs.next_due()))
    }

    /// An error means that the power failed.
    pub(super) fn step(
        &mut self,
        now: Time,
        conditions: &Conditions,
        rng: &mut Rng,
        output: &mut Output,
    ) -> Result<()> {
        self.finish_disk_work(now, conditions, rng, output)?;
        if rng.f64() < conditions.flush_chance {
            self.disk.flush_unasked();
        }
        self.run_round(now, conditions, rng, output);
        let Some(process) = &mut self.process else { return Ok(()) };
        process.log.start(|| now + conditions.log_write.draw(rng));
        process.data.start(|| now + conditions.data_write.draw(rng));
        self.jobs.start(&self.disk, || now + conditions.job_step.draw(rng));
        Ok(())
    }

    fn finish_disk_work(
        &mut self,
        now: Time,
        conditions: &Conditions,
        rng: &mut Rng,
        output: &mut Output,
    ) -> Result<()> {
        let Some(process) = &mut self.process else { return Ok(()) };
        if !self.holds.log_writes
            && let Some(write) = process.log.finish(now)
        {
            self.disk.write_log(&write.ops, write.sync)?;
            process.inbox.push_back(Input::Done(Completion::LogWritten(write.round)));
            output.messages.extend(write.then_send);
        }
        if !self.holds.data_writes
            && let Some(write) = process.data.finish(now)
        {
            self.disk.write_data(&write.ops)?;
            write.then_acknowledge.into_iter().for_each(|reply| reply(Ok(())));
            process.inbox.push_back(Input::Done(Completion::DataWritten(write.round)));
        }
        if !self.holds.disk_jobs && self.jobs.next_due().is_some_and(|due| due <= now) {
            process
                .inbox
                .extend(self.jobs.step(now, &conditions.job_step, rng)?.into_iter().map(Input::Done));
        }
        Ok(())
    }

    fn run_round(&mut self, now: Time, conditions: &Conditions, rng: &mut Rng, output: &mut Output) {
        let is_due = |process: &&mut Process| !self.holds.rounds && process.round_due() <= now;
        let Some(process) = self.process.as_mut().filter(is_due) else { return };
        let reading = self.clock.read(now);
        process.inbox.drain(..).for_each(|input| process.store.handle(input, reading));
        let ticks = now >= process.next_tick;
        if ticks {
            process.store.tick(reading);
            process.next_tick = now + self.clock.time_to_count(Config::TICK);
        }
        let work = process.store.end_round(reading);
        process.next_round = now + conditions.round.draw(rng);

        output.messages.extend(work.messages);
        process.log.push(work.log, true);
        process.data.push(work.data, work.data_is_awaited || ticks || !conditions.puts_off_data);
        for range in &work.changed {
            process.view.report_standing(*range, process.gates.get(*range).map(|gate| gate.standing()));
        }
        output.changed = work.changed;
        process.view.active.extend(work.active);
        process.inbox.extend(work.adrift.into_iter().map(|(range, key)| process.view.hearsay(range, key)));
        for job in work.jobs {
            match job {
                Job::Disk(job) => self.queue(job),
                transfer => output.transfers.push(transfer),
            }
        }
    }

    fn queue(&mut self, job: DiskJob) {
        match &job {
            DiskJob::Fetch { .. } => self.note(Event::Fetch),
            DiskJob::Remove { .. } => self.note(Event::Removal),
            DiskJob::Install(intent) => {
                self.note(Event::Install);
                intent.replaces.iter().for_each(|_| self.note(Event::InstallOverData));
                let (range, logs) = (intent.range(), self.disk.logs.borrow());
                if logs.get(&range).is_some_and(|log| self.observer.borrow().has_lost_entries(range, log)) {
                    self.note(Event::InstallOverConflict);
                }
            }
            _ => {}
        }
        self.jobs.push(job);
    }

    fn note(&self, event: Event) {
        self.observer.borrow_mut().counts.note(event, self.id);
    }
}

impl Process {
    fn round_due(&self) -> Time {
        if self.inbox.is_empty() { self.next_round.max(self.next_tick) } else { self.next_round }
    }
}
