//! Asks for timestamps on one stream, as TiKV's clients do: all who are waiting share a request.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use flotilla_client::{Admin, Table};
use flotilla_coordinator::Error;
use flotilla_proto::tikv::pdpb::pd_client::PdClient;
use flotilla_proto::tikv::pdpb::{TsoRequest, TsoResponse};
use flotilla_proto::timestamp::LOGICAL_BITS;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};
use tonic::Streaming;

use crate::target::grpc;

const LARGEST_BATCH: usize = 1024;
const RETRY_PAUSE: Duration = Duration::from_millis(50);

type Waiter = oneshot::Sender<Result<u64, Error>>;

/// Its task ends when the last clone is dropped.
#[derive(Clone)]
pub struct Timestamps(mpsc::Sender<Waiter>);

impl Timestamps {
    /// A node that does not answer within `patience` is left for another.
    pub fn start(admin: Admin, patience: Duration) -> Self {
        let (queue, waiters) = mpsc::channel(LARGEST_BATCH);
        tokio::spawn(serve(waiters, admin, patience));
        Self(queue)
    }

    pub async fn next(&self) -> Result<u64, Error> {
        let (waiter, timestamp) = oneshot::channel();
        let _ = self.0.send(waiter).await;
        timestamp.await.map_err(|_| Error::NoAnswer("the timestamps have stopped".into()))?
    }
}

async fn serve(mut queue: mpsc::Receiver<Waiter>, admin: Admin, patience: Duration) {
    let (mut stream, mut waiters, mut newest) = (None, Vec::new(), 0);
    while !waiters.is_empty() || queue.recv_many(&mut waiters, LARGEST_BATCH).await > 0 {
        let batch = timeout(patience, ask(stream.take(), &admin, waiters.len() as u32)).await;
        let Ok(Ok((open, first))) = batch else {
            sleep(RETRY_PAUSE).await;
            waiters.retain(|waiter| !waiter.is_closed());
            continue;
        };
        stream = Some(open);
        for (waiter, timestamp) in waiters.drain(..).zip(first..) {
            let went_back = || Error::Unexpected(format!("timestamp {timestamp} came after {newest}"));
            let _ = waiter.send((timestamp > newest).then_some(timestamp).ok_or_else(went_back));
            newest = newest.max(timestamp);
        }
    }
}

struct Stream {
    requests: mpsc::Sender<TsoRequest>,
    replies: Streaming<TsoResponse>,
}

/// Returns the first of `count` timestamps in a row.
async fn ask(stream: Option<Stream>, admin: &Admin, count: u32) -> Result<(Stream, u64)> {
    let mut stream = match stream {
        Some(stream) => stream,
        None => connect(admin).await?,
    };
    stream.requests.send(TsoRequest { header: None, count }).await?;
    let reply = stream.replies.message().await?.context("the stream has ended")?;
    let last = reply.timestamp.context("the reply has no timestamp")?;
    ensure!(reply.count == count, "the reply is for another request");
    let last = ((last.physical as u64) << LOGICAL_BITS) + last.logical as u64;
    Ok((stream, last.saturating_sub(u64::from(count) - 1)))
}

/// To the node that issues timestamps. If that is not known, to any, which passes the requests on.
async fn connect(admin: &Admin) -> Result<Stream> {
    let (ranges, status) = tokio::try_join!(admin.ranges(), admin.status())?;
    let leader = ranges.iter().find(|range| range.table() == Table::System).map(|range| range.leader);
    let node = status.nodes.iter().find(|node| Some(node.id) == leader).or(fastrand::choice(&status.nodes));
    let mut stub = PdClient::new(grpc::channel(&node.context("no node is known")?.address, admin.tls())?);
    let (requests, mut unsent) = mpsc::channel(1);
    let replies = stub.tso(futures::stream::poll_fn(move |context| unsent.poll_recv(context))).await?;
    Ok(Stream { requests, replies: replies.into_inner() })
}
