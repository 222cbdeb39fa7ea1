//! Stands in front of a node's port, so that a test can break connections while both ends live.

use std::net::{Ipv4Addr, SocketAddr};

use tokio::io::copy_bidirectional;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

/// Dropping it ends its connections.
pub struct Proxy {
    pub address: SocketAddr,
    /// Nothing passes while there is none.
    target: watch::Sender<Option<SocketAddr>>,
}

impl Proxy {
    pub async fn start() -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.expect("a free port");
        let (address, (target, targets)) = (listener.local_addr().unwrap(), watch::channel(None));
        tokio::spawn(async move {
            while let Ok((caller, _)) = listener.accept().await
                && targets.has_changed().is_ok()
            {
                tokio::spawn(relay(caller, targets.clone()));
            }
        });
        Self { address, target }
    }

    pub fn connect_to(&self, target: SocketAddr) {
        self.target.send_replace(Some(target));
    }

    /// Closes every connection, and each new one until the next `connect_to`.
    pub fn cut(&self) {
        self.target.send_replace(None);
    }
}

async fn relay(mut caller: TcpStream, mut targets: watch::Receiver<Option<SocketAddr>>) -> Option<()> {
    let target = (*targets.borrow_and_update())?;
    let mut callee = TcpStream::connect(target).await.ok()?;
    caller.set_nodelay(true).and(callee.set_nodelay(true)).ok()?;
    tokio::select! {
        _ = copy_bidirectional(&mut caller, &mut callee) => None,
        _ = targets.changed() => None,
    }
}
