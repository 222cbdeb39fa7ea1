//! The messages that Flotilla sends and stores, and the checked types they decode to.

pub mod census;
mod descriptor;
mod ids;
pub mod limits;
pub mod memcomparable;
mod span;
pub mod timestamp;
pub mod txn_keys;
pub mod units;
mod version;

pub use descriptor::{Descriptor, Member, Merge, RangeState};
pub use ids::{NodeId, RangeId, ReplicaId};
pub use span::Span;
pub use storage::{Role, Table};
pub use version::Mismatch;

/// Starts the error text of a write that may or may not have been applied.
pub const OUTCOME_UNKNOWN: &str = "outcome unknown";

/// Ends a `BatchCommands` stream on which every request that was started has been answered.
pub const STREAM_DRAINED: &str = "the node is stopping, and has answered every request that it took";

/// On an administrative call, the id of the only cluster that may answer it.
pub const CLUSTER_HEADER: &str = "flotilla-cluster";

/// A message that decoded, but that no correct sender would have written.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed message: {0}")]
pub struct Malformed(pub &'static str);

impl From<Malformed> for tonic::Status {
    fn from(error: Malformed) -> Self {
        Self::invalid_argument(error.to_string())
    }
}

pub mod admin {
    tonic::include_proto!("flotilla.admin");
}

pub mod backup {
    tonic::include_proto!("flotilla.backup");
}

#[allow(clippy::large_enum_variant)]
pub mod peer {
    tonic::include_proto!("flotilla.peer");
}

pub mod storage {
    tonic::include_proto!("flotilla.storage");
}

pub mod txn {
    tonic::include_proto!("flotilla.txn");
}

/// The part of TiKV's protocol that Flotilla serves.
pub mod tikv {
    pub mod errorpb {
        tonic::include_proto!("errorpb");
    }
    pub mod etcdserverpb {
        tonic::include_proto!("etcdserverpb");
    }
    pub mod keyspacepb {
        tonic::include_proto!("keyspacepb");
    }
    pub mod kvrpcpb {
        tonic::include_proto!("kvrpcpb");
    }
    pub mod metapb {
        tonic::include_proto!("metapb");
    }
    pub mod pdpb {
        tonic::include_proto!("pdpb");
    }
    #[allow(clippy::large_enum_variant)]
    pub mod tikvpb {
        tonic::include_proto!("tikvpb");
    }
}
