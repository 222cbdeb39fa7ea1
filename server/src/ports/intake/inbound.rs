//! Passes a call's requests on one at a time, each whole, uncompressed, and only once there is room for
//! what it decodes to.

use std::future::poll_fn;
use std::io::Read;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker, ready};

use bytes::{BufMut, Bytes, BytesMut};
use flate2::bufread::GzDecoder;
use flotilla_proto::census::{MAX_LIST_ITEMS, Method};
use flotilla_proto::limits::MAX_REQUEST_BYTES;
use http_body::{Body as _, Frame};
use http_body_util::StreamBody;
use tonic::Status;
use tonic::body::Body;

use super::pool::{STEP_BYTES, Share};
use super::{Call, Charge, PREFIX_BYTES};

/// What an item of a list may decode to, though it take one byte on the wire.
const ITEM_BYTES: usize = 256;
/// A message joins the queue for room when this much of it has come, so that a bare promise holds nothing.
const EARNEST_BYTES: usize = 16 << 10;

pub(super) fn messages(
    body: Body,
    call: Arc<Call>,
    method: Option<Method>,
    is_gzip: bool,
    keeps_buffer: bool,
) -> Body {
    call.holder.connection.calls_not_reading.fetch_add(1, Relaxed);
    let source = Source { body, call: call.clone(), rest: Bytes::new(), is_reading: false };
    let buffer = keeps_buffer.then(|| (0, call.charge(0)));
    let inbound = Inbound { source, call, buffer, method, is_gzip, has_had_one: false, on_stream: None };
    Body::new(StreamBody::new(futures::stream::try_unfold(inbound, |mut inbound| async move {
        Ok::<_, Status>(inbound.next().await?.map(|message| (Frame::data(message), inbound)))
    })))
}

struct Inbound {
    source: Source,
    call: Arc<Call>,
    method: Option<Method>,
    is_gzip: bool,
    has_had_one: bool,
    /// What covers a stream's last message until the next is asked for.
    on_stream: Option<(Share, Charge)>,
    /// The size of a stream's largest message so far, if its decoder keeps that much.
    buffer: Option<(usize, Charge)>,
}

impl Inbound {
    /// The message comes with its prefix.
    async fn next(&mut self) -> Result<Option<Bytes>, Status> {
        self.on_stream = None;
        if !poll_fn(|task| self.source.poll_more(task)).await? {
            self.call.holder.sending.end();
            return Ok(None);
        }
        if std::mem::replace(&mut self.has_had_one, true) && !self.is_stream() {
            return Err(Status::invalid_argument("this call takes one request, and was sent more"));
        }
        let mut charge = self.call.charge(0);
        let (message, arriving) = match self.source.whole_message() {
            Some(message) => (message, Share::default()),
            None => Box::pin(self.gather(&mut charge)).await?,
        };
        let (pool, holder) = (&self.call.pools.decoded, &self.call.holder);
        let mut plain = self.inflate(&message)?;
        let bytes = self.decoded_bytes(&plain)?;
        let share = match pool.try_take(holder, bytes) {
            Some(share) => share,
            None => {
                drop(plain);
                let held = arriving.leaves(message.len());
                let place =
                    self.call.pools.waiting.try_acquire_many(if self.is_stream() { 0 } else { held as u32 });
                let _place = place.map_err(|_| too_many_waiting())?;
                charge.set(held);
                let share = Box::pin(pool.take(holder, bytes)).await;
                plain = self.inflate(&message)?;
                share
            }
        };
        charge.set(share.leaves(bytes));
        if self.is_stream() {
            self.on_stream = Some((share, charge));
            if let Some((largest, kept)) = &mut self.buffer {
                *largest = plain.len().max(*largest);
                kept.set(*largest);
            }
        } else {
            *self.call.request.lock() = Some((share, charge));
            // The handler runs only when the caller has ended its side.
            holder.sending.begin();
        }
        Ok(Some(plain))
    }

    fn is_stream(&self) -> bool {
        self.method.as_ref().is_some_and(Method::takes_stream)
    }

    async fn gather(&mut self, charge: &mut Charge) -> Result<(Bytes, Share), Status> {
        let mut message = BytesMut::new();
        self.source.fill(&mut message, PREFIX_BYTES).await?;
        let length = framed_length(&message).unwrap_or_default();
        check_size(length - PREFIX_BYTES)?;
        charge.set(length.min(EARNEST_BYTES));
        self.source.fill(&mut message, length.min(EARNEST_BYTES)).await?;
        let share = self.room_to_arrive(length, message.len()).await?;
        charge.set(share.leaves(length));
        message.reserve(length - message.len());
        while message.len() < length {
            self.call.holder.sending.begin();
            let step = length.min(message.len() + STEP_BYTES);
            self.source.fill(&mut message, step).await?;
        }
        self.call.holder.sending.end();
        Ok((message.freeze(), share))
    }

