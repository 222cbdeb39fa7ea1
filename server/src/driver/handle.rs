//! How the rest of the node talks to the store's thread.

use std::sync::Arc;
use std::thread::JoinHandle;

use crossbeam_channel::Sender;
use flotilla_proto::RangeId;
use flotilla_raftstore::{Envelope, Gate, Gates, Input, Reply, Time};
use flotilla_snapshot::{Judge, Offer, SnapshotId, Source, Stage, Verdict};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot};

use super::Event;

/// Messages that have arrived and not been looked at. When it is used up, peers' streams wait.
const INBOX_BYTES: usize = 128 << 20;

#[derive(Clone)]
pub(crate) struct StoreHandle(Arc<Shared>);

struct Shared {
    events: Sender<Event>,
    gates: Arc<Gates>,
    inbox_budget: Arc<Semaphore>,

    thread: Mutex<Option<JoinHandle<()>>>,
}

impl StoreHandle {
    pub(super) fn new(events: Sender<Event>, gates: Arc<Gates>) -> Self {
        let inbox_budget = Arc::new(Semaphore::new(INBOX_BYTES));
        Self(Arc::new(Shared { events, gates, inbox_budget, thread: Mutex::default() }))
    }

    pub(super) fn attach(&self, thread: JoinHandle<()>) {
        *self.0.thread.lock() = Some(thread);
    }

    pub fn gate(&self, range: RangeId) -> Option<Arc<Gate>> {
        self.0.gates.get(range)
    }

    /// Once the store has stopped, inputs are dropped.
    pub fn submit(&self, input: Input) {
        let _ = self.0.events.send(Event::Input(input));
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
        let bytes = batch.iter().map(Envelope::size).sum::<usize>().min(INBOX_BYTES);
        if let Ok(share) = self.0.inbox_budget.clone().acquire_many_owned(bytes as u32).await {
            let _ = self.0.events.send(Event::Messages(batch, share));
        }
    }

    /// Returns when the writes already handed out are done.
    pub fn stop(&self) {
        let _ = self.0.events.send(Event::Stop);
        if let Some(thread) = self.0.thread.lock().take() {
            let _ = thread.join();
        }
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
