//! Keeps a reply's memory accounted for until it is written to the socket, and notes the caller's progress.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::Frame;
use tonic::Status;
use tonic::body::Body;

use super::pool::{Holder, STEP_BYTES, TINY_BYTES};
use super::{Call, Charge, Share};

pub(super) fn replies(body: Body, call: Arc<Call>) -> Body {
    Body::new(Outbound { body, call, rest: Bytes::new() })
}

struct Outbound {
    body: Body,
    call: Arc<Call>,
    rest: Bytes,
}

/// HTTP/2 drops this when it has written the last slice, or given up.
struct Encoded {
    bytes: Bytes,
    _shares: Vec<Share>,
    _charge: Charge,
    holder: Arc<Holder>,
}

impl Drop for Encoded {
    fn drop(&mut self) {
        self.holder.unsent.fetch_sub(1, Relaxed);
    }
}

impl AsRef<[u8]> for Encoded {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Outbound {
    fn account_for(&self, bytes: Bytes) -> Bytes {
        let shares = std::mem::take(&mut *self.call.leaving.lock());
        if shares.is_empty() && bytes.len() <= TINY_BYTES {
            return bytes;
        }
        let charge = self.call.charge(if shares.is_empty() { bytes.len() } else { 0 });
        let holder = self.call.holder.clone();
        holder.unsent.fetch_add(1, Relaxed);
        Bytes::from_owner(Encoded { bytes, _shares: shares, _charge: charge, holder })
    }
}

impl http_body::Body for Outbound {
    type Data = Bytes;
    type Error = Status;

    /// The next step is asked for only as the caller makes room for the last.
    fn poll_frame(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        if self.rest.is_empty() {
            self.rest = Bytes::new();
            self.call.holder.is_asking.store(true, Relaxed);
            match ready!(Pin::new(&mut self.body).poll_frame(task)?).map(Frame::into_data) {
                Some(Ok(bytes)) => self.rest = self.account_for(bytes),
                Some(Err(trailers)) => return Poll::Ready(Some(Ok(trailers))),
                None => return Poll::Ready(None),
            }
        }
        self.call.holder.is_asking.store(false, Relaxed);
        self.call.holder.taking.begin();
        let length = self.rest.len().min(STEP_BYTES);
        Poll::Ready(Some(Ok(Frame::data(self.rest.split_to(length)))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.is_end_stream()
    }
}
