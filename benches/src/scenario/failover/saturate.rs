//! Whether load that takes all the CPU makes replicas doubt their leaders.

use std::sync::Arc;

use anyhow::Result;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::{Failover, KEYS_EACH};
use crate::cluster::{Cluster, MachineTime};
use crate::dataset::Dataset;
use crate::scenario::findings::{Case, Target, Unit};
use crate::tally::Tally;
use crate::target::Flotilla;
use crate::{closed_loop, workload};

const ELECTIONS: &str = "flotilla_elections_total";
const VALUE_BYTES: usize = 256;
/// With less, the runs do not show what they are meant to.
const SATURATED: Target = Target::AtLeast(0.9);

pub async fn measure(flags: &Failover, cluster: &Cluster, case: &mut Case) -> Result<()> {
    case.note(format!("{} clients put to all ranges, each as fast as it is answered.", flags.clients));
    let dataset = Dataset { keys: flags.ranges * KEYS_EACH, value_size: VALUE_BYTES };
    let target = Flotilla(cluster.client().await?);
    cluster.until_settled(flags.settling.settle).await?;
    // Runs follow on from one reading to the next, so that no election falls between them.
    let mut elections = cluster.metrics().await?.sum(ELECTIONS)?;
    for _ in 0..flags.common.runs {
        let (tally, mut clients) = (Arc::new(Tally::new()), JoinSet::new());
        let (machine_before, end) = (MachineTime::now()?, Instant::now() + flags.duration);
        for _ in 0..flags.clients {
            let puts = workload::Kind::Put.for_one_client(dataset);
            clients.spawn(closed_loop::drive(target.clone(), puts, end, tally.clone()));
        }
        clients.join_all().await;
        case.record("machine_busy", Unit::Fraction, MachineTime::now()?.busy_share_since(machine_before));
        case.record_requests("load", &tally.report(flags.duration));

        cluster.until_quiet().await?;
        let earlier = std::mem::replace(&mut elections, cluster.metrics().await?.sum(ELECTIONS)?);
        case.record("elections", Unit::Count, elections - earlier);
    }
    case.judge_median("machine_busy", SATURATED);
    case.judge_never("elections");
    Ok(())
}
