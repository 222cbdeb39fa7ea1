//! This node's view of the cluster. Every node has one, so any node can answer any client.

mod ailments;
mod liveness;
mod local;
mod versions;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use flotilla_placement::{Directory, RangeEntry, Report, Settings};
use flotilla_proto::peer::Ailments;
use flotilla_proto::storage::{ClusterRecord, NodeRecord};
use flotilla_proto::{Descriptor, Member, NodeId, RangeId};
use flotilla_raftstore::Standing;
use parking_lot::{RwLock, RwLockReadGuard};
use tokio::sync::watch;

pub(crate) use self::liveness::Condition;
use self::liveness::Contact;
pub(crate) use self::local::LocalReports;

/// A node whose reports stop for this long counts as down. One whose connection breaks does at once.
pub(crate) const SILENCE: Duration = Duration::from_secs(3);
/// How long a request is held for an election. TiKV's Rust client gives each call two seconds.
pub(crate) const ELECTION_HOLD: Duration = Duration::from_millis(1700);
/// Waiters look again this often, as a node can fall silent without any event.
const RECHECK: Duration = Duration::from_millis(50);

pub(crate) struct Cluster {
    pub id: u64,
    pub me: NodeId,
    pub local: LocalReports,
    record: watch::Sender<Arc<ClusterRecord>>,
    directory: RwLock<Directory>,
    contacts: RwLock<HashMap<NodeId, Contact>>,
    changes: watch::Sender<()>,
    draining: AtomicBool,
    own_ailments: RwLock<Ailments>,
    may_have_full_nodes: AtomicBool,
}

impl Cluster {
    pub fn new(me: NodeId, record: ClusterRecord) -> Self {
        Self {
            id: record.cluster,
            me,
            local: LocalReports::default(),
            record: watch::Sender::new(Arc::new(record)),
            directory: RwLock::default(),
            contacts: RwLock::default(),
            changes: watch::Sender::new(()),
            draining: AtomicBool::new(false),
            own_ailments: RwLock::default(),
            may_have_full_nodes: AtomicBool::new(false),
        }
    }

    pub fn record(&self) -> Arc<ClusterRecord> {
        self.record.borrow().clone()
    }

    /// Also fires when a node announces an address.
    pub fn watch_record(&self) -> watch::Receiver<Arc<ClusterRecord>> {
        self.record.subscribe()
    }

    /// Keeps a committed record if it is the newest seen.
    pub fn adopt(&self, record: ClusterRecord) {
        self.record.send_if_modified(|current| {
            let is_newer = record.cluster == self.id && record.revision > current.revision;
            if is_newer {
                *current = Arc::new(record);
            }
            is_newer
        });
        self.changes.send_replace(());
    }

    pub fn settings(&self) -> Settings {
        Settings::from_stored(&self.record.borrow().settings)
    }

    /// The newest that this node has heard of.
    pub fn safe_point(&self) -> u64 {
        self.record.borrow().safe_point
    }

    pub fn is_restoring(&self) -> bool {
        !self.record.borrow().restoring.is_empty()
    }

    pub fn node(&self, id: NodeId) -> Option<NodeRecord> {
        self.record.borrow().nodes.iter().find(|node| node.id == id.0).cloned()
    }

    pub fn is_lost(&self, id: NodeId) -> bool {
        self.record.borrow().nodes.iter().any(|node| node.id == id.0 && node.lost)
    }

    /// Not to be held across an `await`.
    pub fn directory(&self) -> RwLockReadGuard<'_, Directory> {
        self.directory.read()
    }

    /// For a long walk, since the store's task waits for the directory while that is held.
    pub fn copy_of_ranges(&self) -> Vec<RangeEntry> {
        self.directory().iter().cloned().collect()
    }

    pub fn learn(&self, descriptor: &Arc<Descriptor>) {
        self.directory.write().learn(descriptor);
        self.changes.send_replace(());
    }

    /// Takes in how this node's replicas now stand. `None` is for one that has stopped serving.
    pub fn report_standings(&self, standings: impl Iterator<Item = (RangeId, Option<Standing>)>) {
        self.local.update(standings, |reports| self.file(self.me, reports));
    }

    pub fn report_load(&self, range: RangeId, bytes: u64, is_busy: bool) {
        // Zero is for a range that has not been measured.
        self.local.measure(range, bytes.max(1), is_busy, |reports| self.file(self.me, reports));
    }

    pub fn file(&self, from: NodeId, reports: &[Report]) {
        let mut directory = self.directory.write();
        reports.iter().for_each(|report| directory.report(from, report));
        drop(directory);
        self.changes.send_replace(());
    }

    pub fn live_leader(&self, range: &RangeEntry) -> Option<Member> {
        range.leader().filter(|leader| self.is_up(leader.node))
    }

    pub fn has_majority_up(&self, range: &Descriptor) -> bool {
        range.voters().filter(|voter| self.is_up(voter.node)).count() > range.voters().count() / 2
    }

    pub fn is_available(&self, range: &RangeEntry) -> bool {
        self.live_leader(range).is_some() && self.has_majority_up(&range.descriptor)
    }

    /// Resolves when something in the view may have changed.
    pub async fn next_change(&self) {
        let _ = tokio::time::timeout(RECHECK, self.changes.subscribe().changed()).await;
    }

    pub async fn wait_for<T>(&self, patience: Duration, mut look: impl FnMut() -> Option<T>) -> Option<T> {
        let (deadline, mut changes) = (Instant::now() + patience, self.changes.subscribe());
        loop {
            let found = look();
            if found.is_some() || Instant::now() >= deadline {
                return found;
            }
            let _ = tokio::time::timeout(RECHECK, changes.changed()).await;
        }
    }

    /// Finds a range, waiting through a short election or a split so that it comes with a leader.
    pub async fn find_led(&self, find: impl Fn(&Directory) -> Option<&RangeEntry>) -> Option<RangeEntry> {
        let look = || find(&self.directory()).cloned();
        self.wait_for(ELECTION_HOLD, || look().filter(|range| self.live_leader(range).is_some()))
            .await
            .or_else(look)
    }
}
