//! Partitions without root: each node advertises a proxy of ours in place of its main port.
//!
//! # Invariants
//! 1. A cut link holds its bytes, and its close, as a network that drops packets does. They arrive
//!    when it is mended, unless the connection is reset.
//! 2. A connection is relayed only once its caller is known, so none slips through a cut.
//! 3. This process's own connections are never cut.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::{JoinSet, spawn_blocking};

use super::sockets::Sockets;

/// All that one direction of a connection holds. The rest waits in the kernel and the sender.
const BUFFER_BYTES: usize = 16 << 10;
const MOST_CONNECTIONS_TO_A_NODE: usize = 256;
const ACCEPT_RETRY: Duration = Duration::from_millis(50);

/// One direction between two nodes, which are numbered in the order they were added.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    pub from: usize,
    pub to: usize,
}

#[derive(Default)]
struct Cuts {
    links: Vec<Link>,
    /// A connection that is being held ends when this rises.
    resets: u64,
}

struct Shared {
    sockets: Sockets,
    pids: Mutex<Vec<Arc<AtomicU32>>>,
    cuts: watch::Sender<Cuts>,
    holds: AtomicU64,
}

/// The proxies end with the last clone.
#[derive(Clone)]
pub struct Network {
    shared: Arc<Shared>,
    proxies: Arc<Mutex<JoinSet<()>>>,
}

impl Network {
    pub fn new() -> Result<Self> {
        let (pids, cuts, holds) = Default::default();
        let shared = Arc::new(Shared { sockets: Sockets::new()?, pids, cuts, holds });
        Ok(Self { shared, proxies: Arc::default() })
    }

    /// Takes a node's main port and its current process id, and returns the address to advertise.
    pub(super) fn add(&self, target: SocketAddr, pid: Arc<AtomicU32>) -> Result<SocketAddr> {
        let listener =
            std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).context("cannot open a proxy")?;
        listener.set_nonblocking(true)?;
        let (address, listener) = (listener.local_addr()?, TcpListener::from_std(listener)?);
        let mut pids = self.shared.pids.lock();
        self.proxies.lock().spawn(self.shared.clone().serve(listener, pids.len(), target));
        pids.push(pid);
        Ok(address)
    }

    pub fn cut(&self, links: Vec<Link>) {
        self.shared.cuts.send_modify(|cuts| cuts.links = links);
    }

    /// With `reset`, the connections that were held are closed, and what they held is lost.
    pub fn mend(&self, reset: bool) {
        self.shared.cuts.send_modify(|cuts| {
            cuts.links.clear();
            cuts.resets += u64::from(reset);
        });
    }

    /// How often a cut has stopped one direction of a connection.
    pub fn holds(&self) -> u64 {
        self.shared.holds.load(SeqCst)
    }
}

impl Shared {
    async fn serve(self: Arc<Self>, listener: TcpListener, node: usize, target: SocketAddr) {
        let mut relays = JoinSet::new();
        loop {
            let Ok((caller, _)) = listener.accept().await else {
                tokio::time::sleep(ACCEPT_RETRY).await;
                continue;
            };
            while relays.try_join_next().is_some() {}
            if relays.len() < MOST_CONNECTIONS_TO_A_NODE {
                relays.spawn(self.clone().relay(caller, node, target));
            }
        }
    }

    async fn relay(self: Arc<Self>, mut caller: TcpStream, node: usize, target: SocketAddr) -> Option<()> {
        let accepted = Instant::now();
        // First, so that calls to a node that is down cost no search.
        let mut callee = TcpStream::connect(target).await.ok()?;
        caller.set_nodelay(true).and(callee.set_nodelay(true)).ok()?;
        let (shared, from, to) = (self.clone(), caller.peer_addr().ok()?, caller.local_addr().ok()?);
        let origin = spawn_blocking(move || shared.origin(from, to, accepted)).await.ok()??;
        let ((from_caller, to_caller), (from_callee, to_callee)) = (caller.split(), callee.split());
        let (there, back) = match origin {
            Origin::Node(other) => {
                (Some(Link { from: other, to: node }), Some(Link { from: node, to: other }))
            }
            Origin::ThisProcess => (None, None),
        };
        tokio::select! {
            ended = self.pump(from_caller, to_callee, there) => ended,
            ended = self.pump(from_callee, to_caller, back) => ended,
        }
    }

