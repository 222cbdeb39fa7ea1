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
}
