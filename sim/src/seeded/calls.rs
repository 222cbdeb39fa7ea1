//! A model of the server's calls between nodes: getting something done by a range's leader.

use std::sync::Arc;
use std::time::Duration;

use flotilla_proto::storage::command::Kind;
use flotilla_proto::{Descriptor, NodeId, RangeId, storage};
use flotilla_raftstore::{Command, Input, Permit, Proposal, Refusal, WriteError};

use super::Context;
use crate::Answer;

/// How long an administrative step may go without progress.
pub(super) const PATIENCE: Duration = Duration::from_secs(15);
const CALL_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Failure {
    /// The same call may succeed in a moment.
    Passing,
    /// The range has changed since the call was made up.
    Outdated,
    Final,
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Changed(_) => Self::Outdated,
            Refusal::Invalid(_) => Self::Final,
            _ => Self::Passing,
        }
    }
}

#[derive(Clone, Debug)]
pub(super) enum Request {
    Describe,
    Propose { bounds_version: u64, kind: Kind },
    HandOver(NodeId),
}

/// The range's descriptor after a request.
pub(super) type Described = Result<Arc<Descriptor>, Failure>;

impl Context {
    /// The other node goes on with a call that its caller has given up.
    pub fn begin_call<F: Future<Output = Described> + 'static>(
        &self,
        to: NodeId,
        handler: impl FnOnce(Self) -> F + 'static,
    ) -> Answer<Described> {
        let (from, (reply, answer)) = (self.node(), Answer::expect());
        self.spawn_on(to, |cx| async move {
            if cx.travel(from, to).await {
                let outcome = handler(cx.clone()).await;
                if cx.travel(to, from).await {
                    reply(outcome);
                }
            }
        });
        answer
    }

    /// Returns whether the message arrives.
    async fn travel(&self, from: NodeId, to: NodeId) -> bool {
        if from == to {
            return true;
        }
        let conditions = self.sim().conditions.clone();
        let is_cut = self.sim().network.cut.contains(&(from, to));
        let latency = conditions.latency.draw(&mut self.rng.borrow_mut());
        self.sleep(latency).await;
        !is_cut && !self.chance(conditions.loss_chance)
    }

    /// Makes one attempt.
    pub async fn ask_leader(&self, leader: NodeId, range: RangeId, request: Request) -> Described {
        let answer = self.begin_call(leader, move |cx| async move { cx.lead(range, request).await });
        let descriptor = self.answer(answer, CALL_TIMEOUT).await.ok_or(Failure::Passing)??;
        self.view().directory.learn(&descriptor);
        Ok(descriptor)
    }

    /// Repeats a request until it gets a final answer, and says who gave it.
    pub async fn at_leader(
        &self,
        range: RangeId,
        request: Request,
    ) -> Result<(NodeId, Arc<Descriptor>), Failure> {
        let deadline = self.now() + PATIENCE;
        while self.now() < deadline {
            if let Some(leader) = self.live_leader(range)? {
                match self.ask_leader(leader, range, request.clone()).await {
                    Err(Failure::Passing) => {}
                    outcome => return outcome.map(|descriptor| (leader, descriptor)),
                }
            }
            self.sleep_ms(10..=200).await;
        }
        Err(Failure::Final)
    }

    pub async fn describe(&self, range: RangeId) -> Described {
        Ok(self.at_leader(range, Request::Describe).await?.1)
    }

    pub async fn propose_at_leader(&self, range: RangeId, bounds_version: u64, kind: Kind) -> Described {
        Ok(self.at_leader(range, Request::Propose { bounds_version, kind }).await?.1)
    }

    /// An error if the range is known not to exist.
    pub fn live_leader(&self, range: RangeId) -> Result<Option<NodeId>, Failure> {
        let view = self.view();
        match view.directory.get(range) {
            Some(entry) => Ok(entry.leader().map(|leader| leader.node).filter(|node| view.is_up(*node))),
            None if view.directory.gaps() > 0 => Ok(None),
            None => Err(Failure::Final),
        }
    }

    async fn lead(&self, range: RangeId, request: Request) -> Described {
        match request {
            Request::Describe => return Ok(self.read_permit(range).await?.0.descriptor().clone()),
            Request::Propose { bounds_version, kind } => {
                tracing::trace!(node = self.node().0, range = range.0, bounds_version, ?kind, "proposing");
                let command = Command::from_wire(storage::Command { bounds_version, kind: Some(kind) });
                match self.propose(range, command.expect("the command is well-formed"), None).await {
                    Err(WriteError::NotDone(refusal)) => return Err(refusal.into()),
                    Err(WriteError::Unknown) => return Err(Failure::Passing),
                    Ok(()) => {}
                }
            }
            Request::HandOver(to) => {
                self.ask_store(|reply| Input::TransferLeader { range, to, reply }).await?
            }
        }
        Ok(self.sim().standing(self.node(), range).ok_or(Failure::Passing)?.descriptor)
    }

    /// Under the lease if there is one, else by read index. Also returns whether there was one.
    pub async fn read_permit(&self, range: RangeId) -> Result<(Permit, bool), Refusal> {
        self.sim().standing(self.node(), range).ok_or(Refusal::NoReplica)?;
        let leased = self.sim().lease_permit(self.node(), range);
        let (permit, is_leased) = match leased {
            Some(permit) => (permit, true),
            None => (self.ask_store(|reply| Input::Read { range, reply }).await?, false),
        };
        self.permits.borrow_mut().keep(&self.sim(), self.node(), permit.clone());
        Ok((permit, is_leased))
    }

    pub async fn propose(
        &self,
        range: RangeId,
        command: Command,
        after: Option<&Permit>,
    ) -> Result<(), WriteError> {
        self.ask_store(|reply| {
            let proposal = Proposal::new(range, command, reply);
            Input::Propose(after.into_iter().fold(proposal, Proposal::after_read))
        })
        .await
    }

    async fn ask_store<T: Clone + Send + Sync + 'static>(
        &self,
        input: impl FnOnce(flotilla_raftstore::Reply<T>) -> Input,
    ) -> T {
        let answer = self.sim().ask(self.node(), input);
        self.answer(answer, Duration::MAX).await.expect("a running store answers every request")
    }
}
