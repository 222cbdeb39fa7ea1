//! Ranges as regions, and failures as region errors.

use flotilla_proto::tikv::errorpb;
use flotilla_proto::tikv::metapb::{Peer, PeerRole, Region, RegionEpoch};
use flotilla_proto::{Descriptor, Member, Role, txn_keys};
use flotilla_raftstore::Refusal;

use crate::kv::Failure;

pub(super) fn region(range: &Descriptor) -> Region {
    let (start_key, end_key) = range.span.table_bounds();
    Region {
        id: range.id.0,
        start_key,
        end_key,
        region_epoch: Some(RegionEpoch { conf_ver: range.members_version, version: range.bounds_version }),
        peers: range.members.iter().copied().map(peer).collect(),
    }
}

pub(super) fn peer(member: Member) -> Peer {
    let role = match member.role {
        Role::Learner => PeerRole::Learner,
        Role::Voter => PeerRole::Voter,
        Role::Incoming => PeerRole::IncomingVoter,
        Role::Outgoing => PeerRole::DemotingVoter,
    };
    Peer { id: member.replica.0, store_id: member.node.0, role: role.into() }
}

pub(super) fn region_error(region_id: u64, failure: Failure) -> errorpb::Error {
    let mut error = errorpb::Error { message: failure.to_string(), ..errorpb::Error::default() };
    match failure {
        Failure::Refused(Refusal::NoReplica) => {
            error.region_not_found = Some(errorpb::RegionNotFound { region_id })
        }
        Failure::Refused(Refusal::NotLeader(leader)) => {
            error.not_leader = Some(errorpb::NotLeader { region_id, leader: leader.map(peer) });
        }
        Failure::Refused(Refusal::NotYet(_)) | Failure::Stopping => {
            error.not_leader = Some(errorpb::NotLeader { region_id, leader: None });
        }
        Failure::Refused(Refusal::Changed(range)) => {
            error.epoch_not_match = Some(errorpb::EpochNotMatch { current_regions: vec![region(&range)] });
        }
        Failure::OutsideRange { stored_key, range } => {
            // The bounds are as in a region, and so encoded in the txn table. The key never is.
            let (start_key, end_key) = range.span.table_bounds();
            let key = txn_keys::user_key(&stored_key).map_or_else(|| stored_key.slice(1..), Into::into);
            error.key_not_in_region = Some(errorpb::KeyNotInRegion { key, region_id, start_key, end_key });
        }
        Failure::WrongNode { asked, actual } => {
            error.store_not_match =
                Some(errorpb::StoreNotMatch { request_store_id: asked.0, actual_store_id: actual.0 });
        }
        Failure::Unknown => error.stale_command = Some(errorpb::StaleCommand {}),
        Failure::Refused(Refusal::Invalid(_)) | Failure::Invalid(_) | Failure::Txn(_) => {
            error.raft_entry_too_large = Some(errorpb::RaftEntryTooLarge { region_id });
        }
    }
    error
}
