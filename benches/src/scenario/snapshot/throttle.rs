//! Whether a transfer keeps to its rate, and what it does to writes on other ranges.

use std::time::Duration;

use anyhow::Result;

use super::{Pair, Snapshot};
use crate::scenario::findings::{Case, Target, Unit};
use crate::scenario::{fill, steady_load};

#[derive(Clone, Copy)]
enum Period {
    Transfer,
    NoTransfer,
}

pub async fn measure(flags: &Snapshot, pair: Pair, case: &mut Case) -> Result<Pair> {
    let setting = flags.rate as f64;
    case.note(format!(
        "snapshot.rate is {}, and the rate is taken over the whole of add-replica. {} puts a second go to \
         ranges with a voter on both nodes.",
        Unit::BytesPerSecond.show(setting),
        flags.write_rate
    ));
    pair.cluster.set("snapshot.rate", flags.rate).await?;
    let (client, neighbours) = (&pair.cluster.client().await?, &pair.neighbours);
    let write = || async move {
        let keys = neighbours[fastrand::usize(..neighbours.len())].keys.clone();
        Ok(client.put(fill::key(fastrand::u64(keys)), fill::small_value()).await?)
    };
    // Routes and connections are set up before anything is timed.
    for neighbour in neighbours {
        client.put(fill::key(neighbour.keys.start), fill::small_value()).await?;
    }

    let mut last_time = Duration::ZERO;
    for period in flags.common.alternate([Period::Transfer, Period::NoTransfer]) {
        match period {
            Period::Transfer => {
                let (transfer, writes) =
                    steady_load::during(flags.write_rate, write, pair.copy(pair.range())).await?;
                last_time = transfer.time;
                case.record("transfer.time", Unit::Seconds, last_time.as_secs_f64());
                case.record(
                    "transfer.rate",
                    Unit::BytesPerSecond,
                    transfer.sent_bytes / last_time.as_secs_f64(),
                );
                case.record_requests("transfer", &writes);
                pair.remove_copy(pair.range()).await?;
            }
            Period::NoTransfer => {
                let ((), writes) =
                    steady_load::during(flags.write_rate, write, steady_load::pass(last_time)).await?;
                case.record_requests("no_transfer", &writes);
            }
        }
    }

    let deviation = (case.median("transfer.rate") / setting - 1.0).abs();
    case.conclude("transfer.rate, off the setting by", Unit::Fraction, deviation, Some(Target::AtMost(0.1)));
    case.compare("transfer.p99", "no_transfer.p99", Some(Target::AtMost(1.5)));
    case.judge_never("transfer.failed");
    case.judge_never("no_transfer.failed");
    Ok(pair)
}
