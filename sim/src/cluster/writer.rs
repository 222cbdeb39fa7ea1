//! One of a node's two writer threads. What queues up during one write shares the next.

use flotilla_raftstore::Time;

pub(super) struct Writer<W> {
    absorb: fn(&mut W, W),
    queued: Option<W>,
    /// What is queued is put off until it is wanted.
    is_wanted: bool,
    under_way: Option<(Time, W)>,
}

impl<W> Writer<W> {
    pub fn new(absorb: fn(&mut W, W)) -> Self {
        Self { absorb, queued: None, is_wanted: false, under_way: None }
    }

    pub fn push(&mut self, write: Option<W>, is_wanted: bool) {
        match (&mut self.queued, write) {
            (Some(queued), Some(later)) => (self.absorb)(queued, later),
            (queued, write) => *queued = queued.take().or(write),
        }
        self.is_wanted = self.queued.is_some() && (self.is_wanted || is_wanted);
    }

    /// Begins the next write, if one is wanted and the writer is idle.
    pub fn start(&mut self, due: impl FnOnce() -> Time) {
        if self.under_way.is_none() && std::mem::take(&mut self.is_wanted) {
            self.under_way = self.queued.take().map(|write| (due(), write));
        }
    }

    pub fn under_way(&self) -> Option<&W> {
        self.under_way.as_ref().map(|(_, write)| write)
    }

    pub fn next_due(&self) -> Option<Time> {
        self.under_way.as_ref().map(|(due, _)| *due)
    }

    pub fn finish(&mut self, now: Time) -> Option<W> {
        self.under_way.take_if(|(due, _)| *due <= now).map(|(_, write)| write)
    }
}
