use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use flotilla_engine::MemoryBudget;
use flotilla_proto::storage::NodeRecord;
use flotilla_tls::{Files, Tls};

#[derive(Clone, Debug)]
pub struct NodeConfig {
    pub dir: PathBuf,
    pub listen: SocketAddr,
    /// By default, the next port up from `listen`.
    pub raw_listen: Option<SocketAddr>,
    /// Where others reach the main port, if not at `listen`.
    pub advertise: Option<String>,
    /// By default, the next port up from `advertise`.
    pub raw_advertise: Option<String>,
    pub join: Vec<String>,
    pub zone: String,
    pub memory: MemoryBudget,
    /// In bytes. By default it follows from the size of the disk.
    pub reserve: Option<u64>,
    /// With these, both ports and all calls to other nodes use mutual TLS.
    pub tls: Option<Files>,
    /// Consent to listening beyond loopback without TLS.
    pub insecure: bool,
}

impl NodeConfig {
    /// Finds what is wrong with the values themselves, and would be wrong at every start.
    pub fn check(&self) -> Result<()> {
        self.refuse_unintended_exposure()?;
        self.describe_unbound().map(drop)
    }

    /// These files may be mended under a node that keeps restarting.
    pub fn check_certificate(&self) -> Result<()> {
        self.load_tls(&self.describe_unbound()?).map(drop)
    }

    pub(crate) fn raw_address_beside(&self, main: SocketAddr) -> Result<SocketAddr> {
        match self.raw_listen {
            Some(raw) if raw == main && raw.port() != 0 => {
                bail!("--listen and --raw-listen are both {raw}; a node needs two ports")
            }
            Some(raw) => Ok(raw),
            None => {
                let next = main.port().checked_add(1).context("give --raw-listen: no port is above 65535")?;
                Ok(SocketAddr::new(main.ip(), next))
            }
        }
    }

    fn describe_unbound(&self) -> Result<NodeRecord> {
        self.describe(self.listen, self.raw_address_beside(self.listen)?)
    }

    fn refuse_unintended_exposure(&self) -> Result<()> {
        let mut addresses = [Some(self.listen), self.raw_listen].into_iter().flatten();
        match addresses.find(|address| !address.ip().to_canonical().is_loopback()) {
            Some(address) if self.tls.is_none() && !self.insecure => bail!(
                "without TLS, whoever can reach {address} controls the cluster; give --tls-cert \
                 (`flotilla cert` makes one), or accept that with --insecure"
            ),
            _ => Ok(()),
        }
    }

    /// The certificate must be good for the addresses that the node gives out.
    pub(crate) fn load_tls(&self, me: &NodeRecord) -> Result<Option<Tls>> {
        let hosts =
            [&me.address, &me.raw_address].map(|it| split_address(it).map_or(&**it, |(host, _)| host));
        Ok(self.tls.clone().map(|files| Tls::load_for_node(files, &hosts)).transpose()?)
    }

    /// How the node presents itself to the cluster. Its id and token are filled in later.
    pub(crate) fn describe(&self, main: SocketAddr, raw: SocketAddr) -> Result<NodeRecord> {
        let address = match &self.advertise {
            Some(address) => address.clone(),
            None => reachable(main, "--advertise")?,
        };
        let (host, port) =
            split_address(&address).with_context(|| format!("--advertise {address:?} is not host:port"))?;
        let raw_address = match (&self.raw_advertise, self.raw_listen) {
            (Some(address), _) => address.clone(),
            (None, Some(_)) if self.advertise.is_some() => format!("{host}:{}", raw.port()),
            (None, Some(_)) => reachable(raw, "--raw-advertise")?,
            (None, None) => format!(
                "{host}:{}",
                port.checked_add(1).context("give --raw-advertise: no port is above 65535")?
            ),
        };
        let record = NodeRecord { address, raw_address, zone: self.zone.clone(), ..NodeRecord::default() };
        flotilla_placement::check_node(&record)?;
        if let Some(bad) = self.join.iter().find(|address| split_address(address).is_none()) {
            bail!("--join {bad:?} is not host:port");
        }
        Ok(record)
    }
}

fn reachable(address: SocketAddr, flag: &str) -> Result<String> {
    if address.ip().is_unspecified() {
        bail!("others cannot connect to {address}; give this machine's own address with {flag}");
    }
    Ok(address.to_string())
}

fn split_address(address: &str) -> Option<(&str, u16)> {
    let (host, port) = address.rsplit_once(':').filter(|(host, _)| !host.is_empty())?;
    Some((host, port.parse().ok()?))
}
