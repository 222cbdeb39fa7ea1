//! Why an operation failed and, for a write, whether it may have taken effect.

use std::time::Duration;

use flotilla_proto::Malformed;
use flotilla_proto::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use flotilla_proto::units::{exact_duration, exact_size};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("no endpoint was given; name a node's main port, like 127.0.0.1:2379")]
    NoEndpoints,

    #[error("{0:?} is not an endpoint; write it as host:port, like 127.0.0.1:2379")]
    InvalidEndpoint(String),

    #[error(
        "cannot connect to {}: {cause}; check the address, or start a node there with `flotilla start` \
         or a local cluster with `flotilla dev`",
        addresses.join(", ")
    )]
    Unreachable { addresses: Vec<String>, cause: String },

    /// A node is there, but the two ends do not accept each other's certificates.
    #[error("cannot connect to {address}: {cause}")]
    Handshake { address: String, cause: flotilla_tls::Error },

    #[error(transparent)]
    Certificate(#[from] flotilla_tls::Error),

    #[error("{address} does not answer this call; check that it is the main port of a Flotilla node")]
    WrongPort { address: String },

    /// `cause` is the most telling of the failures that were retried.
    #[error("gave up after {}: {cause}", exact_duration(*after))]
    TimedOut { after: Duration, cause: String },

    /// A node took the request, and could not or did not say how it ended.
    #[error(
        "{address} left the request unfinished: {cause}; check that node, and whether the request took effect"
    )]
    Interrupted { address: String, cause: String },

    /// Some requests of a write that needed several were applied, and then one failed.
    #[error("it is partly done, and repeating it will finish it; the rest failed: {0}")]
    PartlyDone(Box<Error>),

    /// A node's final answer, in its own words.
    #[error("{0}")]
    Refused(String),

    #[error("the cluster is already initialised; `flotilla status` shows its nodes")]
    AlreadyInitialised,

    #[error("a node sent a {0}; check that the client and the nodes are of matching versions")]
    Protocol(Malformed),

    #[error("the key is empty; give a key of at least one byte")]
    EmptyKey,

    #[error(
        "the key has {bytes} bytes and the limit is {}; use a shorter key",
        exact_size(MAX_KEY_BYTES as u64)
    )]
    KeyTooLarge { bytes: usize },

    #[error(
        "the value has {bytes} bytes and the limit is {}; spread it over several keys",
        exact_size(MAX_VALUE_BYTES as u64)
    )]
    ValueTooLarge { bytes: usize },

    #[error("the TTL is zero; give at least one second, or no TTL to keep the key for ever")]
    ZeroTtl,
}

impl Error {
    pub(crate) fn malformed(what: &'static str) -> Self {
        Self::Protocol(Malformed(what))
    }
}

/// How a write ended, when it is not known to be done.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WriteError {
    /// No part of it took effect, and none ever will.
    #[error("the write was not done: {0}")]
    NotDone(Error),
    /// It may have taken effect, in whole or in part, and may yet.
    #[error("the outcome of the write is unknown: {0}")]
    Unknown(Error),
}

impl WriteError {
    pub fn cause(&self) -> &Error {
        let (Self::NotDone(cause) | Self::Unknown(cause)) = self;
        cause
    }

    pub fn into_cause(self) -> Error {
        let (Self::NotDone(cause) | Self::Unknown(cause)) = self;
        cause
    }

    /// The outcome of a whole write, given that of the part which failed.
    pub(crate) fn of_whole(self, other_parts_done: bool) -> Self {
        if other_parts_done { Self::Unknown(Error::PartlyDone(Box::new(self.into_cause()))) } else { self }
    }
}
