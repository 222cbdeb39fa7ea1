//! What `/metrics` shows.

use std::sync::Arc;

use flotilla_engine::MemoryBudget;
use flotilla_raftstore::{Input, Stats};
use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, Opts, Registry, TextEncoder,
};

use crate::node::Node;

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

pub(crate) struct Metrics {
    pub registry: Registry,
    pub log_sync_seconds: Histogram,
    pub apply_seconds: Histogram,
    pub reads: RequestCounters,
    pub writes: RequestCounters,
    pub moves: IntCounterVec,
    pub disk_full: IntGauge,
    pub disk_damaged: IntGauge,
    pub ranges_checked: IntCounter,
    pub replicas_differing: IntCounter,
    log_disk_bytes: IntGauge,
    nodes_up: IntGauge,
    rendering: tokio::sync::Mutex<()>,
    store_gauges: Vec<(IntGauge, Reading)>,
    store_counters: Vec<(IntCounter, Reading)>,
}

pub(crate) struct RequestCounters {
    pub done: IntCounter,
    pub failed: IntCounter,
}

impl Metrics {
    pub fn new(memory: MemoryBudget) -> prometheus::Result<Self> {
        fn add<C: Collector + Clone + 'static>(
            registry: &Registry,
            metric: prometheus::Result<C>,
        ) -> prometheus::Result<C> {
            let metric = metric?;
            registry.register(Box::new(metric.clone())).map(|()| metric)
        }
        let registry = Registry::new();
        let seconds = |name: &str, help: &str| {
            let buckets = prometheus::exponential_buckets(50e-6, 2.0, 18)?;
            add(&registry, Histogram::with_opts(HistogramOpts::new(name, help).buckets(buckets)))
        };
        let gauge = |name: &str, help: &str| add(&registry, IntGauge::new(name, help));
        let counter = |name: &str, help: &str| add(&registry, IntCounter::new(name, help));
        let requests = Opts::new("flotilla_requests_total", "Key-value requests answered.");
        let requests = add(&registry, IntCounterVec::new(requests, &["kind", "outcome"]))?;
        let moves =
            Opts::new("flotilla_replica_moves_total", "Changes that placement has finished on this node.");
        let moves = add(&registry, IntCounterVec::new(moves, &["reason"]))?;
        moves.with_label_values(&["repair"]);
        gauge("flotilla_memory_budget_bytes", "The memory that the node sizes its caches and queues to.")?
            .set(memory.bytes() as i64);
        let request_counters = |kind| RequestCounters {
            done: requests.with_label_values(&[kind, "done"]),
            failed: requests.with_label_values(&[kind, "failed"]),
        };
        Ok(Self {
            rendering: Default::default(),
            log_sync_seconds: seconds(
                "flotilla_log_sync_seconds",
                "Time to write and sync one batch of the shared log.",
            )?,
            apply_seconds: seconds(
                "flotilla_apply_seconds",
                "Time to write one batch of committed entries to RocksDB.",
            )?,
            reads: request_counters("read"),
            writes: request_counters("write"),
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
            log_disk_bytes: gauge("flotilla_log_disk_bytes", "Size of the shared log's files.")?,
            nodes_up: gauge("flotilla_nodes_up", "Nodes that this one hears from, itself included.")?,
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

    pub async fn render(&self, node: Option<&Arc<Node>>) -> String {
        let _one_at_a_time = self.rendering.lock().await;
        if let Some(node) = node {
            if let Ok(Some(stats)) = tokio::time::timeout(STORE_PATIENCE, node.store.ask(Input::Stats)).await
            {
                self.show_store(&stats);
            }
            self.log_disk_bytes.set(node.engine.log.size_on_disk() as i64);
            self.nodes_up.set(
                1 + node.cluster.others().into_iter().filter(|other| node.cluster.is_up(*other)).count()
                    as i64,
            );
        }
        TextEncoder.encode_to_string(&self.registry.gather()).unwrap_or_else(|error| format!("# {error}\n"))
    }
}
