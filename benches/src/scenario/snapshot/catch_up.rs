//! How long a follower that is far behind takes to catch up, by snapshot and by log replay.

use std::time::Instant;

use anyhow::{Result, ensure};

use super::Snapshot;
use crate::cluster::metrics::{INSTALLED, SENT_BYTES};
use crate::cluster::{Cluster, Node};
use crate::dataset::KEY_BYTES;
use crate::scenario::fill;
use crate::scenario::findings::{Case, Target, Unit};

const NODES: u32 = 5;
const PUT_BYTES: usize = KEY_BYTES + fill::SMALL_VALUE_BYTES;
const COMPACTED: &str = "flotilla_log_entries_compacted_total";

pub async fn measure(flags: &Snapshot, case: &mut Case) -> Result<()> {
    let (entries, stopped_at) = (flags.entries, flags.entries / 5);
    case.note(format!(
        "{NODES} replicas, {entries} puts of {} bytes, one follower killed after {stopped_at}, snapshot.rate 0. \
         The time is from starting its process until it leads the range and serves the last key.",
        PUT_BYTES
    ));
    let cluster = Cluster::start(&flags.common.site, NODES).await?;
    cluster.hold_placement().await?;
    cluster.set("snapshot.rate", 0).await?;
    cluster.set("log.max_entries", 1_000_000_000).await?;
    cluster.set("log.max_size", "1024GiB").await?;
    let (follower, others) = cluster.nodes.split_last().expect("there are nodes");

    case.progress(format!("making {entries} puts"));
    let (first_key, last_key) = (fill::key(0), fill::key(entries - 1));
    let (range, client) = (cluster.range_of(&first_key, &last_key).await?, cluster.patient_client().await?);
    fill::one_by_one(&client, 0..stopped_at).await?;
    cluster.until_serving(follower, range, &fill::key(stopped_at - 1)).await?;
    cluster.until_serving(&others[0], range, &first_key).await?;
    follower.kill().await?;
    fill::one_by_one(&client, stopped_at..entries).await?;
    cluster.range_of(&first_key, &last_key).await?;
    cluster.save_image().await?;

    for (way, by_snapshot) in flags.common.alternate([("snapshot", true), ("replay", false)]) {
        cluster.restore_image().await?;
        others.iter().try_for_each(Node::spawn)?;
        // None of the others may still be recovering when the clock starts.
        for node in others {
            cluster.until_serving(node, range, &last_key).await?;
        }
        if by_snapshot {
            shorten_logs(&cluster, entries * PUT_BYTES as u64 / 10).await?;
        }
        cluster.until_quiet().await?;

        let (before, started) = (cluster.metrics().await?, Instant::now());
        follower.spawn()?;
        cluster.until_serving(follower, range, &last_key).await?;
        case.record(format!("{way}.time"), Unit::Seconds, started.elapsed().as_secs_f64());

        cluster.until_quiet().await?;
        let installed = follower.metrics().await?.sum(INSTALLED)?;
        case.record(format!("{way}.snapshots_installed"), Unit::Count, installed);
        case.record(
            format!("{way}.sent"),
            Unit::Bytes,
            cluster.metrics().await?.growth_since(&before, SENT_BYTES)?,
        );
        ensure!((installed > 0.0) == by_snapshot, "a run by {way} installed {installed} snapshots");
    }
    case.judge_median("snapshot.time", Target::Under(2.0));
    case.compare("snapshot.time", "replay.time", None);
    cluster.close()
}

/// Goes by size, since puts share entries. One cut takes a log all the way down.
async fn shorten_logs(cluster: &Cluster, max_bytes: u64) -> Result<()> {
    cluster.set("log.max_size", max_bytes.max(4 << 10)).await?;
    for node in cluster.running() {
        let is_cut = async || {
            ensure!(node.metrics().await?.sum(COMPACTED)? > 0.0, "node {} has cut nothing", node.id);
            Ok(())
        };
        cluster.until("the logs are compacted", is_cut).await?;
    }
    Ok(())
}
