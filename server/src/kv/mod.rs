//! Reads and writes on this node's replicas, in Flotilla's own terms.

mod guards;
mod raw_layout;
mod raw_reads;
mod raw_writes;

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use flotilla_proto::{Descriptor, Malformed, NodeId, OUTCOME_UNKNOWN, RangeId};
use flotilla_raftstore::{Input, Permit, Proposal, Refusal, Reply, Standing, WriteError};
use tonic::Status;

pub(crate) use self::guards::{Admitted, Guards};
pub(crate) use self::raw_layout::RawLayout;
pub(crate) use self::raw_reads::{Attempt, Found, Pair, Scan, confirm};
pub(crate) use self::raw_writes::{Put, ReadyWrite, Swap};
use crate::cluster::ELECTION_HOLD;
use crate::driver;
use crate::node::Node;

/// The range that a raw client takes its keys to be in.
#[derive(Clone, Copy)]
pub(crate) struct Route {
    pub range: RangeId,
    pub bounds_version: u64,
    pub layout: RawLayout,
}

/// Why a request failed. It had no effect, unless the failure is `Unknown`.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("a key lies outside range {}", .range.id)]
    OutsideRange { stored_key: Bytes, range: Arc<Descriptor> },
    #[error("the request is for node {asked}, and this is node {actual}")]
    WrongNode { asked: NodeId, actual: NodeId },
    #[error("the node is stopping")]
    Stopping,
    /// Repeating the request would not help.
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Txn(#[from] flotilla_txn::Error),
    #[error("{OUTCOME_UNKNOWN}: the write was logged, but a majority has not confirmed it")]
    Unknown,
}

impl From<flotilla_engine::Error> for Failure {
    fn from(error: flotilla_engine::Error) -> Self {
        tracing::error!("a read failed: {error}");
        Self::Invalid(error.to_string())
    }
}

impl From<Malformed> for Failure {
    fn from(error: Malformed) -> Self {
        Self::Invalid(error.to_string())
    }
}

impl From<Failure> for Status {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Refused(Refusal::Changed(_)) => Self::aborted(failure.to_string()),
            Failure::Refused(Refusal::Invalid(cause)) | Failure::Invalid(cause) => {
                Self::failed_precondition(cause)
            }
            _ => Self::unavailable(failure.to_string()),
        }
    }
}

impl Route {
    /// Checks the client's picture of the range against the real one.
    fn check<'a>(
        &self,
        range: &Arc<Descriptor>,
        stored_keys: impl IntoIterator<Item = &'a Bytes>,
    ) -> Result<(), Failure> {
        if range.bounds_version != self.bounds_version {
            return Err(Refusal::Changed(range.clone()).into());
        }
        let table = self.layout.table();
        if range.table() != table {
            return Err(Failure::Invalid(format!("range {} is not in the {table} table", range.id)));
        }
        match stored_keys.into_iter().find(|key| !range.span.contains(key)) {
            Some(key) => Err(Failure::OutsideRange { stored_key: key.clone(), range: range.clone() }),
            None => Ok(()),
        }
    }
}

pub(crate) fn too_large(what: &str, size: usize, limit: usize) -> Failure {
    Failure::Invalid(format!("the {what} is too large: {size}, where the limit is {limit}"))
}

impl Node {
    pub fn standing(&self, range: RangeId) -> Result<Standing, Failure> {
        Ok(self.store.gate(range).ok_or(Refusal::NoReplica)?.standing())
    }

    /// Under the leader's lease if there is one, else by read index.
    pub async fn read_permit(&self, range: RangeId) -> Result<Permit, Failure> {
        if let Some(permit) = self.store.gate(range).ok_or(Refusal::NoReplica)?.lease_permit(driver::now()) {
            return Ok(permit);
        }
        Ok(self.store.ask(|reply| Input::Read { range, reply }).await.ok_or(Failure::Stopping)??)
    }

    pub async fn propose(
        &self,
        proposal: impl FnOnce(Reply<Result<(), WriteError>>) -> Proposal,
    ) -> Result<(), Failure> {
        let (reply, outcome) = tokio::sync::oneshot::channel();
        match proposal(Box::new(move |outcome| drop(reply.send(outcome)))) {
            // A frozen range must not wait on the pace of clients' writes.
            proposal if proposal.is_admin() => self.store.submit(Input::Propose(proposal)),
            proposal => self.store.propose(vec![proposal]),
        }
        match outcome.await.ok() {
            Some(Ok(())) => Ok(()),
            Some(Err(WriteError::NotDone(refusal))) => Err(refusal.into()),
            Some(Err(WriteError::Unknown)) | None => Err(Failure::Unknown),
        }
    }

    /// Repeats an attempt while the range has no leader worth sending the client to.
    pub async fn through_election<T, F>(&self, mut attempt: impl FnMut() -> F) -> Result<T, Failure>
    where
        F: Future<Output = Result<T, Failure>>,
    {
        let mut held_since = None;
        let outcome = loop {
            match attempt().await {
                Err(Failure::Refused(Refusal::NotLeader(hint)))
                    if hint.is_none_or(|leader| !self.cluster.is_up(leader.node))
                        && held_since.get_or_insert_with(Instant::now).elapsed() < ELECTION_HOLD =>
                {
                    self.cluster.next_change().await;
                }
                outcome => break outcome,
            }
        };
        held_since.inspect(|since| self.metrics.stages.election.observe(since.elapsed()));
        outcome
    }
}
