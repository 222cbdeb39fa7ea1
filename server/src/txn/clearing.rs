//! Deletes every version and lock of a span, within one range or across the cluster.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use flotilla_proto::tikv::kvrpcpb::{ApiVersion, DeleteRangeRequest, TxnContext};
use flotilla_proto::tikv::metapb::RegionEpoch;
use flotilla_proto::tikv::tikvpb::tikv_client::TikvClient;
use flotilla_proto::{Span, txn_keys};
use flotilla_txn::{Clearing, Reader, Space};
use tonic::Status;

use super::Target;
use super::access::Extent;
use crate::kv::Failure;
use crate::node::Node;
use crate::peers::{Lane, PATIENCE};

impl Node {
    /// The span must lie inside the range. It takes many log entries, and a failure leaves it part done.
    pub async fn txn_delete_range(self: &Arc<Self>, target: Target, span: Span) -> Result<(), Failure> {
        let mut rest = Some(span).filter(|span| !span.is_empty());
        while let Some(span) = rest {
            let _turn = self.transactions.clearing.lock().await;
            let mut step = self.through_election(|| self.plan_clearing(target, &span)).await?;
            rest = step.rest.take();
            self.txn_write(target, step).await?;
        }
        Ok(())
    }

    async fn plan_clearing(&self, target: Target, span: &Span) -> Result<Clearing, Failure> {
        let permit = self.enter(target, &Extent::default()).await?;
        let (range, span) = (permit.descriptor().clone(), span.clone());
        if !range.span.covers(&span) {
            let stored_key = if span.start < range.span.start { span.start } else { span.end };
            return Err(Failure::OutsideRange { stored_key, range });
        }
        let plan = move |reader: &Reader<'_>| Clearing::plan(reader, &span);
        self.look(target, &permit, &Extent::default(), u64::MAX, plan).await
    }

    /// A client asks every node, and names no range. Each node sees to the whole span through the ranges'
    /// leaders, so that no range is missed because it moved between two of them.
    pub async fn txn_destroy_range(&self, space: Space, mut rest: Span) -> Result<(), Failure> {
        let mut deadline = Instant::now() + PATIENCE;
        while !rest.is_empty() {
            match self.clear_first_range(space, &rest).await {
                Ok(end) => (rest.start, deadline) = (end, Instant::now() + PATIENCE),
                Err(_) if Instant::now() < deadline => self.cluster.next_change().await,
                Err(status) => {
                    let cause = status.message();
                    return Err(Failure::Invalid(format!("only part of the span is destroyed: {cause}")));
                }
            }
        }
        Ok(())
    }

    /// Returns the stored key up to which the span is now clear.
    async fn clear_first_range(&self, space: Space, span: &Span) -> Result<Bytes, Status> {
        let found = self.cluster.find_led(|directory| directory.locate(&span.start)).await;
        let led = found.and_then(|entry| Some((self.cluster.live_leader(&entry)?, entry.descriptor)));
        let (leader, range) = led.ok_or_else(|| Status::unavailable("one of its ranges has no leader"))?;
        let part = span.intersection(&range.span);
        let user_key = |bound: &[u8]| Bytes::from(txn_keys::user_key(bound).unwrap_or_default());
        let context = TxnContext {
            region_id: range.id.0,
            region_epoch: Some(RegionEpoch {
                conf_ver: range.members_version,
                version: range.bounds_version,
            }),
            api_version: if space == Space::V2 { ApiVersion::V2 } else { ApiVersion::V1 }.into(),
            ..TxnContext::default()
        };
        let (start_key, end_key) = (user_key(&part.start), user_key(&part.end));
        let request = DeleteRangeRequest { context: Some(context), start_key, end_key, notify_only: false };
        let mut client = TikvClient::new(self.peers.channel(leader.node, Lane::Control)?);
        let reply = client.kv_delete_range(request).await?.into_inner();
        match reply.region_error.map_or(reply.error, |error| error.message) {
            cause if cause.is_empty() => Ok(part.end),
            cause => Err(Status::unavailable(cause)),
        }
    }
}
