//! How much of a snapshot is linked, and the CPU that this saves.

use anyhow::Result;

use super::{Pair, Snapshot};

use crate::scenario::findings::{Case, Target, Unit};

const BUILD_CPU: &str = "flotilla_snapshot_build_cpu_seconds_total";

pub async fn measure(flags: &Snapshot, pair: Pair, case: &mut Case) -> Result<Pair> {
    case.note("A compacted range with a tenth of its keys changed, sent with snapshot.link on and off.");
    let cluster = &pair.cluster;
    cluster.set("snapshot.rate", 0).await?;
    for (variant, link) in flags.common.alternate([("linked", true), ("all_patch", false)]) {
        cluster.set("snapshot.link", link).await?;
        let before = cluster.metrics().await?;
        let (sender_before, receiver_before) = (pair.sender().usage()?, pair.receiver().usage()?);
        let transfer = pair.copy(pair.range()).await?.of_churned_range()?;
        // Work that a transfer leaves behind is part of its cost.
        cluster.until_quiet().await?;
        let sender_cpu = pair.sender().usage()?.cpu_seconds - sender_before.cpu_seconds;
        let receiver_cpu = pair.receiver().usage()?.cpu_seconds - receiver_before.cpu_seconds;
        let after = cluster.metrics().await?;
        let (sent, linked) = (transfer.sent_bytes, transfer.sent_bytes - transfer.patch_bytes);

        case.record(format!("{variant}.sent"), Unit::Bytes, sent);
        case.record(format!("{variant}.linked_share"), Unit::Fraction, linked / sent);
        case.record(format!("{variant}.build_cpu"), Unit::Seconds, after.growth_since(&before, BUILD_CPU)?);
        case.record(format!("{variant}.sender_cpu"), Unit::Seconds, sender_cpu);
        case.record(format!("{variant}.receiver_cpu"), Unit::Seconds, receiver_cpu);
        case.record(format!("{variant}.time"), Unit::Seconds, transfer.time.as_secs_f64());
        pair.remove_copy(pair.range()).await?;
    }
    cluster.set("snapshot.link", true).await?;

    case.judge_median("linked.linked_share", Target::AtLeast(0.8));
    case.compare("linked.build_cpu", "all_patch.build_cpu", Some(Target::AtMost(0.25)));
    case.compare("linked.sender_cpu", "all_patch.sender_cpu", None);
    case.compare("linked.receiver_cpu", "all_patch.receiver_cpu", None);
    Ok(pair)
}
