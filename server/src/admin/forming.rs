//! A new cluster starts with all its ranges on one node, and is *forming* until they have their replicas.
//!
//! The system range's leader does the work, so it is finished even if `init` is interrupted.

use std::sync::Arc;

use flotilla_placement::Setting;
use flotilla_proto::NodeId;
use flotilla_proto::peer::system_request::Change;
use tonic::Status;

use super::replicas::{self, Goal};
use super::{Reporter, views};
use crate::cluster::{Cluster, ELECTION_HOLD};
use crate::host::Host;
use crate::node::Node;
use crate::{joining, system};

pub(super) async fn init(host: &Host, replicas: u32, reporter: &Reporter) -> Result<(), Status> {
    let replicas = Setting::named("replicas").and_then(|setting| setting.canonical(&replicas.to_string()));
    let replicas = replicas.map_err(|error| Status::invalid_argument(error.to_string()))?;
    let founded = joining::found_unless_joined(host, &replicas).await?;
    let node = host.node()?;
    let cluster = &node.cluster;
    if !founded && !cluster.record().forming {
        return Err(Status::already_exists("the cluster is already initialised; see `flotilla status`"));
    }
    // Lets an `init` that waits for more nodes than there are be repeated with a smaller number.
    if cluster.settings().replicas.to_string() != replicas {
        let change = flotilla_proto::peer::SettingChange { name: "replicas".into(), value: replicas };
        system::call(node, Some(Change::Set(change))).await?;
    }
    let mut last_step = String::new();
    while cluster.record().forming && !reporter.caller_has_left() {
        let (up, wanted) = (nodes_up(cluster).len() as u64, cluster.settings().replicas);
        let step = if up < wanted {
            format!("waiting for nodes to join: {up} of {wanted} are up")
        } else {
            "replicating the first ranges".into()
        };
        if step != last_step {
            reporter.step(step.clone());
            last_step = step;
        }
        cluster.next_change().await;
    }
    let is_whole =
        || Some(views::status(cluster)).filter(|status| status.under_replicated + status.unavailable == 0);
    cluster.wait_for(ELECTION_HOLD, is_whole).await;
    Ok(())
}

pub(crate) async fn form_cluster(node: Arc<Node>) {
    while node.cluster.record().forming {
        if system::is_led_by(&node)
            && let Err(status) = replicate_first_ranges(&node).await
        {
            tracing::warn!("cannot give the first ranges their replicas yet: {}", status.message());
        }
        node.cluster.next_change().await;
    }
}

async fn replicate_first_ranges(node: &Arc<Node>) -> Result<(), Status> {
    let (up, wanted) = (nodes_up(&node.cluster), node.cluster.settings().replicas as usize);
    if up.len() < wanted || node.cluster.directory().gaps() > 0 {
        return Ok(());
    }
    let ranges: Vec<_> = node.cluster.directory().iter().map(|range| range.descriptor.clone()).collect();
    for range in ranges {
        let lacking = up.iter().filter(|candidate| !range.voters().any(|voter| voter.node == **candidate));
        let targets: Vec<_> = lacking.take(wanted.saturating_sub(range.voters().count())).copied().collect();
        for target in targets {
            replicas::pursue(node, range.id, Goal::Add(target), &Reporter::default()).await?;
        }
    }
    system::call(node, Some(Change::FinishForming(true))).await.map(drop)
}

fn nodes_up(cluster: &Cluster) -> Vec<NodeId> {
    cluster.record().nodes.iter().map(|node| NodeId(node.id)).filter(|node| cluster.is_up(*node)).collect()
}
