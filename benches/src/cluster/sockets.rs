//! Which process is at the other end of a loopback connection, by Linux's `/proc`.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result};
use parking_lot::Mutex;

const TABLE: &str = "/proc/net/tcp";
/// The table is not read at one instant, so a row can be missed while others come and go.
const TABLE_READS: usize = 3;

/// The machine's TCP sockets. Reading them takes milliseconds, and connections come in dozens when a
/// node starts, so one reading serves all that were made before it.
pub struct Sockets(Mutex<Reading>);

struct Reading {
    began: Instant,
    table: String,
}

impl Reading {
    fn take() -> Result<Self> {
        let (began, table) = (Instant::now(), fs::read_to_string(TABLE));
        Ok(Self {
            began,
            table: table.with_context(|| format!("cannot read {TABLE}; partitions need Linux"))?,
        })
    }
}

impl Sockets {
    pub fn new() -> Result<Self> {
        Ok(Self(Mutex::new(Reading::take()?)))
    }

    /// The calling end of a connection that was made by the time `accepted`. Blocks.
    pub fn caller(&self, from: SocketAddr, to: SocketAddr, accepted: Instant) -> Option<Socket> {
        let (from, to, mut not_before) = (as_in_table(from)?, as_in_table(to)?, accepted);
        let inode = (0..TABLE_READS).find_map(|_| {
            let mut reading = self.0.lock();
            if reading.began <= not_before {
                *reading = Reading::take().ok()?;
            }
            not_before = reading.began;
            find_inode(&reading.table, &from, &to)
        })?;
        Some(Socket { name: format!("socket:[{inode}]").into() })
    }
}

pub struct Socket {
    /// What a file descriptor of it links to.
    name: PathBuf,
}

impl Socket {
    pub fn is_held_by(&self, pid: u32) -> bool {
        let mut descriptors = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
        descriptors.any(|descriptor| fs::read_link(descriptor.path()).is_ok_and(|name| name == self.name))
    }
}

fn as_in_table(address: SocketAddr) -> Option<String> {
    let SocketAddr::V4(address) = address else { return None };
    Some(format!("{:08X}:{:04X}", u32::from_ne_bytes(address.ip().octets()), address.port()))
}

fn find_inode(table: &str, local: &str, remote: &str) -> Option<u64> {
    table.lines().find_map(|row| {
        let mut fields = row.split_whitespace().skip(1);
        (fields.next()? == local && fields.next()? == remote).then(|| fields.nth(6)?.parse().ok())?
    })
}
