//! The figures of one run: what it achieved, and what that cost between its warm-up and its end.

use anyhow::Result;
use tokio::time::{Instant, sleep_until};

use crate::cluster::{Cluster, EtcdCluster, Usage};
use crate::command::Run;
use crate::report::{Report, Totals};
use crate::scenario::findings::{Case, Unit};
use crate::workload::Workload;

const LOG_SYNCS: &str = "flotilla_log_sync_seconds_count";

/// Running totals, over all of a store's nodes.
pub struct Spent {
    store_cpu: f64,
    /// `None` if the store is in the generator's process, and has been charged for it.
    generator_cpu: Option<f64>,
    log_syncs: Option<f64>,
}

fn own_cpu() -> Result<f64> {
    Ok(Usage::of_this_process()?.cpu_seconds)
}

pub async fn of_flotilla(cluster: &Cluster) -> Result<Spent> {
    let (store_cpu, generator_cpu) = (cluster.cpu_seconds()?, Some(own_cpu()?));
    Ok(Spent { store_cpu, generator_cpu, log_syncs: Some(cluster.metrics().await?.sum(LOG_SYNCS)?) })
}

pub fn of_etcd(cluster: &EtcdCluster) -> Result<Spent> {
    Ok(Spent { store_cpu: cluster.cpu_seconds()?, generator_cpu: Some(own_cpu()?), log_syncs: None })
}

pub fn of_floor() -> Result<Spent> {
    Ok(Spent { store_cpu: own_cpu()?, generator_cpu: None, log_syncs: None })
}

/// `work` must keep to the times in `run`.
pub async fn measure(
    work: impl Future<Output = Result<Report>>,
    run: Run,
    spent: impl AsyncFn() -> Result<Spent>,
    name: &str,
    case: &mut Case,
) -> Result<Report> {
    let start = Instant::now() + run.warm_up;
    let spent_at = async |instant| {
        sleep_until(instant).await;
        spent().await
    };
    let (report, before, after) = tokio::try_join!(work, spent_at(start), spent_at(start + run.duration))?;
    report.verdict()?;

    let Totals { ops, ops_per_sec, errors, latency_ms } = &report.totals;
    let per_op = |total: fn(&Spent) -> Option<f64>| Some((total(&after)? - total(&before)?) / *ops as f64);
    let has_requests = after.generator_cpu.is_some();
    let figures = [
        ("rate", Unit::PerSecond, Some(*ops_per_sec)),
        ("p50", Unit::Seconds, has_requests.then_some(latency_ms.p50 / 1000.0)),
        ("p99", Unit::Seconds, has_requests.then_some(latency_ms.p99 / 1000.0)),
        ("failed", Unit::Count, has_requests.then_some(*errors as f64)),
        ("store_cpu_per_op", Unit::Seconds, per_op(|spent| Some(spent.store_cpu))),
        ("generator_cpu_per_op", Unit::Seconds, per_op(|spent| spent.generator_cpu)),
        (
            "log_syncs_per_put",
            Unit::PerOperation,
            per_op(|spent| spent.log_syncs).filter(|_| run.workload == Workload::Put),
        ),
    ];
    for (figure, unit, value) in figures {
        if let Some(value) = value {
            case.record(format!("{name}.{figure}"), unit, value);
        }
    }
    if let Some(error) = &report.first_error {
        case.note(format!("The first failure of a run of {name}: {error}"));
    }
    Ok(report)
}
