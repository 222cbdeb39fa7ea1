//! The bytes that are sent twice when the receiver is killed halfway.

use anyhow::{Result, ensure};

use super::{Pair, Snapshot};
use crate::scenario::findings::{Case, Target, Unit};

/// The default of `snapshot.rate`.
const USUAL_RATE: u64 = 100 << 20;

pub async fn measure(flags: &Snapshot, pair: Pair, case: &mut Case) -> Result<Pair> {
    // A small range is slowed down, so that there is a halfway to catch.
    let rate = USUAL_RATE.min(flags.range_size / 2);
    case.note(format!(
        "The receiver gets SIGKILL halfway through a transfer at {}, and is started again at once.",
        Unit::BytesPerSecond.show(rate as f64)
    ));
    let mut unbroken = send_unbroken(&pair, case).await?;
    for _ in 0..flags.common.runs {
        pair.cluster.set("snapshot.rate", rate).await?;
        let sent_before = pair.sent_bytes().await?;
        let (broken, sent_at_kill) = tokio::try_join!(
            pair.copy(pair.range()),
            restart_receiver_at(&pair, sent_before + unbroken / 2.0)
        )?;
        let killed_at = (sent_at_kill - sent_before) / unbroken;
        case.record("broken.killed_at", Unit::Fraction, killed_at);
        ensure!(killed_at < 1.0, "the transfer was over before the kill; raise --range-size");
        case.record("broken.sent", Unit::Bytes, broken.sent_bytes);
        pair.cluster.until_healthy().await?;
        pair.remove_copy(pair.range()).await?;

        // A compaction may shrink the snapshot at any time, which must not hide repeated bytes.
        let earlier = std::mem::replace(&mut unbroken, send_unbroken(&pair, case).await?);
        case.record("broken.extra", Unit::Fraction, broken.sent_bytes / earlier.min(unbroken) - 1.0);
    }
    case.judge_median("broken.extra", Target::AtMost(0.1));
    Ok(pair)
}

async fn send_unbroken(pair: &Pair, case: &mut Case) -> Result<f64> {
    pair.cluster.set("snapshot.rate", 0).await?;
    let sent = pair.copy(pair.range()).await?.sent_bytes;
    case.record("unbroken.sent", Unit::Bytes, sent);
    pair.remove_copy(pair.range()).await?;
    Ok(sent)
}

/// Returns the sender's count of bytes as it was last seen before the kill.
async fn restart_receiver_at(pair: &Pair, sent_bytes: f64) -> Result<f64> {
    let is_halfway = async || {
        let sent = pair.sent_bytes().await?;
        ensure!(sent >= sent_bytes, "{} bytes are still to go", sent_bytes - sent);
        Ok(sent)
    };
    let sent = pair.cluster.until("half of the range is sent", is_halfway).await?;
    pair.receiver().kill().await?;
    pair.receiver().spawn()?;
    Ok(sent)
}
