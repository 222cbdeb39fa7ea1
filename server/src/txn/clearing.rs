//! Deletes every version and lock of a span, within one range or across the cluster.

use std::sync::Arc;

use flotilla_placement::RangeEntry;
use flotilla_proto::Span;
use flotilla_proto::tikv::kvrpcpb::DeleteRangeRequest;
use flotilla_txn::{Clearing, Reader, Space};
use futures::TryStreamExt;

use super::Target;
use super::access::Extent;
use super::remote::key_at;
use crate::kv::Failure;
use crate::node::Node;

/// The Rust client gives the destruction of a span two seconds, however many ranges it has.
const RANGES_AT_ONCE: usize = 32;

impl Node {
    /// The span must lie inside the range. It takes many log entries, and a failure leaves it part done.
    pub async fn txn_delete_range(self: &Arc<Self>, target: Target, span: Span) -> Result<(), Failure> {
        // Waking the range and earning its lease need not take up the node's one turn.
        self.through_election(|| self.read_permit(target.range)).await?;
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
    pub async fn txn_destroy_range(&self, space: Space, span: Span) -> Result<(), Failure> {
        if span.is_empty() {
            return Ok(());
        }
        let mut bounds = vec![span.start.clone()];
        let start_of = |range: &RangeEntry| range.descriptor.span.start.clone();
        bounds.extend(
            self.cluster.directory().overlapping(&span).map(start_of).filter(|start| *start > span.start),
        );
        bounds.push(span.end);
        let parts: Vec<_> = bounds
            .array_windows()
            .map(|[start, end]| Ok(Span { start: start.clone(), end: end.clone() }))
            .collect();
        futures::stream::iter(parts)
            .try_for_each_concurrent(RANGES_AT_ONCE, |part| self.destroy_part(space, part))
            .await
    }

    /// The part was within one range, but need not be by now.
    async fn destroy_part(&self, space: Space, mut rest: Span) -> Result<(), Failure> {
        while !rest.is_empty() {
            let request = |range: &Span| {
                let Span { start, end } = rest.intersection(range);
                DeleteRangeRequest { start_key: key_at(&start), end_key: key_at(&end), ..Default::default() }
            };
            let cause = match self.ask_range(space, &rest.start, request).await {
                Ok((reply, range)) if reply.error.is_empty() => {
                    rest.start = range.end;
                    continue;
                }
                Ok((reply, _)) => reply.error,
                Err(status) => status.message().to_owned(),
            };
            return Err(Failure::Invalid(format!("only part of the span is destroyed: {cause}")));
        }
        Ok(())
    }
}
