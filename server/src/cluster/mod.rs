//! This node's view of the cluster. Every node has one, so any node can answer any client.

mod local;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use flotilla_placement::{Directory, RangeEntry, Report, Settings};
use flotilla_proto::storage::{ClusterRecord, NodeRecord};
use flotilla_proto::{Descriptor, Member, NodeId, RangeId};
use flotilla_raftstore::Standing;
use parking_lot::{RwLock, RwLockReadGuard};
use tokio::sync::watch;

pub(crate) use self::local::LocalReports;

/// A node whose reports stop for this long counts as down. One whose connection breaks does at once.
pub(crate) const SILENCE: Duration = Duration::from_secs(3);
/// How long a request is held for an election. TiKV's Rust client gives each call two seconds.
pub(crate) const ELECTION_HOLD: Duration = Duration::from_millis(1700);
/// Waiters look again this often, as a node can fall silent without any event.
const RECHECK: Duration = Duration::from_millis(50);
const MAX_CONTACTS: usize = 20_000;

pub(crate) struct Cluster {
    pub id: u64,
    pub me: NodeId,
    pub local: LocalReports,
    record: watch::Sender<Arc<ClusterRecord>>,
    directory: RwLock<Directory>,
    contacts: RwLock<HashMap<NodeId, Contact>>,
    changes: watch::Sender<()>,
}

#[derive(Default)]
struct Contact {
    heard_at: Option<Instant>,
    /// How many it had queued or was sending.
    snapshots: usize,
    /// Where the node last said it was. A node that has moved cannot always update the record
    /// first, because the system range may need its vote.
    address: Option<String>,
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

    pub fn node(&self, id: NodeId) -> Option<NodeRecord> {
        self.record.borrow().nodes.iter().find(|node| node.id == id.0).cloned()
    }

    /// The other nodes that this one knows of.
    pub fn others(&self) -> BTreeSet<NodeId> {
        let (record, contacts) = (self.record(), self.contacts.read());
        let listed = record.nodes.iter().map(|node| NodeId(node.id));
        listed.chain(contacts.keys().copied()).filter(|node| *node != self.me).collect()
    }

    pub fn address_of(&self, node: NodeId) -> Option<String> {
        let announced = self.contacts.read().get(&node).and_then(|contact| contact.address.clone());
        announced.or_else(|| Some(self.node(node)?.address))
    }

    pub fn note_address(&self, node: NodeId, address: String) {
        let mut contacts = self.contacts.write();
        if contacts.len() < MAX_CONTACTS || contacts.contains_key(&node) {
            contacts.entry(node).or_default().address = Some(address);
        }
        drop(contacts);
        self.record.send_modify(|_| {});
    }

    pub fn is_up(&self, node: NodeId) -> bool {
        let heard_at = || self.contacts.read().get(&node)?.heard_at;
        node == self.me || heard_at().is_some_and(|at| at.elapsed() < SILENCE)
    }

    pub fn snapshots_of(&self, node: NodeId) -> usize {
        self.contacts.read().get(&node).map_or(0, |contact| contact.snapshots)
    }

    pub fn hear(&self, node: NodeId, reports: &[Report], snapshots: usize) {
        let was_up = self.is_up(node);
        let mut contacts = self.contacts.write();
        let contact = contacts.entry(node).or_default();
        (contact.heard_at, contact.snapshots) = (Some(Instant::now()), snapshots);
        drop(contacts);
        if !was_up || !reports.is_empty() {
            self.file(node, reports);
        }
    }

    pub fn lose_contact(&self, node: NodeId) {
        self.contacts.write().entry(node).or_default().heard_at = None;
    }

    /// Not to be held across an `await`.
    pub fn directory(&self) -> RwLockReadGuard<'_, Directory> {
        self.directory.read()
    }

    pub fn learn(&self, descriptor: &Arc<Descriptor>) {
        self.directory.write().learn(descriptor);
        self.changes.send_replace(());
    }

    /// Takes in how this node's replicas now stand. `None` is for one that has stopped serving.
    pub fn report_standings(&self, standings: impl Iterator<Item = (RangeId, Option<Standing>)>) {
        self.local.update(standings, |reports| self.file(self.me, reports));
    }

    pub fn report_size(&self, range: RangeId, bytes: u64) {
        self.local.resize(range, bytes, |reports| self.file(self.me, reports));
    }

    fn file(&self, from: NodeId, reports: &[Report]) {
        let mut directory = self.directory.write();
        reports.iter().for_each(|report| directory.report(from, report));
        drop(directory);
        self.changes.send_replace(());
    }

    pub fn live_leader(&self, range: &RangeEntry) -> Option<Member> {
        range.leader().filter(|leader| self.is_up(leader.node))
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
