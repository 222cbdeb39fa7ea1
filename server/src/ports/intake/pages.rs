//! Charges a page or a refusal to its connection, until it is written to the socket.

use std::sync::Arc;

use bytes::Bytes;
use http_body::Body as _;
use http_body_util::BodyExt;
use tonic::body::Body;

use super::Charge;
use super::call::OVERHEAD_BYTES;
use super::connections::Connection;

/// A request that is no call. It earns its connection no lasting place.
pub(super) struct Visit(Charge);

struct Page {
    bytes: Bytes,
    _charge: Arc<Charge>,
}

impl AsRef<[u8]> for Page {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Visit {
    pub fn on(connection: &Arc<Connection>) -> Self {
        Self(Charge::new(connection.clone(), OVERHEAD_BYTES))
    }

    /// The body is whole, so its size is known.
    pub fn answer(mut self, body: Body) -> Body {
        self.0.set(OVERHEAD_BYTES + body.size_hint().lower() as usize);
        let charge = Arc::new(self.0);
        let keep_charged = move |bytes| Bytes::from_owner(Page { bytes, _charge: charge.clone() });
        Body::new(body.map_frame(move |frame| frame.map_data(&keep_charged)))
    }
}
