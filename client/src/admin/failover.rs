//! Finds a node that answers an administrative call. Every call sent this way is safe to repeat.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use flotilla_proto::CLUSTER_HEADER;
use flotilla_proto::admin::admin_client::AdminClient;
use flotilla_proto::limits::MAX_REPLY_BYTES;
use flotilla_tls::Tls;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};
use tonic::service::{Interceptor, interceptor::InterceptedService};
use tonic::transport::Channel;
use tonic::{Code, Request, Response, Status};

use crate::Error;
use crate::backoff::Backoff;
use crate::options::deadline_after;
use crate::transport::{Address, KeepAlive, NoConnection, describe, is_broken_connection};

/// Enough to outlive many failures, and few enough that a round of a dead cluster ends.
const MAX_LEARNED: usize = 16;

pub(super) type Stub = AdminClient<InterceptedService<Channel, MeantFor>>;

pub(super) fn stub(channel: Channel, cluster: MeantFor) -> Stub {
    AdminClient::with_interceptor(channel, cluster).max_decoding_message_size(MAX_REPLY_BYTES)
}

/// The id of the one cluster that may answer a call. A node of another is unavailable to it.
#[derive(Clone, Copy)]
pub(super) struct MeantFor(pub Option<u64>);

impl Interceptor for MeantFor {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(cluster) = self.0 {
            request.metadata_mut().insert(CLUSTER_HEADER, cluster.into());
        }
        Ok(request)
    }
}

/// Why no node gave an answer.
#[derive(Clone, Debug)]
pub(crate) enum Failure {
    /// Asking again would not help.
    Final(Error),
    /// No node accepted a connection.
    Unreachable(Error),
    /// A later try may succeed.
    Passing(String),
}

/// Why one node gave no answer.
enum Miss {
    NoConnection(NoConnection),
    Broken(String),
    Unavailable(String),
    Final(Error),
}

#[derive(Debug)]
struct Node {
    address: Address,
    /// The user named it, so it is never forgotten.
    given: bool,
    connection: Mutex<Option<Channel>>,
}

impl Node {
    fn new(address: Address, given: bool) -> Arc<Self> {
        Arc::new(Self { address, given, connection: Mutex::new(None) })
    }

    async fn ask<T, F>(&self, all: &Nodes, ask: &impl Fn(Stub) -> F) -> Result<T, Miss>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let connection = self.connection(all.tls.as_ref()).await.map_err(Miss::NoConnection)?;
        let is_bound = !self.given || all.is_confined.load(Relaxed);
        let cluster = MeantFor(is_bound.then(|| all.cluster.load(Relaxed)));
        let status = match ask(stub(connection, cluster)).await {
            Ok(response) => return Ok(response.into_inner()),
            Err(status) => status,
        };
        Err(match status.code() {
            _ if is_broken_connection(&status) => {
                *self.connection.lock() = None;
                Miss::Broken(describe(&status))
            }
            Code::Unavailable => Miss::Unavailable(describe(&status)),
            Code::Unimplemented if status.message().is_empty() => {
                Miss::Final(Error::WrongPort { address: self.address.to_string() })
            }
            _ => Miss::Final(Error::Refused(describe(&status))),
        })
    }

    async fn connection(&self, tls: Option<&Tls>) -> Result<Channel, NoConnection> {
        if let Some(connection) = self.connection.lock().clone() {
            return Ok(connection);
        }
        let connection = self.address.connect(KeepAlive::EAGER, tls).await?;
        Ok(self.connection.lock().get_or_insert(connection).clone())
    }
}

/// The main ports that calls may go to.
#[derive(Debug)]
pub(super) struct Nodes {
    /// In the order to try them: a node that fails goes to the back.
    order: Mutex<VecDeque<Arc<Node>>>,
    /// The cluster that last reported addresses. From here, one of them may lead to another cluster.
    cluster: AtomicU64,
    /// Whether the given addresses too must lead to that cluster.
    is_confined: AtomicBool,
    pub tls: Option<Tls>,
}

impl Nodes {
    pub fn new(endpoints: Vec<Address>, tls: Option<Tls>) -> Self {
        Self {
            order: Mutex::new(endpoints.into_iter().map(|address| Node::new(address, true)).collect()),
            cluster: AtomicU64::default(),
            is_confined: AtomicBool::default(),
            tls,
        }
    }

    pub fn confine(&self) {
        self.is_confined.store(true, Relaxed);
    }

