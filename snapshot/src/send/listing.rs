//! What a node shows of the snapshots that it is sending.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use flotilla_proto::admin::SnapshotInfo;
use flotilla_proto::peer::Caller;
use parking_lot::Mutex;
use prometheus::HistogramVec;
use tonic::Code;

use super::SendError;
use crate::{Metrics, Order, Reason};

const FAILURES_KEPT: usize = 256;
const FAILURES_KEPT_FOR: Duration = Duration::from_secs(5);
/// A rate is measured over one to two of these.
const RATE_WINDOW: Duration = Duration::from_secs(1);

pub(super) enum Phase {
    Building,
    /// Waiting for a turn at the receiver.
    Queued,
    Sending,
    Resuming(String),
    Installing,
}

#[derive(Default)]
pub(super) struct Listing(Arc<Mutex<Rows>>);

#[derive(Default)]
struct Rows {
    added: u64,
    live: BTreeMap<u64, Row>,
    failed: VecDeque<(Instant, SnapshotInfo)>,
}

struct Row {
    info: SnapshotInfo,
    in_state_since: Instant,
    /// Bytes really sent, which a resumption does not make jump.
    wire_bytes: u64,
    /// When each of the last two windows began, and `wire_bytes` then.
    marks: [(Instant, u64); 2],
}

/// One transfer's row, which goes when this is dropped.
pub(super) struct Entry {
    rows: Arc<Mutex<Rows>>,
    key: u64,
    stage_seconds: HistogramVec,
}

impl Listing {
    pub fn add(&self, order: &Order, caller: Caller, metrics: &Metrics) -> Entry {
        let reason = match order.reason {
            Reason::QuorumAtRisk => "quorum-at-risk",
            Reason::CatchUp => "catch-up",
            Reason::Rebalance => "rebalance",
        };
        let info = SnapshotInfo {
            id: order.id.0,
            range: order.range().0,
            from_node: caller.from_node,
            to_node: caller.to_node,
            reason: reason.into(),
            state: "queued".into(),
            ..SnapshotInfo::default()
        };
        self.insert(info, metrics)
    }

    fn insert(&self, info: SnapshotInfo, metrics: &Metrics) -> Entry {
        let mut rows = self.0.lock();
        rows.added += 1;
        let key = rows.added;
        let now = Instant::now();
        rows.live.insert(key, Row { info, in_state_since: now, wire_bytes: 0, marks: [(now, 0); 2] });
        Entry { rows: self.0.clone(), key, stage_seconds: metrics.stage_seconds.clone() }
    }

    pub fn list(&self) -> Vec<SnapshotInfo> {
        let rows = self.0.lock();
        let with_rate = |row: &Row| {
            let (since, bytes_then) = row.marks[0];
            let rate = (row.wire_bytes - bytes_then) as f64 / since.elapsed().as_secs_f64().max(0.1);
            SnapshotInfo { bytes_per_second: rate as u64, ..row.info.clone() }
        };
        let failed = rows
            .failed
            .iter()
            .filter(|(at, _)| at.elapsed() < FAILURES_KEPT_FOR)
            .map(|(_, info)| info.clone());
        rows.live.values().map(with_rate).chain(failed).collect()
    }
}

impl Entry {
    fn with_row<T: Default>(&self, act: impl FnOnce(&mut Row) -> T) -> T {
        self.rows.lock().live.get_mut(&self.key).map(act).unwrap_or_default()
    }

    pub fn enter(&self, phase: Phase) {
        let is_all_sent = matches!(phase, Phase::Installing);
        let (state, error) = match phase {
            Phase::Building => ("building", String::new()),
            Phase::Queued => ("queued", String::new()),
            Phase::Sending => ("sending", String::new()),
            Phase::Resuming(error) => ("resuming", error),
            Phase::Installing => ("installing", String::new()),
        };
        self.with_row(|row| {
            if row.info.state != state {
                self.end_stage(row);
            }
            (row.info.state, row.info.error) = (state.into(), error);
            // The last chunk may have gone while the total was still an estimate.
            if is_all_sent {
                row.info.total_bytes = row.info.sent_bytes;
            }
            row.marks = [(Instant::now(), row.wire_bytes); 2];
        });
    }

    fn end_stage(&self, row: &mut Row) {
        let took = std::mem::replace(&mut row.in_state_since, Instant::now()).elapsed();
        self.stage_seconds.with_label_values(&[&row.info.state]).observe(took.as_secs_f64());
    }

    pub fn advance(&self, wire_bytes: u64, sent_bytes: u64, total_bytes: u64) {
        self.with_row(|row| {
            (row.info.sent_bytes, row.info.total_bytes) = (sent_bytes, total_bytes);
            row.wire_bytes += wire_bytes;
            if row.marks[1].0.elapsed() >= RATE_WINDOW {
                row.marks = [row.marks[1], (Instant::now(), row.wire_bytes)];
            }
        });
    }

    pub fn sent_bytes(&self) -> u64 {
        self.with_row(|row| row.info.sent_bytes)
    }

    pub fn fail(self, error: &SendError) {
        let receiver_is_full =
            matches!(error, SendError::Receiver(status) if status.code() == Code::ResourceExhausted);
        let info = self.with_row(|row| row.info.clone());
        let mut rows = self.rows.lock();
        if rows.failed.len() == FAILURES_KEPT {
            rows.failed.pop_front();
        }
        rows.failed.push_back((
            Instant::now(),
            SnapshotInfo { state: "failed".into(), error: error.to_string(), receiver_is_full, ..info },
        ));
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        if let Some(mut row) = self.rows.lock().live.remove(&self.key) {
            self.end_stage(&mut row);
        }
    }
}

#[cfg(test)]
mod tests {
    use prometheus::Registry;

    use super::*;

    #[test]
    fn the_total_is_no_estimate_once_all_is_sent() {
        let listing = Listing::default();
        let entry = listing.insert(SnapshotInfo::default(), &Metrics::register(&Registry::new()).unwrap());
        let progress = || listing.list().pop().map(|info| (info.sent_bytes, info.total_bytes));
        entry.enter(Phase::Sending);
        entry.advance(70, 70, 100);
        assert_eq!(progress(), Some((70, 100)));
        entry.enter(Phase::Installing);
        assert_eq!(progress(), Some((70, 70)));
    }
}
