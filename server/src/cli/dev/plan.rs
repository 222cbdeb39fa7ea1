//! The folders and ports of a local cluster.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{self, Path, PathBuf};
use std::{env, fs, io};

use anyhow::{Context, Result, bail};
use flotilla_engine::MemoryBudget;
use flotilla_proto::units::exact_size;
use tokio::net::TcpSocket;

use super::certificates::{self, Certificates};

const FOLDER_PREFIX: &str = "node-";

pub struct Plan {
    pub executable: PathBuf,
    pub dir: PathBuf,
    /// Never empty.
    pub nodes: Vec<NodePlan>,
    pub certificates: Option<Certificates>,
}

#[derive(Clone)]
pub struct NodePlan {
    /// Also the node's id, unless its folder was once wiped.
    pub number: u16,
    pub dir: PathBuf,
    pub log: PathBuf,
    pub address: SocketAddr,
}

impl Plan {
    pub fn prepare(dir: &Path, wanted_nodes: u16, first_port: u16) -> Result<Self> {
        let unusable = || format!("cannot use the folder {}; choose another with --dir", dir.display());
        let dir = path::absolute(dir).with_context(unusable)?;
        let count = wanted_nodes.max(highest_node_in(&dir).with_context(unusable)?);
        let Ok(last_port) = u16::try_from(u32::from(first_port) + 2 * u32::from(count) - 1) else {
            bail!("the ports of {count} nodes do not fit between {first_port} and 65535; lower --port");
        };
        (first_port..=last_port).try_for_each(require_free)?;
        fs::create_dir_all(&dir).with_context(unusable)?;
        let node = |number| NodePlan {
            number,
            dir: dir.join(format!("{FOLDER_PREFIX}{number}")),
            log: dir.join(format!("{FOLDER_PREFIX}{number}.log")),
            address: (Ipv4Addr::LOCALHOST, first_port + 2 * (number - 1)).into(),
        };
        let nodes = (1..=count).map(node).collect();
        Ok(Self {
            executable: env::current_exe().context("cannot find this executable")?,
            dir,
            nodes,
            certificates: None,
        })
    }

    pub fn start_arguments(&self, node: &NodePlan) -> Vec<OsString> {
        let join: Vec<_> = self.nodes.iter().map(|node| node.address.to_string()).collect();
        let mut arguments = vec![
            "start".into(),
            "--dir".into(),
            node.dir.clone().into(),
            "--listen".into(),
            node.address.to_string().into(),
            "--join".into(),
            join.join(",").into(),
            "--memory".into(),
            exact_size(MemoryBudget::for_this_machine(self.nodes.len() as u64).bytes()).into(),
        ];
        let tls = self.certificates.iter().flat_map(|it| certificates::flags(&it.node));
        arguments.extend(tls.map(OsString::from));
        arguments
    }
}

fn highest_node_in(dir: &Path) -> io::Result<u16> {
    if !dir.try_exists()? {
        return Ok(0);
    }
    let mut highest = 0;
    for entry in fs::read_dir(dir)? {
        let name = entry?.file_name();
        let number = name.to_str().and_then(|name| name.strip_prefix(FOLDER_PREFIX)?.parse().ok());
        highest = highest.max(number.unwrap_or(0));
    }
    Ok(highest)
}

/// Checked before any node starts: if another cluster held one of the ports, ours would join it.
fn require_free(port: u16) -> Result<()> {
    let socket = TcpSocket::new_v4()?;
    socket.set_reuseaddr(true)?;
    match socket.bind((Ipv4Addr::LOCALHOST, port).into()) {
        Err(error) if error.kind() == ErrorKind::AddrInUse => {
            bail!("port {port} is already in use; stop what is using it, or choose other ports with --port")
        }
        bound => bound.with_context(|| format!("cannot use port {port}; choose other ports with --port")),
    }
}
