use prometheus::core::Collector;
use prometheus::{Counter, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts, Registry};

#[derive(Clone)]
pub struct Metrics {
    pub(crate) linked_bytes: IntCounter,
    pub(crate) patch_bytes: IntCounter,
    pub(crate) received_bytes: IntCounter,
    pub(crate) stage_seconds: HistogramVec,
    pub(crate) failures: IntCounter,
    pub(crate) resumptions: IntCounter,
    pub(crate) checkpoints: IntCounter,
    pub(crate) build_cpu_seconds: Counter,
    pub(crate) rewrites: IntCounter,
}

impl Metrics {
    pub fn register(registry: &Registry) -> prometheus::Result<Self> {
        fn add<C: Collector + Clone + 'static>(registry: &Registry, metric: C) -> prometheus::Result<C> {
            registry.register(Box::new(metric.clone())).map(|()| metric)
        }
        let counter = |name: &str, help: &str| add(registry, IntCounter::new(name, help)?);
        let sent =
            Opts::new("flotilla_snapshot_sent_bytes_total", "File bytes put on the wire, repeats included.");
        let sent = add(registry, IntCounterVec::new(sent, &["kind"])?)?;
        let build_cpu = Counter::new(
            "flotilla_snapshot_build_cpu_seconds_total",
            "CPU time spent on checkpoints and patches.",
        )?;
        let stages = HistogramOpts::new(
            "flotilla_snapshot_stage_seconds",
            "Time that a snapshot sent from here spent in a stage.",
        );
        let stages = stages.buckets(prometheus::exponential_buckets(1e-3, 4.0, 11)?);
        let stage_seconds = add(registry, HistogramVec::new(stages, &["stage"])?)?;
        for stage in ["queued", "building", "sending", "resuming", "installing"] {
            stage_seconds.with_label_values(&[stage]);
        }
        Ok(Self {
            stage_seconds,
            received_bytes: counter(
                "flotilla_snapshot_received_bytes_total",
                "File bytes taken off the wire.",
            )?,
            linked_bytes: sent.with_label_values(&["linked"]),
            patch_bytes: sent.with_label_values(&["patch"]),
            failures: counter(
                "flotilla_snapshot_failures_total",
                "Snapshots that this node failed to deliver.",
            )?,
            resumptions: counter(
                "flotilla_snapshot_resumptions_total",
                "Transfers that went on from bytes already staged.",
            )?,
            checkpoints: counter("flotilla_snapshot_checkpoints_total", "Checkpoints taken for snapshots.")?,
            build_cpu_seconds: add(registry, build_cpu)?,
            rewrites: counter(
                "flotilla_snapshot_rewrites_total",
                "Installs that had to rewrite their linked files.",
            )?,
        })
    }
}
