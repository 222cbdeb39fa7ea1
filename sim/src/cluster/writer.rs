//! One of a node's two writer threads. What queues up during one write shares the next.

use flotilla_raftstore::{DataWrite, LogWrite, Time};

pub(super) trait Write {
    fn absorb(&mut self, later: Self);
}

impl Write for LogWrite {
    fn absorb(&mut self, later: Self) {
        self.ops.extend(later.ops);
        self.then_send.extend(later.then_send);
        (self.round, self.sync) = (later.round, self.sync || later.sync);
    }
}

impl Write for DataWrite {
    fn absorb(&mut self, later: Self) {
        self.ops.extend(later.ops);
        self.then_acknowledge.extend(later.then_acknowledge);
        self.round = later.round;
    }
}

#[derive(Default)]
pub(super) struct Writer<W> {
    queued: Option<W>,
    under_way: Option<(Time, W)>,
}

impl<W: Write> Writer<W> {
    pub fn push(&mut self, write: W) {
        match &mut self.queued {
            Some(queued) => queued.absorb(write),
            None => self.queued = Some(write),
        }
    }

    /// Begins the next write, if there is one and the writer is idle.
    pub fn start(&mut self, due: impl FnOnce() -> Time) {
        if self.under_way.is_none() {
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
