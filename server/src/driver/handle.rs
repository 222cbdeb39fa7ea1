//! How the rest of the node talks to the store's task.

use std::sync::Arc;

use flotilla_proto::RangeId;
use flotilla_raftstore::{Envelope, Gate, Gates, Input, Proposal, Reply, Time};
use flotilla_snapshot::{Judge, Offer, SnapshotId, Source, Stage, Verdict};
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::{Semaphore, oneshot};

use super::Event;

#[derive(Clone)]
pub(crate) struct StoreHandle(Arc<Shared>);

struct Shared {
    events: UnboundedSender<Event>,
    gates: Arc<Gates>,
    /// For messages that have arrived and not been looked at. When it is used up, peers' streams wait.
    inbox_budget: Arc<Semaphore>,
    inbox_bytes: usize,
}

impl StoreHandle {
    pub(super) fn new(events: UnboundedSender<Event>, gates: Arc<Gates>, inbox_bytes: usize) -> Self {
        Self(Arc::new(Shared {
            events,
            gates,
            inbox_budget: Arc::new(Semaphore::new(inbox_bytes)),
            inbox_bytes,
        }))
    }

    pub fn gate(&self, range: RangeId) -> Option<Arc<Gate>> {
        self.0.gates.get(range)
    }

    /// Once the store has stopped, events are dropped.
    pub(super) fn send(&self, event: Event) {
        let _ = self.0.events.send(event);
    }

    pub fn submit(&self, input: Input) {
        self.send(Event::Input(Box::new(input)));
    }

    /// The proposals may wait a moment for others to share their round.
    pub fn propose(&self, proposals: Vec<Proposal>) {
        if !proposals.is_empty() {
            self.send(Event::Proposals(proposals));
        }
    }

    /// Submits at once. The answer is `None` if the node stops first.
    pub fn ask<T: Send + 'static, F: FnOnce(Reply<T>) -> Input>(
        &self,
        input: F,
    ) -> impl Future<Output = Option<T>> + use<T, F> {
        let (reply, answer) = oneshot::channel();
        self.submit(input(Box::new(move |value| drop(reply.send(value)))));
        async { answer.await.ok() }
    }

    pub async fn deliver(&self, batch: Vec<Envelope>) {
        let bytes = batch.iter().map(Envelope::size).sum::<usize>().min(self.0.inbox_bytes);
        if let Ok(share) = self.0.inbox_budget.clone().acquire_many_owned(bytes as u32).await {
            self.send(Event::Messages(batch, share));
        }
    }

    /// Returns when the writes already handed out are done.
    pub async fn stop(&self) {
        self.send(Event::Stop);
        self.0.events.closed().await;
    }
}

impl Judge for StoreHandle {
    fn consider(&self, offer: Offer, stage: Stage) -> impl Future<Output = Option<Verdict>> + Send {
        self.ask(move |reply| Input::Offer { offer: offer.into(), stage, reply })
    }

    fn withdraw(&self, range: RangeId, snapshot: SnapshotId) {
        self.submit(Input::OfferWithdrawn { range, snapshot });
    }
}

impl Source for StoreHandle {
    fn now(&self) -> Time {
        super::now()
    }

    fn whole_since(&self, range: RangeId) -> Option<Time> {
        self.gate(range).map(|gate| gate.opened_at())
    }
}
