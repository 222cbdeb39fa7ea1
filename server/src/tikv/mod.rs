//! TiKV's protocol, translated to and from Flotilla's terms.
//!
//! A client's look-ups do not say whether its keys are plain or encoded, so each kind has a port.

mod batch;
mod commands;
mod placement;
mod quick;
mod regions;
mod replies;
mod service;
mod side_calls;
mod timestamps;

use std::sync::Arc;

use flotilla_proto::Table;
use flotilla_proto::storage::NodeRecord;

use crate::host::Host;

/// One port's worth of the protocol: the raw port serves the `raw` table, and the main port `txn`.
#[derive(Clone)]
pub(crate) struct Port {
    pub host: Arc<Host>,
    pub table: Table,
}

impl Port {
    /// The same port of another node.
    fn address_of<'a>(&self, node: &'a NodeRecord) -> &'a str {
        if self.table == Table::Raw { &node.raw_address } else { &node.address }
    }

    /// What to tell a client of this kind, which belongs on the other port.
    fn wrong_port(&self, kind: &str) -> String {
        let me = &self.host.me;
        match self.table {
            Table::Raw => {
                format!("this is the raw port; connect {kind} clients to the main port, {}", me.address)
            }
            _ => format!("this is the main port; connect {kind} clients to the raw port, {}", me.raw_address),
        }
    }
}
