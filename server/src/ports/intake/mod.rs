//! Bounds the memory that callers can make a node hold for messages on their way in or out. It lies under
//! every call and page of both ports, and knows nothing of what the calls mean.
//!
//! # Invariants
//! 1. A message in transit is either covered by a share of a pool, or charged to its connection.
//! 2. A pool makes callers wait. While any does, a holder that waits on its own caller is disconnected.
//! 3. A charge never waits. While the charges are over their budget, the largest debtor is disconnected.
//! 4. Clients and peers have separate pools, budgets and places for connections.
//! 5. A call takes shares in the order arriving, decoded, replies. So no two calls wait for each other.

mod call;
mod connections;
mod inbound;
mod outbound;
mod pages;
mod pool;
mod socket;
mod streams;

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::http::{Request, Response};
use flotilla_engine::MemoryBudget;
use flotilla_proto::census::Census;
use futures::FutureExt;
use futures::future::BoxFuture;
use rustix::process::{Resource, getrlimit};
use tokio::net::TcpStream;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::Service;
use tonic::service::Routes;

pub(crate) use self::call::Call;
pub(crate) use self::connections::Charge;
use self::connections::{Connection, Connections, Kind};
use self::pages::Visit;
use self::pool::Pools;
pub(crate) use self::pool::Share;
use self::socket::{Origin, Socket};
pub(crate) use self::streams::{decode_stream, encode_stream};
use super::access;
use super::gate::Gate;

/// Before each message: a flag for compression, and the length.
const PREFIX_BYTES: usize = 5;
const MAX_CALLS_PER_CONNECTION: usize = 4096;
/// A node may have one connection of each kind for this much of its memory.
const MEMORY_PER_CONNECTION: u64 = 512 << 10;
const ROUND_EVERY: Duration = Duration::from_secs(1);

pub(crate) struct Intake {
    memory: MemoryBudget,
    gate: Gate,
    census: Census,
    connections: Arc<Connections>,
    clients: Arc<Pools>,
    peers: Arc<Pools>,
}

impl Intake {
    pub fn start(memory: MemoryBudget, gate: Gate) -> Arc<Self> {
        // The rest of the descriptors are RocksDB's, which stops the node if it runs out.
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 4;
        let places = (memory.bytes() / MEMORY_PER_CONNECTION).min(descriptors) as usize;
        let intake = Arc::new(Self {
            memory,
            gate,
            census: Census::of_all_services(),
            connections: Connections::new(places, memory.connections()),
            clients: Arc::new(Pools::new(Kind::Client, memory)),
            peers: Arc::new(Pools::new(Kind::Peer, memory)),
        });
        tokio::spawn(intake.clone().make_rounds());
        intake
    }

    pub fn stream_window(&self) -> u32 {
        self.clients.stream_window as u32
    }

    /// More than all waiting calls can fill, so that they never block one that has its share.
    pub fn connection_window(&self) -> u32 {
        (self.memory.connections() / 2) as u32
    }

    pub fn calls_per_connection(&self) -> u32 {
        (self.memory.connections() / 4 / call::OVERHEAD_BYTES).min(MAX_CALLS_PER_CONNECTION) as u32
    }

    /// A connection counts as a newcomer from before its handshake, and may be closed for a newer one.
    pub async fn accept(self: Arc<Self>, stream: io::Result<TcpStream>) -> io::Result<Socket> {
        let stream = stream?;
        let connection = self.connections.open(stream.peer_addr()?);
        let opened = tokio::select! {
            opened = self.gate.open(stream, connection.from) => opened,
            () = connection.closed() => Err(io::ErrorKind::ConnectionAborted.into()),
        };
        let (stream, caller) = opened.inspect_err(|_| connection.close())?;
        Ok(Socket::new(stream, Origin { connection, caller: Arc::new(caller) }))
    }

    pub fn guard(self: &Arc<Self>, routes: Routes) -> Guarded {
        Guarded { intake: self.clone(), routes: routes.prepare() }
    }

    /// Patience is counted in rounds, so that callers are not blamed for a pause of the node.
    async fn make_rounds(self: Arc<Self>) {
        loop {
            tokio::time::sleep(ROUND_EVERY).await;
            self.connections.forget_discarded_data();
            self.clients.evict_stalled();
            self.peers.evict_stalled();
        }
    }

    fn begin(&self, connection: &Arc<Connection>, request: &Request<Body>) -> Result<Arc<Call>, Status> {
        let is_peer = request.uri().path().starts_with("/flotilla.peer.Peer/");
        let pools = match connection.settle(if is_peer { Kind::Peer } else { Kind::Client })? {
            Kind::Peer => &self.peers,
            _ if connection.has_room_for_call(call::OVERHEAD_BYTES) => &self.clients,
            _ => {
                return Err(Status::resource_exhausted(
                    "too many calls are open at the node; make fewer at once, or raise --memory",
                ));
            }
        };
        Ok(Call::new(connection.clone(), pools.clone()))
    }
}

/// A port's services, behind the node's gate and budgets.
#[derive(Clone)]
pub(crate) struct Guarded {
    intake: Arc<Intake>,
    routes: Routes,
}

impl Service<Request<Body>> for Guarded {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut request: Request<Body>) -> Self::Future {
        let Some(Origin { connection, caller }) = request.extensions().get() else {
            return std::future::ready(Ok(Status::internal("a call has no connection").into_http())).boxed();
        };
        if let Some(refusal) = self.intake.gate.refusal(caller, connection.from, &request) {
            return std::future::ready(Ok(refusal.map(|body| Visit::on(connection).answer(body)))).boxed();
        }
        if !access::is_call(request.uri().path()) {
            let visit = Visit::on(connection);
            let charged = |page: Response<Body>| page.map(|body| visit.answer(body));
            return self.routes.call(request).map(|page| page.map(charged)).boxed();
        }
        let method = self.intake.census.method(request.uri().path());
        let call = match self.intake.begin(connection, &request) {
            Ok(call) => call,
            Err(refusal) => return std::future::ready(Ok(refusal.into_http())).boxed(),
        };
        let is_gzip = request.headers().get("grpc-encoding").is_some_and(|name| name == "gzip");
        request.extensions_mut().insert(call.clone());
        let keeps_buffer = streams::keeps_buffer(request.uri().path());
        let request =
            request.map(|body| inbound::messages(body, call.clone(), method, is_gzip, keeps_buffer));
        let reply = move |response: Response<Body>| {
            call.request.lock().take();
            response.map(|body| outbound::replies(body, call))
        };
        self.routes.call(request).map(|response| response.map(reply)).boxed()
    }
}
