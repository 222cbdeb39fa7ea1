//! One simulated node: a real store, driven the way the server's threads would.

use std::collections::VecDeque;
use std::time::Duration;

use flotilla_engine::{Disk, Result};
use flotilla_proto::{NodeId, RangeId};
use flotilla_raftstore::{
    Completion, Config, DataWrite, DiskJob, Envelope, Input, Job, LogWrite, Store, Time, recover,
};

use super::disk::MemoryDisk;

/// Kinds of work that a scenario can keep a node from finishing.
#[derive(Clone, Copy, Default)]
pub struct Holds {
    pub log_writes: bool,
    pub data_writes: bool,
    pub disk_jobs: bool,
    /// As under SIGSTOP: the clock runs on, and nothing else does.
    pub everything: bool,
}

pub struct Node {
    pub id: NodeId,
    pub disk: MemoryDisk,
    pub holds: Holds,
    pub process: Option<Process>,
}

pub struct Process {
    pub store: Store,
    pub inbox: VecDeque<Input>,
    log_writes: VecDeque<LogWrite>,
    data_writes: VecDeque<DataWrite>,
    disk_jobs: Vec<DiskJob>,
    next_tick: Time,
}

/// What a node's step leaves for the world outside it.
#[derive(Default)]
pub struct Output {
    pub messages: Vec<Envelope>,
    pub transfers: Vec<Job>,
    pub adrift: Vec<(RangeId, Option<bytes::Bytes>)>,
}

impl Node {
    pub fn start(&mut self, config: Config, now: Time) {
        let recovered = recover(&self.disk, &self.disk, self.id).unwrap();
        self.disk.staged.take();
        self.process = Some(Process {
            next_tick: now + Duration::from_millis(config.seed % 100),
            store: Store::new(recovered, config, now),
            inbox: VecDeque::new(),
            log_writes: VecDeque::new(),
            data_writes: VecDeque::new(),
            disk_jobs: Vec::new(),
        });
    }

    /// An error means that the power failed.
    pub fn step(&mut self, now: Time, rng: &mut fastrand::Rng, output: &mut Output) -> Result<()> {
        let Some(process) = self.process.as_mut().filter(|_| !self.holds.everything) else { return Ok(()) };
        if !self.holds.log_writes && rng.bool() {
            for write in std::mem::take(&mut process.log_writes) {
                self.disk.write_log(&write.ops, write.sync)?;
                process.inbox.push_back(Input::Done(Completion::LogWritten(write.round)));
                output.messages.extend(write.then_send);
            }
        }
        if !self.holds.data_writes && rng.bool() {
            for write in std::mem::take(&mut process.data_writes) {
                self.disk.write_data(&write.ops)?;
                write.then_acknowledge.into_iter().for_each(|reply| reply(Ok(())));
                process.inbox.push_back(Input::Done(Completion::DataWritten(write.round)));
            }
        }
        if !self.holds.disk_jobs && !process.disk_jobs.is_empty() && rng.u32(..8) == 0 {
            let job = process.disk_jobs.swap_remove(rng.usize(..process.disk_jobs.len()));
            process.inbox.push_back(Input::Done(job.run(&self.disk, &self.disk)?));
        }

        process.inbox.drain(..).for_each(|input| process.store.handle(input, now));
        if now >= process.next_tick {
            process.store.tick(now);
            process.next_tick = now + Config::TICK;
        }
        let work = process.store.end_round(now);
        output.messages.extend(work.messages);
        output.adrift.extend(work.adrift);
        process.log_writes.extend(work.log);
        process.data_writes.extend(work.data);
        for job in work.jobs {
            match job {
                Job::Disk(job) => process.disk_jobs.push(job),
                transfer => output.transfers.push(transfer),
            }
        }
        Ok(())
    }
}
