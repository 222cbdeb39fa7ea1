//! The encoding of a client's long-lived stream. Tonic's would keep buffers as large as the stream's
//! largest request and reply for as long as it is open.

use std::convert::Infallible;

use axum::http::Response;
use axum::http::header::CONTENT_TYPE;
use bytes::{BufMut, Bytes};
use futures::{Stream, StreamExt};
use http_body::Frame;
use http_body_util::StreamBody;
use prost::Message;
use tonic::Status;
use tonic::metadata::GRPC_CONTENT_TYPE;

use super::PREFIX_BYTES;

/// Whether a client's stream on this path is left to Tonic. Peers are too few for their buffers to add up.
pub(super) fn keeps_buffer(path: &str) -> bool {
    path != "/tikvpb.Tikv/BatchCommands" && !path.starts_with("/flotilla.peer.Peer/")
}

/// `body` must come from the intake, which makes each frame one message.
pub(crate) fn decode_stream<T: Message + Default>(
    body: axum::body::Body,
) -> impl Stream<Item = Result<T, Status>> + Unpin {
    body.into_data_stream().map(|frame| {
        let message = frame.map_err(|error| Status::from_error(error.into_inner()))?.slice(PREFIX_BYTES..);
        T::decode(message).map_err(|error| Status::invalid_argument(error.to_string()))
    })
}

pub(crate) fn encode_stream<T: Message + 'static>(
    messages: impl Stream<Item = Result<T, Status>> + Send + 'static,
) -> Response<axum::body::Body> {
    let frames = futures::stream::unfold(Some(Box::pin(messages)), |messages| async {
        let mut messages = messages?;
        let (frame, rest) = match messages.next().await {
            Some(Ok(message)) => (Frame::data(encode(&message)), Some(messages)),
            Some(Err(status)) => (trailers(status), None),
            None => (trailers(Status::ok("")), None),
        };
        Some((Ok::<_, Infallible>(frame), rest))
    });
    let mut response = Response::new(axum::body::Body::new(StreamBody::new(frames)));
    response.headers_mut().insert(CONTENT_TYPE, GRPC_CONTENT_TYPE);
    response
}

fn encode(message: &impl Message) -> Bytes {
    let length = message.encoded_len();
    let mut bytes = Vec::with_capacity(PREFIX_BYTES + length);
    bytes.put_u8(0);
    bytes.put_u32(length as u32);
    message.encode_raw(&mut bytes);
    bytes.into()
}

fn trailers(status: Status) -> Frame<Bytes> {
    let mut headers = status.into_http::<()>().into_parts().0.headers;
    headers.remove(CONTENT_TYPE);
    Frame::trailers(headers)
}
