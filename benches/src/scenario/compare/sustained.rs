//! Whether throughput and memory stay level through a long run of puts, with compactions in full swing.

use anyhow::Result;

use super::stores::Stores;
use super::stores::Subject::ManyKeys;
use super::{CLIENTS, VALUE_BYTES};
use crate::command::Run;
use crate::dataset::Dataset;
use crate::scenario::findings::{Case, Target, Unit, median};
use crate::workload::Workload;

const BUDGET: &str = "flotilla_memory_budget_bytes";

pub async fn measure(stores: &mut Stores<'_>, case: &mut Case) -> Result<()> {
    let (keys, duration) = (stores.flags.sustained_keys, stores.flags.sustained_duration);
    case.note(format!(
        "{CLIENTS} clients put to {keys} keys, in one run of {} s. A node's peak memory includes the load.",
        duration.as_secs()
    ));
    stores.keep_only(&[])?;
    stores.start(&[ManyKeys], case).await?;
    let dataset = Dataset::new(keys, VALUE_BYTES);
    let run = Run { dataset, duration, ..stores.flags.closed_loop(Workload::Put, CLIENTS) };
    let report = stores.measure(ManyKeys, run, "flotilla", case).await?;

    let whole_seconds = report.timeline.iter().take(duration.as_secs() as usize);
    case.timeline = whole_seconds.map(|second| second.ops_per_sec).collect();
    case.record(
        "lowest_second",
        Unit::PerSecond,
        case.timeline.iter().copied().fold(f64::INFINITY, f64::min),
    );
    case.record("median_second", Unit::PerSecond, median(&case.timeline));
    case.compare("lowest_second", "median_second", Some(Target::AtLeast(0.5)));
    case.judge_never("flotilla.failed");

    stores.note_leaders(ManyKeys, "the cluster", case).await?;
    for node in &stores.cluster(ManyKeys)?.nodes {
        let [peak, budget] =
            ["peak_memory", "memory_budget"].map(|figure| format!("node_{}.{figure}", node.id));
        case.record(&peak, Unit::Bytes, node.usage()?.peak_resident_bytes);
        case.record(&budget, Unit::Bytes, node.metrics().await?.sum(BUDGET)?);
        case.compare(&peak, &budget, Some(Target::AtMost(1.0)));
    }
    Ok(())
}