    /// Adds addresses that the cluster reported, displacing the learned ones that stand last.
    pub fn learn<'a>(&self, cluster: u64, addresses: impl Iterator<Item = &'a str>) {
        self.cluster.store(cluster, Relaxed);
        let mut order = self.order.lock();
        for address in addresses.filter_map(|address| Address::parse(address).ok()) {
            if order.iter().any(|node| node.address == address) {
                continue;
            }
            if order.iter().filter(|node| !node.given).count() == MAX_LEARNED
                && let Some(last) = order.iter().rposition(|node| !node.given)
            {
                order.remove(last);
            }
            order.push_back(Node::new(address, false));
        }
    }

    /// Goes round the nodes for `retry_for`. A node that has taken the call has until `limit` to answer.
    pub async fn ask_until<T, F>(
        &self,
        retry_for: Duration,
        limit: Duration,
        ask: impl Fn(Stub) -> F,
    ) -> Result<(Address, T), Error>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let (mut search, mut backoff) = (Search::new(retry_for, limit), Backoff::default());
        loop {
            let cause = match self.round(&mut search, &ask).await {
                Ok(answer) => return Ok(answer),
                Err(Failure::Final(error) | Failure::Unreachable(error)) => return Err(error),
                Err(Failure::Passing(cause)) => cause,
            };
            backoff.pause(search.retry_until).await;
            if Instant::now() >= search.retry_until {
                let after = if Instant::now() >= search.deadline { limit } else { retry_for };
                return Err(Error::TimedOut { after, cause });
            }
        }
    }

    pub async fn ask_each_once<T, F>(
        &self,
        limit: Duration,
        ask: impl Fn(Stub) -> F,
    ) -> Result<(Address, T), Failure>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        self.round(&mut Search::new(limit, limit), &ask).await
    }

    async fn round<T, F>(
        &self,
        search: &mut Search,
        ask: &impl Fn(Stub) -> F,
    ) -> Result<(Address, T), Failure>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let nodes = self.order.lock().clone();
        let (mut unconnected, mut untrusted) = (Vec::new(), None);
        for node in &nodes {
            let address = &node.address;
            let miss = match timeout_at(search.deadline, node.ask(self, ask)).await {
                Ok(Ok(answer)) => return Ok((address.clone(), answer)),
                Ok(Err(miss)) => miss,
                Err(_) => {
                    self.demote(node);
                    search.note_fault(format!("{address} did not answer; check that node"));
                    break;
                }
            };
            match miss {
                Miss::Final(error) => return Err(Failure::Final(error)),
                Miss::NoConnection(cause) => {
                    unconnected.push((address.to_string(), cause.to_string()));
                    if matches!(cause, NoConnection::Handshake(_)) {
                        untrusted.get_or_insert(cause.at(address));
                    }
                }
                Miss::Broken(cause) => {
                    search
                        .note_fault(format!("the connection to {address} failed: {cause}; check that node"));
                }
                Miss::Unavailable(message) => {
                    search.explanation = Some(message);
                    // A node that has worked on a long call and given up speaks for the others too.
                    if Instant::now() >= search.retry_until {
                        break;
                    }
                }
            }
            self.demote(node);
        }
        if unconnected.len() < nodes.len() {
            return Err(Failure::Passing(search.explanation.clone().unwrap_or_else(|| search.fault.clone())));
        }
        let (addresses, mut causes): (Vec<_>, Vec<_>) = unconnected.into_iter().unzip();
        causes.dedup();
        Err(Failure::Unreachable(
            untrusted.unwrap_or(Error::Unreachable { addresses, cause: causes.join(", ") }),
        ))
    }

    fn demote(&self, failed: &Arc<Node>) {
        let mut order = self.order.lock();
        if let Some(node) =
            order.iter().position(|node| Arc::ptr_eq(node, failed)).and_then(|at| order.remove(at))
        {
            order.push_back(node);
        }
    }
}

/// One call's search for a node.
struct Search {
    retry_until: Instant,
    deadline: Instant,
    /// A node's own account of why it is unavailable, which says more than any fault of the network.
    explanation: Option<String>,
    /// The first fault: a later one may only be the deadline cutting a healthy node short.
    fault: String,
}

impl Search {
    fn new(retry_for: Duration, limit: Duration) -> Self {
        let deadline = deadline_after(limit);
        Self {
            retry_until: deadline_after(retry_for).min(deadline),
            deadline,
            explanation: None,
            fault: String::new(),
        }
    }

    fn note_fault(&mut self, fault: String) {
        if self.fault.is_empty() {
            self.fault = fault;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn learned_addresses_are_bounded_and_never_displace_given_ones() {
        let nodes = Nodes::new(Address::parse_all(&["given:1"]).unwrap(), None);
        let reported: Vec<_> = (1..100).map(|port| format!("learned:{port}")).collect();
        nodes.learn(1, reported.iter().map(String::as_str).chain(["given:1", "not an address"]));
        let order = nodes.order.lock();
        assert_eq!(order.len(), 1 + MAX_LEARNED);
        assert_eq!(order[0].address.to_string(), "given:1");
        assert_eq!(order[MAX_LEARNED].address.to_string(), "learned:99");
    }
}
