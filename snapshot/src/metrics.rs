use prometheus::{IntCounter, IntCounterVec, Opts, Registry};

pub(crate) struct SendMetrics {
    pub patch_bytes: IntCounter,
    pub failures: IntCounter,
}

impl SendMetrics {
    pub fn register(registry: &Registry) -> prometheus::Result<Self> {
        let help = "File bytes of snapshots put on the wire, repeats included.";
        let bytes = IntCounterVec::new(Opts::new("flotilla_snapshot_sent_bytes_total", help), &["kind"])?;
        let failures = IntCounter::new(
            "flotilla_snapshot_failures_total",
            "Snapshots that this node failed to deliver.",
        )?;
        registry.register(Box::new(bytes.clone()))?;
        registry.register(Box::new(failures.clone()))?;
        bytes.with_label_values(&["linked"]);
        Ok(Self { patch_bytes: bytes.with_label_values(&["patch"]), failures })
    }
}
