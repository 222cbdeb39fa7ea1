//! A node that has its place in a cluster: its parts, and the background tasks that connect them.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use flotilla_engine::Engine;
use flotilla_placement::{NodeView, Settings};
use flotilla_proto::peer::system_request::Change;
use flotilla_proto::storage::{NodeIdentity, NodeRecord};
use flotilla_proto::{NodeId, RangeId};
use flotilla_raftstore::{Config, Input, LogLimits};
use flotilla_snapshot::{Folders, Receiver, Sender};
use tonic::Status;

use crate::backup::Floors;
use crate::cluster::Cluster;
use crate::disks::{self, Ages, Checksums};
use crate::driver::{self, Fatal, Pulse, StoreHandle, Surroundings};
use crate::host::Host;
use crate::journal::{self, Journal};
use crate::kv::{Failure, Guards};
use crate::metrics::Metrics;
use crate::peers::{self, Peers, Transfers};
use crate::placement::{self, LoadMeter, Moves};
use crate::system;
use crate::timestamps::Timestamps;
use crate::txn::{self, Transactions};

const RECLAIM_INTERVAL: Duration = Duration::from_secs(5);
/// Followers apply late on purpose. One that is further behind than this is compacted as it is.
const APPLY_PATIENCE: Duration = Duration::from_secs(3);
const UPKEEP_INTERVAL: Duration = Duration::from_secs(1);

/// A disk is nearly full with less than a twentieth free, unless that is still this much.
const AMPLE_BYTES: u64 = 8 << 30;

pub(crate) struct Node {
    pub id: NodeId,
    pub engine: Arc<Engine>,
    pub store: StoreHandle,
    pub cluster: Arc<Cluster>,
    pub peers: Arc<Peers>,
    pub snapshot_sender: Arc<Sender>,
    pub snapshot_receiver: Arc<Receiver<StoreHandle>>,
    pub guards: Guards,
    pub load: LoadMeter,
    pub moves: Moves,
    pub timestamps: Timestamps,
    pub transactions: Transactions,
    pub pulse: Arc<Pulse>,
    pub checksums: Arc<Checksums>,
    pub metrics: Arc<Metrics>,
    pub journal: Arc<Journal>,
    /// Held by the system range's leader from reading a record until its replacement is answered.
    pub system_lock: Arc<tokio::sync::Mutex<()>>,
    /// Raising the safe point takes a search of the whole cluster for locks, and those take turns.
    pub safe_point_turn: Arc<tokio::sync::Mutex<()>>,
    pub backup_floors: Floors,
    /// Compactions that operators ask for take turns.
    compactions: Arc<tokio::sync::Mutex<()>>,
}

impl Node {
    pub fn start(host: &Host, identity: &NodeIdentity) -> Result<Arc<Self>> {
        let (id, engine, memory) = (NodeId(identity.node), host.engine.clone(), host.engine.memory);
        let record = engine
            .remembered_cluster()?
            .context("the folder has a node id but no list of the cluster's nodes")?;
        let cluster = Arc::new(Cluster::new(id, record));
        let settings = cluster.settings();

        let folders =
            Folders::new(engine.clone(), flotilla_snapshot::Metrics::register(&host.metrics.registry)?);
        let recovered = flotilla_raftstore::recover(&*engine, &folders, id)?;
        folders.sweep()?;

        let peers = Arc::new(Peers::new(
            cluster.clone(),
            Ages::new(engine.log.grow_older()?),
            memory.outbox(),
            host.tls.clone(),
        ));
        let config = Config {
            log_limits: log_limits(&settings),
            entry_cache_bytes: memory.entry_cache(),
            backlog_bytes: memory.backlog(),
            seed: fastrand::u64(..),
            ..Config::default()
        };
        let store = driver::Idle::new(recovered, config, memory.inbox());
        let snapshot_sender = Arc::new(Sender::new(folders.clone(), store.handle.clone()));
        let pulse = Arc::new(Pulse::default());
        let checksums = Arc::new(Checksums::new(engine.clone()));
        let journal = Arc::new(Journal::new(id));
        let surroundings = Surroundings {
            journal: journal.clone(),
            checksums: checksums.clone(),
            pulse: pulse.clone(),
            engine: engine.clone(),
            folders: folders.clone(),
            cluster: cluster.clone(),
            peers: peers.clone(),
            transfers: Transfers::new(snapshot_sender.clone(), peers.clone()),
            metrics: host.metrics.clone(),
            fatal: host.fatal.clone(),
        };
        let store = store.start(surroundings)?;
        let (timestamps, start_timestamps) = Timestamps::new();
        let node = Arc::new(Self {
            id,
            engine,
            snapshot_receiver: Arc::new(Receiver::new(folders, store.clone())),
            store,
            cluster,
            peers,
            snapshot_sender,
            guards: Guards::new(memory.requests()),
            load: LoadMeter::default(),
            moves: Moves::default(),
            timestamps,
            transactions: Transactions::new(&host.metrics.registry)?,
            pulse,
            checksums,
            metrics: host.metrics.clone(),
            journal,
            system_lock: Arc::default(),
            safe_point_turn: Arc::default(),
            backup_floors: Floors::default(),
            compactions: Arc::default(),
        });
        disks::watch(node.clone(), host.fatal.clone())?;
        node.apply_settings();
        start_timestamps(&node);
        txn::start_chores(&node);
        let me = NodeRecord { id: id.0, ..host.me.clone() };
        tokio::spawn(peers::watch_all(node.clone(), me.address.clone(), host.fatal.clone()));
        tokio::spawn(node.clone().follow_cluster_record(host.fatal.clone()));
        tokio::spawn(node.clone().keep_registered(me));
        tokio::spawn(node.clone().keep_house());
        tokio::spawn(node.clone().keep_reclaiming());
        tokio::spawn(node.clone().keep_shedding());
        tokio::spawn(disks::keep_checking(node.clone()));
        tokio::spawn(journal::keep_journal(node.clone()));
        tokio::spawn(placement::tend_ranges(node.clone()));
        tokio::spawn(placement::keep_placing(node.clone()));
        Ok(node)
    }

