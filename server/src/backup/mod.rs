//! The cluster's side of backup and restore. Any node takes the command's calls, and passes them on to leaders.

mod copying;
mod floors;
mod record;
mod restoring;

use std::sync::Arc;

use flotilla_backup::user_keys;
use flotilla_proto::backup::{Hold, Moment};
use flotilla_proto::peer::system_request::Change;
use flotilla_proto::{Descriptor, Malformed, NodeId};
use tonic::{Code, Status};

pub(crate) use flotilla_backup::Pieces;

pub(crate) use self::copying::{copy_here, copy_range};
pub(crate) use self::floors::Floors;
pub(crate) use self::record::{HALF_RESTORED, change_hold, end_restore, held_back, start_restore};
pub(crate) use self::restoring::{begin_restore, finish_restore, holds_data, restore_batch, write_here};
use crate::node::Node;
use crate::peers::is_passing;
use crate::system;

pub(crate) async fn begin(node: &Arc<Node>) -> Result<Moment, Status> {
    hold(node, Hold { timestamp: node.timestamp().await?, release: false }).await
}

pub(crate) async fn hold(node: &Arc<Node>, hold: Hold) -> Result<Moment, Status> {
    system::call(node, Some(Change::HoldSafePoint(hold))).await?;
    let keyspaces = node.cluster.record().keyspaces.clone();
    Ok(Moment { cluster: node.cluster.id, timestamp: hold.timestamp, keyspaces })
}

async fn leader_of(node: &Node, stored_key: &[u8]) -> Result<(NodeId, Arc<Descriptor>), Status> {
    if !user_keys().contains(stored_key) {
        return Err(Malformed("a key is of neither the raw nor the txn table").into());
    }
    let found = node.cluster.find_led(|directory| directory.locate(stored_key)).await;
    let led = found.and_then(|range| Some((node.cluster.live_leader(&range)?.node, range.descriptor)));
    led.ok_or_else(|| Status::unavailable("a range has no leader; see `flotilla status`"))
}

/// The command repeats a call that is unavailable, and the route is then looked up afresh.
fn for_command(status: Status) -> Status {
    if is_passing(&status) || status.code() == Code::Aborted {
        Status::unavailable(status.message())
    } else {
        status
    }
}

fn moved(range: &Descriptor) -> Status {
    Status::unavailable(format!("the bounds of range {} have changed", range.id))
}
