//! A stream that counts the data which HTTP/2 buffers for calls, and that the node can hang up.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tonic::transport::server::Connected;

use super::connections::Connection;
use crate::ports::access::Caller;
use crate::ports::gate::Transport;

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const FRAME_HEADER_BYTES: usize = 9;
const DATA_FRAME: u8 = 0;

/// Every request carries that of its connection.
#[derive(Clone)]
pub(crate) struct Origin {
    pub(super) connection: Arc<Connection>,
    pub(super) caller: Arc<Caller>,
}

pub(crate) struct Socket {
    stream: Box<dyn Transport>,
    origin: Origin,
    frames: Frames,
}

impl Socket {
    pub(super) fn new(stream: Box<dyn Transport>, origin: Origin) -> Self {
        Self { stream, origin, frames: Frames::default() }
    }

    fn stream(&mut self, task: &Context<'_>) -> io::Result<Pin<&mut Box<dyn Transport>>> {
        self.origin.connection.socket_task.register(task.waker());
        if self.origin.connection.is_closed() {
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        Ok(Pin::new(&mut self.stream))
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.origin.connection.close();
    }
}

impl Connected for Socket {
    type ConnectInfo = Origin;

    fn connect_info(&self) -> Origin {
        self.origin.clone()
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(self.stream(task)?.poll_read(task, buffer))?;
        let data_bytes = self.frames.data_in(&buffer.filled()[before..]);
        self.origin.connection.note_received(data_bytes);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, task: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.stream(task)?.poll_write(task, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.stream(task)?.poll_write_vectored(task, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(task)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(task)
    }
}

/// Follows the frame boundaries of HTTP/2. The HTTP library does not say how much it has buffered.
#[derive(Default)]
struct Frames {
    preface_seen: usize,
    is_http1: bool,
    header: Vec<u8>,
    payload_left: usize,
    is_data: bool,
}

impl Frames {
    /// How many of the next bytes are the payload of data frames.
    fn data_in(&mut self, mut bytes: &[u8]) -> usize {
        let mut data_bytes = 0;
        while !bytes.is_empty() && !self.is_http1 {
            let mut take = |most: usize| bytes.split_off(..most.min(bytes.len())).unwrap_or_default();
            if self.preface_seen < PREFACE.len() {
                let part = take(PREFACE.len() - self.preface_seen);
                self.is_http1 = !PREFACE[self.preface_seen..].starts_with(part);
                self.preface_seen += part.len();
            } else if self.payload_left > 0 {
                let length = take(self.payload_left).len();
                self.payload_left -= length;
                data_bytes += if self.is_data { length } else { 0 };
            } else {
                self.header.extend_from_slice(take(FRAME_HEADER_BYTES - self.header.len()));
                if let [high, middle, low, kind, _, _, _, _, _] = self.header[..] {
                    self.payload_left = u32::from_be_bytes([0, high, middle, low]) as usize;
                    self.is_data = kind == DATA_FRAME;
                    self.header.clear();
                }
            }
        }
        data_bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_data_of_http2_is_counted_wherever_the_reads_end() {
        let frame = |kind, length: u16| {
            [&[0], &length.to_be_bytes()[..], &[kind, 0, 0, 0, 0, 1], &vec![0; length.into()]].concat()
        };
        let frames = [frame(1, 40), frame(0, 300), frame(0, 0), frame(6, 8), frame(0, 5)].concat();
        for (opening, expected) in [(PREFACE, 305), (b"POST /metrics HTTP/1.1\r\n", 0)] {
            for size in 1..50 {
                let (mut counter, bytes) = (Frames::default(), [opening, &frames].concat());
                assert_eq!(bytes.chunks(size).map(|part| counter.data_in(part)).sum::<usize>(), expected);
            }
        }
    }
}
