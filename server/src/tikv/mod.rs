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
mod transactions;

use std::sync::Arc;

use flotilla_proto::storage::NodeRecord;
use flotilla_proto::{RangeId, Table};

use self::commands::RawRequest;
use crate::host::Host;
use crate::metrics::{Answered, Arrival};
use crate::node::Node;

/// A key-value request, raw or transactional.
trait KvRequest: prost::Message + Clone + 'static {
    type Reply: prost::Message + Send + 'static;
    /// A write must be run to its end. A read may be dropped, or repeated.
    const WRITES: bool;

    fn region_id(&self) -> u64;

    fn answer(self, port: &Port, node: &Arc<Node>) -> impl Future<Output = Self::Reply> + Send;

    fn for_timing(&self, arrival: Arrival) -> Answered {
        Answered {
            type_name: std::any::type_name::<Self>(),
            writes: Self::WRITES,
            range: RangeId(self.region_id()),
            arrival,
        }
    }
}

impl<R: RawRequest> KvRequest for R {
    type Reply = R::Reply;
    const WRITES: bool = R::WRITES;

    fn region_id(&self) -> u64 {
        self.context().region_id
    }

    fn answer(self, port: &Port, node: &Arc<Node>) -> impl Future<Output = R::Reply> + Send {
        port.answer(node, self)
    }
}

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
