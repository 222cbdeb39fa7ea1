//! Translates to and from TiKV's messages, where a region is a range and a store is a node.

use flotilla_proto::tikv::kvrpcpb::Context;
use flotilla_proto::tikv::metapb::{Peer, RegionEpoch};
pub(crate) use flotilla_proto::tikv::tikvpb::batch_commands_request::request::Cmd as Request;
pub(crate) use flotilla_proto::tikv::tikvpb::batch_commands_response::response::Cmd as Reply;
use flotilla_proto::{NodeId, OUTCOME_UNKNOWN};

use crate::Error;
use crate::routes::Route;

pub(crate) fn context(route: &Route, node: NodeId) -> Option<Context> {
    Some(Context {
        region_id: route.id.0,
        region_epoch: Some(RegionEpoch { version: route.bounds_version, conf_ver: route.members_version }),
        peer: Some(Peer { store_id: node.0, ..Default::default() }),
        ..Default::default()
    })
}

pub(crate) fn is_write(request: &Request) -> bool {
    !matches!(
        request,
        Request::RawGet(_) | Request::RawBatchGet(_) | Request::RawScan(_) | Request::RawGetKeyTtl(_)
    )
}

pub(crate) fn mismatched_reply() -> Error {
    Error::malformed("a reply is not of its request's kind")
}

/// A reply that reports anything but success.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Rejection {
    /// Not done, and never to be.
    Refused(String),
    /// Perhaps done.
    Unknown(String),
    /// Not done, and worth another try.
    Misrouted(Advice, String),
}

/// What a failed attempt says about the route that it took.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Advice {
    Follow(NodeId),
    /// This node cannot serve the range.
    TryAnotherReplica,
    /// This node cannot serve any range.
    AvoidNode,
    /// The range is not as the route describes it.
    Refresh,
}

/// Takes the error, if any, out of a reply.
pub(crate) fn take_rejection(reply: &mut Reply) -> Option<Rejection> {
    let (region_error, error) = match reply {
        Reply::RawGet(reply) => (&mut reply.region_error, Some(&mut reply.error)),
        Reply::RawPut(reply) => (&mut reply.region_error, Some(&mut reply.error)),
        Reply::RawBatchPut(reply) => (&mut reply.region_error, Some(&mut reply.error)),
        Reply::RawDelete(reply) => (&mut reply.region_error, Some(&mut reply.error)),
        Reply::RawBatchDelete(reply) => (&mut reply.region_error, Some(&mut reply.error)),
        Reply::RawDeleteRange(reply) => (&mut reply.region_error, Some(&mut reply.error)),
        Reply::RawGetKeyTtl(reply) => (&mut reply.region_error, Some(&mut reply.error)),
        Reply::RawCompareAndSwap(reply) => (&mut reply.region_error, Some(&mut reply.error)),
        Reply::RawBatchGet(reply) => (&mut reply.region_error, None),
        Reply::RawScan(reply) => (&mut reply.region_error, None),
        _ => return None,
    };
    let error = error.map(std::mem::take).unwrap_or_default();
    let Some(region_error) = region_error.take() else {
        return (!error.is_empty()).then(|| as_unknown(&error).unwrap_or(Rejection::Refused(error)));
    };
    // Doubt outranks whatever else the reply says.
    if let Some(unknown) = as_unknown(&error).or_else(|| as_unknown(&region_error.message)) {
        return Some(unknown);
    }
    if region_error.raft_entry_too_large.is_some() {
        return Some(Rejection::Refused(region_error.message));
    }
    let advice = match region_error.not_leader {
        Some(not_leader) => match not_leader.leader {
            Some(leader) if leader.store_id != 0 => Advice::Follow(NodeId(leader.store_id)),
            _ => Advice::TryAnotherReplica,
        },
        None if region_error.store_not_match.is_some() => Advice::AvoidNode,
        None if region_error.region_not_found.is_some() => Advice::TryAnotherReplica,
        None => Advice::Refresh,
    };
    Some(Rejection::Misrouted(advice, region_error.message))
}

fn as_unknown(message: &str) -> Option<Rejection> {
    let detail = message.strip_prefix(OUTCOME_UNKNOWN)?.trim_start_matches([':', ';', ',', ' ']);
    Some(Rejection::Unknown(if detail.is_empty() { message } else { detail }.to_owned()))
}

#[cfg(test)]
mod tests {
    use flotilla_proto::tikv::errorpb::{self, NotLeader};
    use flotilla_proto::tikv::kvrpcpb::RawPutResponse;

    use super::*;

    fn judge(region_error: Option<errorpb::Error>, error: &str) -> Option<Rejection> {
        take_rejection(&mut Reply::RawPut(RawPutResponse {
            region_error: region_error.map(Box::new),
            error: error.into(),
        }))
    }

    fn not_leader(message: &str, leader: Option<u64>) -> Option<errorpb::Error> {
        let leader = leader.map(|store_id| Peer { id: 99, store_id, ..Default::default() });
        let not_leader = Some(NotLeader { region_id: 7, leader });
        Some(errorpb::Error { message: message.into(), not_leader, ..Default::default() })
    }

    #[test]
    fn an_error_text_is_a_final_refusal() {
        assert_eq!(judge(None, ""), None);
        assert_eq!(judge(None, "no"), Some(Rejection::Refused("no".into())));
        let too_large = Some(Default::default());
        let refusal =
            errorpb::Error { message: "big".into(), raft_entry_too_large: too_large, ..Default::default() };
        assert_eq!(judge(Some(refusal), ""), Some(Rejection::Refused("big".into())));
    }

    #[test]
    fn doubt_outranks_a_leader_hint() {
        let (text, unknown) = ("outcome unknown: deposed", Some(Rejection::Unknown("deposed".into())));
        assert_eq!(judge(None, text), unknown);
        assert_eq!(judge(not_leader(text, Some(2)), ""), unknown);
        assert_eq!(judge(not_leader("", Some(2)), text), unknown);
    }

    #[test]
    fn routing_errors_say_where_to_go_next() {
        let advised = |advice| Some(Rejection::Misrouted(advice, String::new()));
        assert_eq!(judge(not_leader("", Some(2)), ""), advised(Advice::Follow(NodeId(2))));
        assert_eq!(judge(not_leader("", None), ""), advised(Advice::TryAnotherReplica));
        assert_eq!(judge(Some(Default::default()), ""), advised(Advice::Refresh));
    }
}
