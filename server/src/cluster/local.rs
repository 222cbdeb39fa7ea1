//! What this node has to tell others of its replicas.
//!
//! Only the latest report of each replica is kept, so a slow listener costs no memory.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use flotilla_placement::Report;
use flotilla_proto::{Descriptor, RangeId};
use flotilla_raftstore::Standing;
use parking_lot::Mutex;
use tokio::sync::watch;

#[derive(Default)]
pub(crate) struct LocalReports {
    journal: Mutex<Journal>,
    changes: watch::Sender<()>,
    /// Ranges led here that may have changed in size since they were last measured.
    active: Mutex<BTreeSet<RangeId>>,
}

#[derive(Default)]
struct Journal {
    by_serial: BTreeMap<u64, Report>,
    serials: HashMap<RangeId, u64>,
    last_serial: u64,
}

impl Journal {
    fn remove(&mut self, range: RangeId) -> Option<Report> {
        self.by_serial.remove(&self.serials.remove(&range)?)
    }

    fn push(&mut self, report: Report) {
        self.last_serial += 1;
        self.serials.insert(report.descriptor.id, self.last_serial);
        self.by_serial.insert(self.last_serial, report);
    }
}

impl LocalReports {
    /// `file` runs under the journal's lock, so that it sees a replica's reports in order.
    pub(super) fn update(
        &self,
        standings: impl Iterator<Item = (RangeId, Option<Standing>)>,
        file: impl FnOnce(&[Report]),
    ) {
        let mut journal = self.journal.lock();
        let mut reports = Vec::new();
        for (range, standing) in standings {
            journal.remove(range);
            if let Some(Standing { descriptor, term, leading, .. }) = standing {
                self.note_active(leading.then_some(range));
                let report = Report { descriptor, term, leading, bytes: 0, is_busy: false };
                journal.push(report.clone());
                reports.push(report);
            }
        }
        file(&reports);
        self.changes.send_replace(());
    }

    pub(super) fn measure(&self, range: RangeId, bytes: u64, is_busy: bool, file: impl FnOnce(&[Report])) {
        let mut journal = self.journal.lock();
        let current = journal.serials.get(&range).and_then(|serial| journal.by_serial.get(serial));
        let Some(report) = current
            .filter(|old| old.bytes.abs_diff(bytes) > old.bytes / 100 || old.is_busy != is_busy)
            .cloned()
        else {
            return;
        };
        let report = Report { bytes, is_busy, ..report };
        journal.remove(range);
        journal.push(report.clone());
        file(&[report]);
        self.changes.send_replace(());
    }

    pub fn note_active(&self, ranges: impl IntoIterator<Item = RangeId>) {
        self.active.lock().extend(ranges);
    }

    pub fn take_active(&self) -> BTreeSet<RangeId> {
        std::mem::take(&mut self.active.lock())
    }

    /// Has the next report go out now, for news about the node itself.
    pub(super) fn announce(&self) {
        self.changes.send_replace(());
    }

    pub fn watch(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    /// Up to `limit` reports made since the one that `seen` names, which it moves on.
    pub fn since(&self, seen: &mut u64, limit: usize) -> Vec<Report> {
        let journal = self.journal.lock();
        let newer = journal.by_serial.range(*seen + 1..).take(limit);
        newer.inspect(|(serial, _)| *seen = **serial).map(|(_, report)| report.clone()).collect()
    }

    pub fn led_ranges(&self) -> Vec<Arc<Descriptor>> {
        let journal = self.journal.lock();
        journal
            .by_serial
            .values()
            .filter(|report| report.leading)
            .map(|report| report.descriptor.clone())
            .collect()
    }
}
