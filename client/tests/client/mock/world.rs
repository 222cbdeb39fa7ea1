//! The state behind the mock nodes: ranges, data, the faults to stage, and a record of what arrived.

use std::collections::{BTreeMap, HashMap, VecDeque};

use bytes::Bytes;
use flotilla_proto::OUTCOME_UNKNOWN;
use flotilla_proto::admin::{LocateRequest, Location, NodeAddress, RangeInfo};
use flotilla_proto::limits::MAX_READ_BYTES;
use flotilla_proto::tikv::errorpb::{Error as RegionError, NotLeader};
use flotilla_proto::tikv::kvrpcpb::Context;
use flotilla_proto::tikv::metapb::Peer;
use flotilla_proto::tikv::tikvpb::batch_commands_request::request::Cmd as Request;
use flotilla_proto::tikv::tikvpb::batch_commands_response::Response;
use flotilla_proto::tikv::tikvpb::batch_commands_response::response::Cmd as Reply;
use flotilla_proto::tikv::tikvpb::{BatchCommandsRequest, BatchCommandsResponse};
use tonic::Status;

/// What befalls one well-routed request.
#[derive(Clone, Copy)]
pub enum Fault {
    None,
    Refuse,
    /// Turned away with an error that invites a retry.
    Busy,
    /// Applied, but reported as unknown.
    Doubt,
    /// Applied, and never answered.
    Swallow,
    /// Applied, and answered with a reply of no known kind.
    Garble,
}

#[derive(Default)]
pub struct World {
    pub addresses: Vec<String>,
    pub ranges: Vec<RangeInfo>,
    pub data: BTreeMap<Bytes, Bytes>,
    pub ttls: HashMap<Bytes, u64>,
    pub read_limit: usize,

    /// One is used up by each well-routed request.
    pub faults: VecDeque<Fault>,
    pub locate_failure: Option<Status>,
    /// One is used up by each call that changes the cluster.
    pub admin_failures: VecDeque<Status>,
    /// Its long calls report a step and never end.
    pub stalling_node: Option<u64>,

    pub locates: usize,
    /// The node that got each call that changes the cluster.
    pub admin_calls: Vec<u64>,
    /// The number of requests in each message.
    pub messages: Vec<usize>,
    /// Requests that were carried out.
    pub served: usize,
}

impl World {
    pub fn new() -> Self {
        let range = RangeInfo { id: 1, leader: 1, bounds_version: 1, ..Default::default() };
        Self { ranges: vec![range], read_limit: MAX_READ_BYTES, ..Default::default() }
    }

    /// Starts a new range at `key`, led by `leader`.
    pub fn split(&mut self, key: &'static str, leader: u64) {
        let at = self.ranges.iter().position(|range| holds(range, key.as_bytes())).unwrap();
        let id = self.ranges.len() as u64 + 1;
        let left = &mut self.ranges[at];
        left.bounds_version += 1;
        let right = RangeInfo { id, start: key.into(), leader, ..left.clone() };
        left.end = key.into();
        self.ranges.insert(at + 1, right);
    }

    pub fn elect(&mut self, leader: u64) {
        self.ranges.iter_mut().for_each(|range| range.leader = leader);
    }

    pub fn admit(&mut self, node: u64) -> Result<(), Status> {
        self.admin_calls.push(node);
        self.admin_failures.pop_front().map_or(Ok(()), Err)
    }

    pub fn locate(&mut self, LocateRequest { key, below, .. }: &LocateRequest) -> Result<Location, Status> {
        self.locates += 1;
        self.locate_failure.clone().map_or(Ok(()), Err)?;
        let starts_by_key = |range: &&RangeInfo| {
            if *below { key.is_empty() || range.start < key } else { range.start <= key }
        };
        let node = |(id, address): (u64, &String)| NodeAddress {
            id,
            address: address.clone(),
            raw_address: address.clone(),
        };
        Ok(Location {
            cluster_id: 1,
            range: self.ranges.iter().rfind(starts_by_key).cloned(),
            nodes: (1..).zip(&self.addresses).map(node).collect(),
        })
    }

