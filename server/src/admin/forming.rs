//! A new cluster starts with all its ranges on one node, and is *forming* until they have their replicas.
//!
//! Placement does the work, so it is finished even if `init` is interrupted.

use flotilla_placement::Setting;

use flotilla_proto::peer::system_request::Change;
use tonic::Status;

use super::{Reporter, health};
use crate::cluster::ELECTION_HOLD;
use crate::host::Host;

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
        let (up, wanted) = (
            1 + cluster.others().into_iter().filter(|other| cluster.is_up(*other)).count() as u64,
            cluster.settings().replicas,
        );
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
        || Some(health::status(node)).filter(|status| status.under_replicated + status.unavailable == 0);
    cluster.wait_for(ELECTION_HOLD, is_whole).await;
    Ok(())
}