    pub fn is_nearly_full(&self) -> bool {
        self.engine.folder.reserve.space().is_ok_and(|disk| disk.free < (disk.size / 20).min(AMPLE_BYTES))
    }

    pub fn node_views(&self) -> Vec<NodeView> {
        let view = |node: &NodeRecord| {
            let id = NodeId(node.id);
            let is_full = if id == self.id {
                self.is_nearly_full()
            } else {
                self.cluster.of_other(id, |other| other.is_nearly_full)
            };
            NodeView { id, zone: node.zone.clone(), state: self.cluster.node_state(node), has_room: !is_full }
        };
        self.cluster.record().nodes.iter().map(view).collect()
    }

    /// As the data shows it, or zero if there is none.
    pub async fn applied_index(&self, range: RangeId) -> Result<u64, Failure> {
        let engine = self.engine.clone();
        let state = self.guards.on_disk_thread(move || engine.data.view().range_state(range)).await??;
        Ok(state.map_or(0, |state| state.applied_index))
    }

    pub async fn compact(&self, range: RangeId, after_index: u64) -> Result<(), Status> {
        let deadline = tokio::time::Instant::now() + APPLY_PATIENCE;
        while self.applied_index(range).await? < after_index && tokio::time::Instant::now() < deadline {
            tokio::time::sleep(Config::TICK / 4).await;
        }
        let turn = self.compactions.clone().lock_owned().await;
        let (engine, range) = (self.engine.clone(), self.standing(range)?.descriptor);
        let compact = move || {
            let _turn = turn;
            engine.data.compact(&range.span);
        };
        Ok(tokio::task::spawn_blocking(compact).await.map_err(|_| Failure::Stopping)?)
    }

    fn apply_settings(&self) {
        let settings = self.cluster.settings();
        self.store.submit(Input::Settings {
            log_limits: log_limits(&settings),
            voters: settings.replicas as usize,
        });
        self.snapshot_sender.configure(settings.snapshot_rate, settings.snapshot_link);
        self.snapshot_receiver.set_rate(settings.snapshot_rate);
    }

    /// Stores each new cluster record, and puts its settings into force.
    async fn follow_cluster_record(self: Arc<Self>, fatal: Fatal) {
        let mut records = self.cluster.watch_record();
        let mut stored_revision = 0;
        loop {
            let record = records.borrow_and_update().clone();
            self.apply_settings();
            if std::mem::replace(&mut stored_revision, record.revision) != record.revision
                && let Err(fault) = tokio::task::block_in_place(|| self.engine.remember_cluster(&record))
            {
                return fatal.report(fault.into());
            }
            if records.changed().await.is_err() {
                return;
            }
        }
    }

    /// Corrects the node's entry after a change of address or zone. On the system range's leader it
    /// also rereads the record, which an earlier leader may have changed and not lived to announce.
    async fn keep_registered(self: Arc<Self>, me: NodeRecord) {
        loop {
            let is_listed = self.cluster.node(self.id).is_some_and(|listed| {
                NodeRecord { membership: me.membership, moved: me.moved, ..listed } == me
            });
            let change = (!is_listed).then(|| Change::Register(me.clone()));
            if (change.is_some() || system::is_led_by(&self))
                && let Err(status) = system::call(&self, change).await
            {
                tracing::debug!("cannot reach the system range: {}", status.message());
            }
            tokio::time::sleep(UPKEEP_INTERVAL).await;
        }
    }

    /// Rests for as long as it has worked, so that deletes cannot keep a core compacting.
    async fn keep_reclaiming(self: Arc<Self>) {
        let mut worked = Duration::ZERO;
        loop {
            tokio::time::sleep(RECLAIM_INTERVAL + worked).await;
            let (engine, started) = (self.engine.clone(), tokio::time::Instant::now());
            if let Ok(Err(error)) = tokio::task::spawn_blocking(move || engine.data.reclaim()).await {
                tracing::warn!("cannot free the space of deleted data: {error}");
            }
            worked = started.elapsed();
        }
    }

    async fn keep_house(self: Arc<Self>) {
        loop {
            tokio::task::block_in_place(|| {
                self.snapshot_sender.tidy();
                self.snapshot_receiver.tidy();
            });
            tokio::time::sleep(UPKEEP_INTERVAL).await;
        }
    }
}

fn log_limits(settings: &Settings) -> LogLimits {
    LogLimits { max_entries: settings.log_max_entries, max_bytes: settings.log_max_size }
}