    fn origin(&self, from: SocketAddr, to: SocketAddr, accepted: Instant) -> Option<Origin> {
        let socket = self.sockets.caller(from, to, accepted)?;
        let pids: Vec<_> = self.pids.lock().iter().map(|pid| pid.load(SeqCst)).collect();
        match pids.into_iter().position(|pid| socket.is_held_by(pid)) {
            Some(node) => Some(Origin::Node(node)),
            None => socket.is_held_by(std::process::id()).then_some(Origin::ThisProcess),
        }
    }

    async fn pump(&self, mut from: ReadHalf<'_>, mut to: WriteHalf<'_>, link: Option<Link>) -> Option<()> {
        let (mut buffer, mut cuts) = (vec![0; BUFFER_BYTES], self.cuts.subscribe());
        let is_cut = |cuts: &Cuts| link.is_some_and(|link| cuts.links.contains(&link));
        loop {
            let length = from.read(&mut buffer).await.unwrap_or(0);
            let held_since = Some(cuts.borrow()).filter(|cuts| is_cut(cuts)).map(|cuts| cuts.resets);
            if let Some(resets) = held_since {
                self.holds.fetch_add(1, SeqCst);
                if cuts.wait_for(|cuts| !is_cut(cuts)).await.ok()?.resets != resets {
                    return None;
                }
            }
            if length == 0 {
                return None;
            }
            to.write_all(&buffer[..length]).await.ok()?;
        }
    }
}

enum Origin {
    Node(usize),
    ThisProcess,
}

#[cfg(test)]
mod tests {
    use std::io::ErrorKind::WouldBlock;

    use super::*;

    /// Both ends of a connection from this process to node 1. Node 0 has the id `first_pid`.
    async fn connect(first_pid: u32) -> (Network, TcpStream, TcpStream) {
        let (network, listener) = (Network::new().unwrap(), TcpListener::bind("127.0.0.1:0").await.unwrap());
        let target = listener.local_addr().unwrap();
        network.add(target, Arc::new(first_pid.into())).unwrap();
        let caller = TcpStream::connect(network.add(target, Arc::default()).unwrap()).await.unwrap();
        (network, caller, listener.accept().await.unwrap().0)
    }

    async fn send_into_cut(network: &Network, sender: &mut TcpStream) {
        sender.write_u8(1).await.unwrap();
        let is_held = async {
            while network.holds() == 0 {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        };
        tokio::time::timeout(Duration::from_secs(60), is_held).await.expect("the cut holds the byte");
    }

    #[tokio::test]
    async fn a_cut_holds_one_direction_until_it_is_mended() {
        let (network, mut caller, mut callee) = connect(std::process::id()).await;
        network.cut(vec![Link { from: 0, to: 1 }]);
        send_into_cut(&network, &mut caller).await;
        callee.write_u8(2).await.unwrap();
        assert_eq!(caller.read_u8().await.unwrap(), 2);
        assert_eq!(callee.try_read(&mut [0]).unwrap_err().kind(), WouldBlock);
        network.mend(false);
        assert_eq!(callee.read_u8().await.unwrap(), 1);
    }

    #[tokio::test]
    async fn a_reset_loses_the_replies_that_were_held() {
        let (network, mut caller, mut callee) = connect(std::process::id()).await;
        network.cut(vec![Link { from: 1, to: 0 }]);
        send_into_cut(&network, &mut callee).await;
        network.mend(true);
        assert!(caller.read_u8().await.is_err());
    }

    #[tokio::test]
    async fn a_client_is_not_cut_off() {
        let (network, mut caller, mut callee) = connect(0).await;
        network.cut(vec![Link { from: 0, to: 1 }, Link { from: 1, to: 0 }]);
        caller.write_u8(1).await.unwrap();
        assert_eq!(callee.read_u8().await.unwrap(), 1);
    }
}
