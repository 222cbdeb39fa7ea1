//! Whether load that takes all the CPU makes replicas doubt their leaders.

use anyhow::Result;

use super::{Failover, KEYS_EACH};
use crate::cluster::{Cluster, MachineTime};
use crate::command::Run;
use crate::dataset::Dataset;
use crate::scenario::findings::{Case, Target, Unit};
use crate::target::{Flotilla, Job};
use crate::workload::Workload;

const ELECTIONS: &str = "flotilla_elections_total";
const VALUE_BYTES: usize = 256;
/// With less, the runs do not show what they are meant to.
const SATURATED: Target = Target::AtLeast(0.9);

pub async fn measure(flags: &Failover, cluster: &Cluster, case: &mut Case) -> Result<()> {
    case.note(format!("{} clients put to all ranges, each as fast as it is answered.", flags.clients));
    let dataset = Dataset::new(flags.ranges * KEYS_EACH, VALUE_BYTES);
    let puts = Run::closed_loop(Workload::Put, dataset, flags.clients, flags.duration);
    let target = Flotilla(cluster.client().await?);
    cluster.until_settled(flags.settling.settle).await?;
    // Runs follow on from one reading to the next, so that no election falls between them.
    let mut elections = cluster.metrics().await?.sum(ELECTIONS)?;
    for _ in 0..flags.common.runs {
        let machine_before = MachineTime::now()?;
        let report = puts.run(target.clone()).await?;
        case.record("machine_busy", Unit::Fraction, MachineTime::now()?.busy_share_since(machine_before));
        case.record_requests("load", &report);

        cluster.until_quiet().await?;
        let earlier = std::mem::replace(&mut elections, cluster.metrics().await?.sum(ELECTIONS)?);
        case.record("elections", Unit::Count, elections - earlier);
    }
    case.judge_median("machine_busy", SATURATED);
    case.judge_never("elections");
    Ok(())
}
