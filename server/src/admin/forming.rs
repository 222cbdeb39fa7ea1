//! A new cluster starts with all its ranges on one node, and is *forming* until they have their replicas.
//!
//! Placement does the work, so it is finished even if `init` is interrupted.

use std::time::Duration;

use flotilla_placement::Setting;
use flotilla_proto::admin::InitRequest;
use flotilla_proto::peer::system_request::Change;
use tokio::time::{Instant, sleep};
use tonic::Status;

use super::{Reporter, health};
use crate::cluster::ELECTION_HOLD;
use crate::host::Host;

use crate::{joining, system};

/// Scripts run `init` straight after they put the nodes in the background.
const ANSWER_PATIENCE: Duration = Duration::from_secs(10);
const ASK_EVERY: Duration = Duration::from_millis(100);

pub(super) async fn init(host: &Host, request: InitRequest, reporter: &Reporter) -> Result<(), Status> {
    let InitRequest { replicas, only_if_all_answer } = request;
    let replicas = Setting::named("replicas").and_then(|setting| setting.canonical(&replicas.to_string()));
    let replicas = replicas.map_err(|error| Status::invalid_argument(error.to_string()))?;
    if only_if_all_answer {
        await_answers(host, reporter).await?;
    }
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

/// A silent address may be a founder that is down, beside whose cluster this node would found a second.
async fn await_answers(host: &Host, reporter: &Reporter) -> Result<(), Status> {
    let deadline = Instant::now() + ANSWER_PATIENCE;
    while host.node().is_err() {
        let silent = joining::silent_addresses(host).await.join(", ");
        if silent.is_empty() {
            break;
        }
        if Instant::now() >= deadline || reporter.caller_has_left() {
            return Err(Status::failed_precondition(format!(
                "no answer from {silent} in the node's --join list, where a cluster may exist already; \
                 start every node first or, if you are sure that there is none, give --force"
            )));
        }
        reporter.step(format!("waiting for {silent} to answer"));
        sleep(ASK_EVERY).await;
    }
    Ok(())
}
