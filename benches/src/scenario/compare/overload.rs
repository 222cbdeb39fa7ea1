//! Whether throughput holds when twice as much is offered as the cluster can take.

use anyhow::Result;

use super::CLIENTS;
use super::stores::Stores;
use super::stores::Subject::Flotilla;
use crate::command::Run;
use crate::scenario::findings::{Case, Target, Unit};
use crate::workload::Workload;

const MANY_CLIENTS: u32 = 4096;

pub async fn measure(stores: &mut Stores<'_>, case: &mut Case) -> Result<()> {
    case.note(format!(
        "A run's peak is the better of {CLIENTS} and {MANY_CLIENTS} clients putting in a closed loop. Twice \
         that is then offered in an open loop, which fills the nodes' queues. The generator drops what \
         falls due beyond its bound on requests in flight, and that counts as failed."
    ));
    stores.keep_only(&[Flotilla])?;
    stores.start(&[Flotilla], case).await?;
    let flags = stores.flags;
    for _ in 0..flags.common.runs {
        let mut peak = 0f64;
        for clients in [CLIENTS, MANY_CLIENTS] {
            let (run, name) = (flags.closed_loop(Workload::Put, clients), format!("clients_{clients}"));
            peak = peak.max(stores.measure(Flotilla, run, &name, case).await?.totals.ops_per_sec);
        }
        let offered = (2.0 * peak).ceil();
        case.record("peak", Unit::PerSecond, peak);
        case.record("offered", Unit::PerSecond, offered);
        let run = Run { rate: Some(offered as u32), ..flags.closed_loop(Workload::Put, CLIENTS) };
        let report = stores.measure(Flotilla, run, "overloaded", case).await?;
        case.record("overloaded.not_started", Unit::Count, report.not_started as f64);
        case.record(
            "overloaded.started_and_failed",
            Unit::Count,
            (report.totals.errors - report.not_started) as f64,
        );
    }
    case.compare("overloaded.rate", "peak", Some(Target::AtLeast(0.9)));
    case.judge_never("overloaded.started_and_failed");
    Ok(())
}
