//! A folder and a block of loopback ports that belong to one test.
//!
//! A block is owned by whoever listens on its first port, which keeps out other threads and other
//! test processes alike. Blocks lie outside the kernel's ephemeral range, so that no outgoing
//! connection takes a node's port while the node is down.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::ops::{Range, RangeInclusive};
use std::path::PathBuf;

use tempfile::TempDir;
use tokio::net::TcpSocket;

const BLOCK_PORTS: u16 = 32;
const CANDIDATE_PORTS: Range<u16> = 10_000..65_000;
/// Covers the defaults of Linux and of macOS.
const USUAL_EPHEMERAL_PORTS: RangeInclusive<u16> = 32_768..=u16::MAX;

pub struct Sandbox {
    dir: TempDir,
    claim: TcpListener,
}

impl Sandbox {
    pub fn claim() -> Self {
        let ephemeral = ephemeral_ports().unwrap_or(USUAL_EPHEMERAL_PORTS);
        let is_stable = |first: &u16| first + BLOCK_PORTS <= *ephemeral.start() || first > ephemeral.end();
        let mut blocks: Vec<_> = CANDIDATE_PORTS.step_by(BLOCK_PORTS.into()).filter(is_stable).collect();
        fastrand::shuffle(&mut blocks);
        let claim = blocks.into_iter().find_map(|first| {
            let claim = TcpListener::bind(loopback(first)).ok()?;
            (first + 1..first + BLOCK_PORTS).map(loopback).all(is_free).then_some(claim)
        });
        Self {
            dir: TempDir::with_prefix("flotilla-test-").expect("a temporary folder"),
            claim: claim.unwrap_or_else(|| panic!("no free ports outside the ephemeral range {ephemeral:?}")),
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// The sandbox's addresses have consecutive ports, counted from 0.
    pub fn address(&self, index: u16) -> SocketAddr {
        assert!(index + 1 < BLOCK_PORTS, "the sandbox has run out of ports");
        loopback(self.claim.local_addr().unwrap().port() + 1 + index)
    }
}

/// Whether nothing listens there. The probe itself never listens, so it is in nobody's way even
/// if a child that is being started inherits it for a moment.
pub fn is_free(address: SocketAddr) -> bool {
    let socket = TcpSocket::new_v4().expect("a socket");
    socket.set_reuseaddr(true).and_then(|()| socket.bind(address)).is_ok()
}

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

fn ephemeral_ports() -> Option<RangeInclusive<u16>> {
    let text = fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").ok()?;
    let mut bounds = text.split_whitespace().map(str::parse);
    Some(bounds.next()?.ok()?..=bounds.next()?.ok()?)
}
