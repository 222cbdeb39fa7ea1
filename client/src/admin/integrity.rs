//! Checks of a cluster's data, and recovery from the loss of a majority.

use flotilla_proto::admin::{CheckRequest, Finding, RecoverRequest, RecoveryPlan};
use flotilla_proto::{NodeId, RangeId};
use parking_lot::Mutex;
use tonic::Response;

use super::{Admin, NO_LIMIT};
use crate::Error;

impl Admin {
    /// Compares the replicas of one range, or reads every node's files through and compares all ranges.
    /// Returns how many ranges that was, and what is wrong. `on_progress` gets the ranges done and their total.
    pub async fn check(
        &self,
        range: Option<RangeId>,
        repair: bool,
        on_progress: impl FnMut(u64, u64) + Send,
    ) -> Result<(u64, Vec<Finding>), Error> {
        let (request, on_progress) =
            (CheckRequest { range: range.map_or(0, |range| range.0), repair }, &Mutex::new(on_progress));
        self.call(NO_LIMIT, |mut via| async move {
            let (mut steps, mut ranges, mut findings) =
                (via.check(request).await?.into_inner(), 0, Vec::new());
            while let Some(step) = steps.message().await? {
                on_progress.lock()(step.done, step.total);
                ranges = step.done;
                findings.extend(step.findings);
            }
            Ok(Response::new((ranges, findings)))
        })
        .await
    }

    /// Says which keys have no majority without the lost nodes, and what is left of them. It changes nothing.
    pub async fn plan_recovery(&self, lost: &[NodeId]) -> Result<RecoveryPlan, Error> {
        self.ask_to_recover(lost, None).await
    }

    /// Carries a plan out, unless the cluster has changed since. **Acknowledged writes can be lost.**
    pub async fn recover(&self, lost: &[NodeId], plan: &RecoveryPlan) -> Result<(), Error> {
        self.ask_to_recover(lost, Some(plan.id)).await.map(drop)
    }

    async fn ask_to_recover(&self, lost: &[NodeId], carry_out: Option<u64>) -> Result<RecoveryPlan, Error> {
        let request = &RecoverRequest { lost_nodes: lost.iter().map(|node| node.0).collect(), carry_out };
        self.call(NO_LIMIT, |mut via| async move { via.recover(request.clone()).await }).await
    }
}
