//! One mock node. It has a thread and a runtime to itself, so that it can be killed or frozen whole.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;
use tokio::net::TcpSocket;
use tokio::sync::oneshot;
use tonic::service::Routes;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;

use super::{World, services};

pub struct Node {
    /// Bound but not listening, so that a dead node's port refuses connections and is given to no one else.
    reservation: TcpSocket,
    /// Stops the node's runtime from running anything.
    halt: Option<oneshot::Sender<()>>,
    halted: mpsc::Receiver<()>,
    /// Dropping it lets a halted node close its sockets.
    hold: Option<mpsc::Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl Node {
    pub fn start(id: u64, world: Arc<Mutex<World>>) -> Self {
        let (reservation, socket) = (TcpSocket::new_v4().unwrap(), TcpSocket::new_v4().unwrap());
        reservation.bind(SocketAddr::from((Ipv4Addr::LOCALHOST, 0))).unwrap();
        reservation.set_reuseport(true).unwrap();
        socket.set_reuseport(true).unwrap();
        socket.bind(reservation.local_addr().unwrap()).unwrap();
        let listener = socket.listen(1024).unwrap().into_std().unwrap();

        let (halt, on_halt) = oneshot::channel();
        let (report_halted, halted) = mpsc::channel();
        let (hold, held) = mpsc::channel();
        let thread = thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
            runtime.spawn(async move {
                let incoming = TcpIncoming::from(tokio::net::TcpListener::from_std(listener).unwrap());
                let server = Server::builder().add_routes(Routes::from(services::router(id, world)));
                server.serve_with_incoming(incoming.with_nodelay(Some(true))).await.unwrap();
            });
            runtime.block_on(on_halt).unwrap();
            report_halted.send(()).unwrap();
            held.recv().unwrap_err();
        });
        Self { reservation, halt: Some(halt), halted, hold: Some(hold), thread: Some(thread) }
    }

    /// The main port and the raw port are one.
    pub fn address(&self) -> String {
        self.reservation.local_addr().unwrap().to_string()
    }

    /// As SIGSTOP: sockets stay open, and nothing is answered.
    pub fn freeze(&mut self) {
        if let Some(halt) = self.halt.take() {
            halt.send(()).unwrap();
            self.halted.recv().unwrap();
        }
    }

    /// As SIGKILL.
    pub fn kill(&mut self) {
        self.freeze();
        self.hold = None;
        if let Some(thread) = self.thread.take() {
            thread.join().unwrap();
        }
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
    }
}
