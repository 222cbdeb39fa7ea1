//! Whether the memory that a transfer takes depends on the size of the range.

use anyhow::Result;

use super::{Pair, Snapshot};
use crate::cluster::Node;
use crate::scenario::findings::{Case, Target, Unit};

/// Two peaks are never quite equal, so this much counts as no growth.
const NO_GROWTH: Target = Target::AtMost(1.1);

pub async fn measure(flags: &Snapshot, case: &mut Case) -> Result<()> {
    case.note(
        "Peak resident memory (VmHWM) of processes that were started just before an unthrottled transfer.",
    );
    let pair = Pair::with_ranges(&flags.common.site, &[flags.small_range, flags.large_range], case).await?;
    let ends = [("sender", pair.sender()), ("receiver", pair.receiver())];
    for (size, range) in flags.common.alternate([("small", &pair.measured[0]), ("large", &pair.measured[1])])
    {
        pair.cluster.kill_all().await?;
        pair.cluster.nodes.iter().try_for_each(Node::spawn)?;
        pair.cluster.until_healthy().await?;
        pair.cluster.until_quiet().await?;
        for (end, node) in ends {
            case.record(format!("{size}.{end}_peak_before"), Unit::Bytes, node.usage()?.peak_resident_bytes);
        }
        let transfer = pair.copy(range).await?;
        pair.cluster.until_quiet().await?;
        for (end, node) in ends {
            case.record(format!("{size}.{end}_peak"), Unit::Bytes, node.usage()?.peak_resident_bytes);
        }
        case.record(format!("{size}.sent"), Unit::Bytes, transfer.sent_bytes);
        case.record(format!("{size}.time"), Unit::Seconds, transfer.time.as_secs_f64());
        pair.remove_copy(range).await?;
    }
    for (end, _) in ends {
        case.compare(&format!("large.{end}_peak"), &format!("small.{end}_peak"), Some(NO_GROWTH));
    }
    pair.close()
}