    /// Replies in reverse order, which the protocol allows.
    pub fn serve(&mut self, node: u64, message: BatchCommandsRequest) -> BatchCommandsResponse {
        self.messages.push(message.requests.len());
        let requests = message.request_ids.into_iter().zip(message.requests).rev();
        let answered =
            requests.filter_map(|(id, request)| Some((id, self.answer(node, request.cmd.unwrap())?)));
        let (request_ids, responses) = answered.unzip();
        BatchCommandsResponse { responses, request_ids }
    }

    fn answer(&mut self, node: u64, request: Request) -> Option<Response> {
        macro_rules! dispatch {
            ($($kind:ident => $handler:ident,)*) => {
                match request {
                    $(Request::$kind(request) => {
                        let context = request.context.unwrap();
                        self.stage(node, context, |world, range| world.$handler(range, request))?
                            .map(|outcome| {
                                let mut reply = Reply::$kind(Default::default());
                                if let Reply::$kind(reply) = &mut reply {
                                    match outcome {
                                        Ok(served) => *reply = served,
                                        Err(error) => reply.region_error = Some(error),
                                    }
                                }
                                reply
                            })
                    })*
                    other => panic!("the client sent {other:?}"),
                }
            };
        }
        let cmd = dispatch! {
            RawGet => get,
            RawBatchGet => batch_get,
            RawGetKeyTtl => ttl,
            RawScan => scan,
            RawPut => put,
            RawBatchPut => batch_put,
            RawDelete => delete,
            RawBatchDelete => batch_delete,
            RawDeleteRange => delete_range,
            RawCompareAndSwap => compare_and_swap,
        };
        Some(Response { cmd })
    }

    /// The outer `None` is no reply at all, and the inner one a reply of no kind.
    fn stage<T>(
        &mut self,
        node: u64,
        context: Context,
        handler: impl FnOnce(&mut Self, &RangeInfo) -> Served<T>,
    ) -> Option<Option<Served<T>>> {
        let outcome =
            self.route(node, context).map(|range| (range, self.faults.pop_front().unwrap_or(Fault::None)));
        let (range, fault) = match outcome {
            Err(error) => return Some(Some(Err(error))),
            Ok((_, Fault::Refuse)) => return Some(Some(Err(refusal("the disk is full")))),
            Ok((_, Fault::Busy)) => return Some(Some(Err(region_error("busy")))),
            Ok(staged) => staged,
        };
        self.served += 1;
        let served = handler(self, &range);
        match fault {
            Fault::Doubt => {
                Some(Some(Err(region_error(&format!("{OUTCOME_UNKNOWN}: the leader was deposed")))))
            }
            Fault::Swallow => None,
            Fault::Garble => Some(None),
            _ => Some(Some(served)),
        }
    }

    fn route(&self, node: u64, context: Context) -> Served<RangeInfo> {
        assert_eq!(context.peer.unwrap().store_id, node);
        let range = self.ranges.iter().find(|range| range.id == context.region_id).unwrap();
        if range.leader != node {
            let leader = (range.leader != 0).then(|| Peer { store_id: range.leader, ..Default::default() });
            let not_leader = Some(NotLeader { region_id: range.id, leader });
            return Err(Box::new(RegionError { not_leader, ..*region_error("not the leader") }));
        }
        if range.bounds_version != context.region_epoch.unwrap().version {
            let epoch_not_match = Some(Default::default());
            return Err(Box::new(RegionError { epoch_not_match, ..*region_error("the bounds changed") }));
        }
        Ok(range.clone())
    }
}

pub type Served<T> = Result<T, Box<RegionError>>;

pub fn holds(range: &RangeInfo, key: &[u8]) -> bool {
    *range.start <= *key && (range.end.is_empty() || *key < *range.end)
}

fn region_error(message: &str) -> Box<RegionError> {
    Box::new(RegionError { message: message.into(), ..Default::default() })
}

pub fn refusal(message: &str) -> Box<RegionError> {
    Box::new(RegionError { raft_entry_too_large: Some(Default::default()), ..*region_error(message) })
}