    async fn room_to_arrive(&mut self, length: usize, arrived: usize) -> Result<Share, Status> {
        let (pools, holder) = (&self.call.pools, &self.call.holder);
        if let Some(share) = pools.arriving.try_take(holder, length) {
            return Ok(share);
        }
        // Refusing a stream would fail every request on it.
        let sent_meanwhile = if self.is_stream() { 0 } else { length.min(pools.stream_window) };
        if let Ok(_place) = pools.waiting.try_acquire_many(sent_meanwhile as u32) {
            return Ok(pools.arriving.take(holder, length).await);
        }
        // Data that came after the refusal would count as unread.
        let mut left = length - arrived;
        while left > 0 {
            left -= self.source.take(left).await?.len();
        }
        Err(too_many_waiting())
    }

    fn inflate(&self, message: &Bytes) -> Result<Bytes, Status> {
        match message[0] {
            0 => return Ok(message.clone()),
            1 if self.is_gzip => {}
            _ => return Err(Status::unimplemented("a request may be compressed with gzip only")),
        }
        let mut plain = vec![0; PREFIX_BYTES];
        let mut decoder = GzDecoder::new(&message[PREFIX_BYTES..]).take(MAX_REQUEST_BYTES as u64 + 1);
        let length = decoder
            .read_to_end(&mut plain)
            .map_err(|error| Status::invalid_argument(format!("the request is not valid gzip: {error}")))?;
        check_size(length)?;
        plain[1..PREFIX_BYTES].copy_from_slice(&(length as u32).to_be_bytes());
        Ok(plain.into())
    }

    fn decoded_bytes(&self, plain: &[u8]) -> Result<usize, Status> {
        match self.method.as_ref().map_or(0, |method| method.list_items(&plain[PREFIX_BYTES..])) {
            items @ ..=MAX_LIST_ITEMS => Ok(plain.len() + items * ITEM_BYTES),
            _ => Err(Status::out_of_range(format!(
                "the request is too large: its lists have over {MAX_LIST_ITEMS} items; send it in parts"
            ))),
        }
    }
}

fn too_many_waiting() -> Status {
    Status::resource_exhausted(
        "too many large requests are waiting at the node; send fewer at once, or raise --memory",
    )
}

fn check_size(bytes: usize) -> Result<(), Status> {
    let words = || format!("the request is too large: over {MAX_REQUEST_BYTES} bytes; send it in parts");
    if bytes > MAX_REQUEST_BYTES { Err(Status::out_of_range(words())) } else { Ok(()) }
}

/// The length of the message that `bytes` start with, its prefix included.
fn framed_length(bytes: &[u8]) -> Option<usize> {
    Some(PREFIX_BYTES + u32::from_be_bytes(*bytes.get(1..)?.first_chunk()?) as usize)
}

/// A call's bytes as they come.
struct Source {
    body: Body,
    call: Arc<Call>,
    rest: Bytes,
    is_reading: bool,
}

impl Source {
    fn whole_message(&mut self) -> Option<Bytes> {
        let length = framed_length(&self.rest).filter(|length| *length <= self.rest.len())?;
        Some(self.rest.split_to(length))
    }

    async fn fill(&mut self, message: &mut BytesMut, length: usize) -> Result<(), Status> {
        while message.len() < length {
            message.put(self.take(length - message.len()).await?);
        }
        Ok(())
    }

    async fn take(&mut self, most: usize) -> Result<Bytes, Status> {
        if !poll_fn(|task| self.poll_more(task)).await? {
            return Err(Status::invalid_argument("the call ended halfway through a request"));
        }
        Ok(self.rest.split_to(most.min(self.rest.len())))
    }

    /// False at the end of the call.
    fn poll_more(&mut self, task: &mut Context<'_>) -> Poll<Result<bool, Status>> {
        while self.rest.is_empty() {
            // An empty slice would keep its whole buffer alive.
            self.rest = Bytes::new();
            let frame = Pin::new(&mut self.body).poll_frame(task);
            self.set_reading(frame.is_pending());
            let Some(frame) = ready!(frame) else { return Poll::Ready(Ok(false)) };
            self.rest = frame?.into_data().unwrap_or_default();
            self.call.holder.connection.note_read(self.rest.len());
        }
        Poll::Ready(Ok(true))
    }

    fn set_reading(&mut self, is_reading: bool) {
        let count = &self.call.holder.connection.calls_not_reading;
        match (std::mem::replace(&mut self.is_reading, is_reading), is_reading) {
            (false, true) => _ = count.fetch_sub(1, Relaxed),
            (true, false) => _ = count.fetch_add(1, Relaxed),
            _ => {}
        }
    }
}

impl Drop for Source {
    fn drop(&mut self) {
        // What is buffered goes with the body, so it no longer counts as unread.
        while !self.body.is_end_stream() {
            self.rest = Bytes::new();
            if !matches!(self.poll_more(&mut Context::from_waker(Waker::noop())), Poll::Ready(Ok(true))) {
                break;
            }
        }
        self.set_reading(true);
    }
}
