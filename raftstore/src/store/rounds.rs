//! The writes that a store has handed out, and the jobs that wait behind them.

use std::collections::VecDeque;

use flotilla_proto::RangeId;

use crate::context::{Context, Waiters};
use crate::{Job, Work};

const KEEPING_UP_BYTES: usize = 8 << 20;

#[derive(Default)]
pub(super) struct Rounds {
    pub log: InFlight,
    pub data: InFlight,
    jobs: VecDeque<(u64, Job)>,
}

#[derive(Default)]
pub(super) struct InFlight {
    rounds: VecDeque<(u64, Waiters)>,
    bytes: usize,
}

impl InFlight {
    fn push(&mut self, round: u64, waiters: Waiters) {
        self.bytes += waiters.bytes;
        self.rounds.push_back((round, waiters));
    }

    /// Returns the replicas that were waiting for a round up to this one.
    pub fn finish(&mut self, round: u64) -> Vec<RangeId> {
        let mut ranges = Vec::new();
        while let Some((_, waiters)) = self.rounds.pop_front_if(|(written, _)| *written <= round) {
            self.bytes -= waiters.bytes;
            ranges.extend(waiters.ranges);
        }
        ranges
    }

    pub fn is_idle(&self) -> bool {
        self.rounds.is_empty()
    }

    fn oldest(&self) -> u64 {
        self.rounds.front().map_or(u64::MAX, |(round, _)| *round)
    }
}

impl Rounds {
    pub fn backlog_bytes(&self) -> usize {
        self.log.bytes + self.data.bytes
    }

    /// Ends the round being gathered.
    pub fn close(&mut self, cx: &mut Context) -> Work {
        let mut work = std::mem::take(&mut cx.work);
        if work.log.is_some() {
            self.log.push(cx.round, std::mem::take(&mut cx.log_waiters));
        }
        if let Some(write) = &mut work.data {
            write.bytes = cx.data_waiters.bytes;
            self.data.push(cx.round, std::mem::take(&mut cx.data_waiters));
        }
        self.jobs.extend(cx.jobs_after_writes.drain(..).map(|job| (cx.round, job)));
        let oldest_unfinished = self.log.oldest().min(self.data.oldest());
        while let Some((_, job)) = self.jobs.pop_front_if(|(round, _)| *round < oldest_unfinished) {
            work.jobs.push(job);
        }
        work.data_is_awaited |= !self.jobs.is_empty();
        cx.data_keeps_up = self.data.bytes < KEEPING_UP_BYTES;
        cx.round += 1;
        work
    }
}
