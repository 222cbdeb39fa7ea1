//! A harness for black-box tests: clusters of real `flotilla` processes on loopback ports.
//!
//! It fails by panicking, and so should the tests: unwinding is what prints the nodes' logs.

mod browser;
mod certs;
mod cluster;
mod command;
pub mod hang;
pub mod http;
mod node;
mod process;
mod proxy;
mod sandbox;
mod volume;
mod wait;
pub mod wire;
mod writer;

pub use browser::Browser;
pub use certs::Certs;
pub use cluster::Cluster;
pub use command::{Finished, binary, finish, run};
pub use hang::Hang;
pub use node::Node;
pub use process::Process;
pub use proxy::Proxy;
pub use sandbox::{Sandbox, is_free};
pub use volume::Volume;
pub use wait::{PATIENCE, require, wait_for, wait_until};
pub use writer::{History, Writer};
