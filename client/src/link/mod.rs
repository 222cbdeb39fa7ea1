//! One batched stream to each node. A link lasts for one stream, and the next request after its end
//! makes a new link.

mod outbox;

use std::sync::Arc;
use std::time::Duration;

use flotilla_proto::STREAM_DRAINED;
use flotilla_proto::limits::MAX_REPLY_BYTES;
use flotilla_proto::tikv::tikvpb::BatchCommandsResponse;
use flotilla_proto::tikv::tikvpb::tikv_client::TikvClient;
use flotilla_tls::Tls;
use parking_lot::{Mutex, RwLock};
use rustc_hash::FxHashMap;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};
use tonic::Streaming;

use self::outbox::Outbox;
pub(crate) use self::outbox::{Broken, Call, Outcome};
use crate::transport::{Address, KeepAlive, describe};
use crate::wire::Request;

/// How long a link that could not open goes on failing calls, so that they do not each dial.
const REDIAL_AFTER: Duration = Duration::from_millis(50);

pub(crate) struct Links {
    by_address: RwLock<FxHashMap<Address, Arc<Link>>>,
    tls: Option<Tls>,
}

impl Links {
    pub fn new(tls: Option<Tls>) -> Self {
        Self { by_address: RwLock::default(), tls }
    }

    pub fn to(&self, address: &Address) -> Arc<Link> {
        if let Some(link) = self.by_address.read().get(address).filter(|link| !link.has_ended()) {
            return link.clone();
        }
        let mut links = self.by_address.write();
        links.retain(|_, link| !link.has_ended());
        links
            .entry(address.clone())
            .or_insert_with(|| Arc::new(Link::dial(address.clone(), self.tls.clone())))
            .clone()
    }
}

pub(crate) struct Link {
    shared: Arc<Shared>,
    task: JoinHandle<()>,
}

struct Shared {
    outbox: Outbox,
    last_reply: Mutex<Option<Instant>>,
}

impl Link {
    fn dial(address: Address, tls: Option<Tls>) -> Self {
        let shared = Arc::new(Shared { outbox: Outbox::new(), last_reply: Mutex::new(None) });
        Self { task: tokio::spawn(Driver(shared.clone()).run(address, tls)), shared }
    }

    pub fn try_submit(&self, request: Request) -> Result<Call<'_>, Box<Request>> {
        self.shared.outbox.try_submit(request)
    }

    /// Queues a request once there is room. If this is cancelled, the request was not sent.
    pub fn submit(&self, request: Request) -> impl Future<Output = Call<'_>> {
        self.shared.outbox.submit(request)
    }

    pub fn has_replied_within(&self, period: Duration) -> bool {
        self.shared.last_reply.lock().is_some_and(|at| at.elapsed() < period)
    }

    fn has_ended(&self) -> bool {
        self.task.is_finished()
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Owns the stream. However its task ends, the outbox is closed, so no call waits in vain.
struct Driver(Arc<Shared>);

impl Driver {
    async fn run(self, address: Address, tls: Option<Tls>) {
        match self.open(&address, tls.as_ref()).await {
            Ok(replies) => self.0.outbox.close(&self.receive(replies).await),
            Err(cause) => {
                self.0.outbox.close(&cause);
                sleep(REDIAL_AFTER).await;
            }
        }
    }

    /// Waits for the node's response headers. A frozen node's kernel still accepts connections, and
    /// a write sent into one would needlessly end as unknown.
    async fn open(
        &self,
        address: &Address,
        tls: Option<&Tls>,
    ) -> Result<Streaming<BatchCommandsResponse>, String> {
        let channel = address.connect(KeepAlive::PATIENT, tls).await.map_err(|cause| cause.to_string())?;
        let mut node = TikvClient::new(channel).max_decoding_message_size(MAX_REPLY_BYTES);
        // The connection pulls messages as it has room for them, so a slow node gets larger ones.
        let shared = self.0.clone();
        let messages = futures::stream::poll_fn(move |cx| shared.outbox.poll_message(cx));
        let replies = node.batch_commands(messages).await.map_err(|status| describe(&status))?;
        self.0.outbox.open();
        Ok(replies.into_inner())
    }

    /// Returns why the stream ended.
    async fn receive(&self, mut replies: Streaming<BatchCommandsResponse>) -> String {
        loop {
            match replies.message().await {
                Ok(Some(message)) if message.request_ids.len() == message.responses.len() => {
                    *self.0.last_reply.lock() = Some(Instant::now());
                    self.0.outbox.deliver(message);
                }
                Ok(Some(_)) => return "the node's replies do not pair up with their ids".into(),
                Ok(None) => return "the node ended the stream".into(),
                Err(status) if status.message() == STREAM_DRAINED => {
                    self.0.outbox.close_untouched("the node is stopping");
                    return describe(&status);
                }
                Err(status) => return describe(&status),
            }
        }
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.0.outbox.close("the runtime that drove the connection has stopped");
    }
}
