//! What `/metrics` shows.

mod requests;
mod slow;
mod stages;

use flotilla_engine::MemoryBudget;
use flotilla_proto::admin::ClusterStatus;
use flotilla_raftstore::{Input, Stats};
use prometheus::core::Collector;
use prometheus::{IntCounter, IntCounterVec, IntGauge, Opts, Registry, TextEncoder};

use self::requests::Requests;
pub(crate) use self::requests::{Arrival, REQUEST_BUCKETS, request_bound};
pub(crate) use self::slow::Answered;
use self::stages::Stages;
use crate::host::Host;
use crate::node::Node;
use crate::{admin, http};

/// After this, a scrape shows the store as it last was.
const STORE_PATIENCE: std::time::Duration = std::time::Duration::from_secs(1);

type Reading = fn(&Stats) -> u64;

const STORE_GAUGES: [(&str, &str, Reading); 6] = [
    ("flotilla_replicas_awake", "Replicas that are not asleep.", |stats| stats.awake),
    ("flotilla_replicas", "Replicas with data on this node.", |stats| stats.replicas),
    ("flotilla_leaders", "Ranges that this node leads.", |stats| stats.leaders),
    ("flotilla_log_entries", "Entries kept in the logs of all replicas.", |stats| stats.log_entries),
    ("flotilla_log_cache_bytes", "Log entries held in memory.", |stats| stats.cached_bytes),
    ("flotilla_write_backlog_bytes", "Entries waiting to be logged or applied.", |stats| stats.backlog_bytes),
];

const STORE_COUNTERS: [(&str, &str, Reading); 4] = [
    ("flotilla_elections_total", "Elections that replicas stood in for want of a leader.", |stats| {
        stats.elections
    }),
    ("flotilla_log_entries_compacted_total", "Entries dropped by log compaction.", |stats| {
        stats.entries_compacted
    }),
    ("flotilla_snapshots_installed_total", "Snapshots installed on this node.", |stats| {
        stats.snapshots_installed
    }),
    ("flotilla_replicas_deleted_total", "Removed replicas whose data has been deleted.", |stats| {
        stats.replicas_deleted
    }),
];

type Look = fn(&Node, &ClusterStatus) -> u64;

const NODE_GAUGES: [(&str, &str, Look); 9] = [
    ("flotilla_nodes_up", "Nodes that this one hears from, itself included.", |node, _| {
        1 + node.cluster.others().into_iter().filter(|other| node.cluster.is_up(*other)).count() as u64
    }),
    ("flotilla_nodes_down", "Nodes of the cluster that are down or dead.", |_, status| {
        status.nodes.iter().filter(|node| matches!(&*node.state, "down" | "dead")).count() as u64
    }),
    ("flotilla_ranges", "Ranges in the cluster.", |_, status| status.ranges),
    ("flotilla_ranges_unavailable", "Ranges without a leader or a majority.", |_, status| status.unavailable),
    ("flotilla_ranges_under_replicated", "Ranges with too few voters up.", |_, status| {
        status.under_replicated
    }),
    ("flotilla_snapshots_outgoing", "Snapshots that this node has queued or is sending.", |node, _| {
        node.snapshot_sender.load() as u64
    }),
    ("flotilla_log_disk_bytes", "Size of the shared log's files.", |node, _| node.engine.log.size_on_disk()),
    ("flotilla_disk_free_bytes", "Free space on the node's disk.", |node, _| {
        node.engine.folder.reserve.space().map_or(0, |disk| disk.free)
    }),
    ("flotilla_disk_size_bytes", "Size of the node's disk.", |node, _| {
        node.engine.folder.reserve.space().map_or(0, |disk| disk.size)
    }),
];

fn add<C: Collector + Clone + 'static>(
    registry: &Registry,
    metric: prometheus::Result<C>,
) -> prometheus::Result<C> {
    let metric = metric?;
    registry.register(Box::new(metric.clone())).map(|()| metric)
}

pub(crate) struct Metrics {
    pub registry: Registry,
    pub stages: Stages,
    pub reads: Requests,
    pub writes: Requests,
    pub moves: IntCounterVec,
    pub disk_full: IntGauge,
    pub disk_damaged: IntGauge,
    pub ranges_checked: IntCounter,
    pub replicas_differing: IntCounter,
    ready: IntGauge,
    rendering: tokio::sync::Mutex<()>,
    node_gauges: Vec<(IntGauge, Look)>,
    store_gauges: Vec<(IntGauge, Reading)>,
    store_counters: Vec<(IntCounter, Reading)>,
}

impl Metrics {
    pub fn new(memory: MemoryBudget) -> prometheus::Result<Self> {
        let registry = Registry::new();
        let gauge = |name: &str, help: &str| add(&registry, IntGauge::new(name, help));
        let counter = |name: &str, help: &str| add(&registry, IntCounter::new(name, help));
        let [reads, writes] = Requests::of_both_kinds(&registry)?;
        let moves =
            Opts::new("flotilla_replica_moves_total", "Changes that placement has finished on this node.");
        let moves = add(&registry, IntCounterVec::new(moves, &["reason"]))?;
        moves.with_label_values(&["repair"]);
        gauge("flotilla_memory_budget_bytes", "The memory that the node sizes its caches and queues to.")?
            .set(memory.bytes() as i64);
        Ok(Self {
            rendering: Default::default(),
            stages: Stages::new(&registry)?,
            reads,
            writes,
            moves,
            disk_full: gauge("flotilla_disk_full", "1 while the node lives on its reserve of disk space.")?,
            disk_damaged: gauge(
                "flotilla_disk_damaged",
                "1 once the node has found damage in its data files.",
            )?,
            ranges_checked: counter(
                "flotilla_ranges_checked_total",
                "Comparisons of replicas in the background.",
            )?,
            replicas_differing: counter(
                "flotilla_replicas_differing_total",
                "Replicas that they have found to differ.",
            )?,
            ready: gauge("flotilla_ready", "1 while /health/ready says so.")?,
            node_gauges: NODE_GAUGES
                .iter()
                .map(|(name, help, look)| Ok((gauge(name, help)?, *look)))
                .collect::<prometheus::Result<_>>()?,
            store_gauges: STORE_GAUGES
                .iter()
                .map(|(name, help, read)| Ok((gauge(name, help)?, *read)))
                .collect::<prometheus::Result<_>>()?,
            store_counters: STORE_COUNTERS
                .iter()
                .map(|(name, help, read)| Ok((counter(name, help)?, *read)))
                .collect::<prometheus::Result<_>>()?,
            registry,
        })
    }

    fn show_store(&self, stats: &Stats) {
        self.store_gauges.iter().for_each(|(gauge, read)| gauge.set(read(stats) as i64));
        self.store_counters.iter().for_each(|(counter, read)| counter.inc_by(read(stats) - counter.get()));
    }

    pub async fn render(&self, host: &Host) -> String {
        let _one_at_a_time = self.rendering.lock().await;
        self.ready.set(http::why_not_ready(host).is_none().into());
        if let Ok(node) = host.node() {
            if let Ok(Some(stats)) = tokio::time::timeout(STORE_PATIENCE, node.store.ask(Input::Stats)).await
            {
                self.show_store(&stats);
            }
            tokio::task::block_in_place(|| {
                let status = admin::status(node);
                self.node_gauges.iter().for_each(|(gauge, look)| gauge.set(look(node, &status) as i64));
            });
        }
        TextEncoder.encode_to_string(&self.registry.gather()).unwrap_or_else(|error| format!("# {error}\n"))
    }
}
