//! A block of loopback ports, owned by whoever listens on its first.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::ops::Range;

use anyhow::{Context, Result, ensure};

const BLOCK_PORTS: u16 = 32;
/// Below Linux's ephemeral ports, so that no outgoing connection takes the port of a node that is down.
const CANDIDATES: Range<u16> = 10_000..32_700;

pub struct Ports {
    first: u16,
    _claim: TcpListener,
}

impl Ports {
    pub fn claim() -> Result<Self> {
        let bind = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).ok();
        let mut blocks: Vec<_> = CANDIDATES.step_by(BLOCK_PORTS.into()).collect();
        fastrand::shuffle(&mut blocks);
        let free = blocks.into_iter().find_map(|first| {
            let ports = Self { first, _claim: bind(first)? };
            (first + 1..first + BLOCK_PORTS).all(|port| bind(port).is_some()).then_some(ports)
        });
        free.context("there is no block of free loopback ports")
    }

    /// A node's main port. Its raw port is the next one up.
    pub fn of_node(&self, index: usize) -> Result<SocketAddr> {
        ensure!(2 * index + 2 < usize::from(BLOCK_PORTS), "the cluster has run out of ports");
        Ok((Ipv4Addr::LOCALHOST, self.first + 1 + 2 * index as u16).into())
    }
}
