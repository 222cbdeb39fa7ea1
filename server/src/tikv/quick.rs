//! Gets and puts in the usual case, served without a task or a wait of their own.
//!
//! Each function declines whatever is unusual, every error included, and leaves it to [`Port::answer`].

use std::sync::Arc;

use flotilla_engine::Tier;
use flotilla_proto::tikv::kvrpcpb::{RawGetRequest, RawGetResponse, RawPutRequest, RawPutResponse};
use flotilla_raftstore::{Time, WriteError};

use super::commands::{Envelope, get_response};
use super::{KvRequest, Port};
use crate::kv::{Attempt, Failure, Put, ReadyWrite};
use crate::metrics::Arrival;
use crate::node::Node;

impl Port {
    /// `now` must have been read after the request arrived.
    pub(super) fn quick_get(
        &self,
        node: &Node,
        request: &RawGetRequest,
        tier: Tier,
        now: Time,
    ) -> Attempt<RawGetResponse> {
        let Ok(route) = self.route(node, &request.context(), &request.cf) else { return Attempt::Declined };
        node.get_under_lease(route, &request.key, tier, now).map(get_response)
    }

    pub(super) fn quick_put(&self, node: &Node, request: &RawPutRequest) -> Option<ReadyWrite> {
        let route = self.route(node, &request.context(), &request.cf).ok()?;
        node.ready_put(route, Put { key: &request.key, value: &request.value, ttl_seconds: request.ttl })
    }
}

pub(super) fn count_get(node: &Arc<Node>, request: &RawGetRequest, tier: Tier, arrival: Arrival) {
    node.metrics.reads.done.inc();
    match tier {
        Tier::Memory => node.time_instant_request(request.for_timing(arrival)),
        Tier::Disk => node.time_request(request.for_timing(arrival)),
    }
}

/// `None` if the put had no effect, and is to be tried the usual way.
pub(super) fn put_response(
    node: &Arc<Node>,
    request: &RawPutRequest,
    arrival: Arrival,
    outcome: Result<(), WriteError>,
) -> Option<RawPutResponse> {
    match outcome {
        Ok(()) => {
            node.metrics.writes.done.inc();
            node.time_request(request.for_timing(arrival));
            Some(RawPutResponse::default())
        }
        Err(WriteError::Unknown) => {
            node.metrics.writes.failed.inc();
            node.time_request(request.for_timing(arrival));
            Some(RawPutRequest::failed(request.context().region_id, Failure::Unknown))
        }
        Err(WriteError::NotDone(_)) => None,
    }
}
