//! Gets sent to every voter of a range, whoever leads it.
//!
//! Clients soon leave a leader that is paused or cut off. These gets keep coming, so one that goes on
//! serving after it is deposed is caught.

use std::cell::RefCell;
use std::time::Duration;

use bytes::Bytes;
use flotilla_client::{RangeInfo, Table};
use flotilla_proto::tikv::kvrpcpb::{Context, RawGetRequest};
use flotilla_proto::tikv::metapb::{Peer, RegionEpoch};
use flotilla_proto::tikv::tikvpb::tikv_client::TikvClient;
use futures::future::join_all;
use tokio::time::{sleep, timeout};
use tonic::transport::{Channel, Endpoint};

use super::history::Value;
use super::register::Register;
use super::run::Run;
use super::workload::Kind;

/// Short, so that the get which a paused node wakes to began after its successor's writes.
const PATIENCE: Duration = Duration::from_millis(300);
const REFRESH_EVERY: Duration = Duration::from_millis(500);

pub struct Replicas<'a> {
    run: &'a Run<'a>,
    /// By node id.
    stubs: Vec<(u64, TikvClient<Channel>)>,
    ranges: RefCell<Vec<RangeInfo>>,
}

impl<'a> Replicas<'a> {
    pub fn new(run: &'a Run<'a>) -> Self {
        let stubs = run.cluster.nodes.iter().map(|node| {
            let endpoint = Endpoint::from_shared(format!("http://{}", node.raw_address()));
            (node.id.0, TikvClient::new(endpoint.expect("a socket address is a valid host").connect_lazy()))
        });
        Self { run, stubs: stubs.collect(), ranges: RefCell::default() }
    }

    /// Never returns.
    pub async fn keep_fresh(&self) {
        loop {
            if let Ok(ranges) = self.run.any_client().admin().ranges().await {
                self.ranges.replace(ranges);
            }
            sleep(REFRESH_EVERY).await;
        }
    }

    pub async fn read_on_each(&self, register: &Register<'_>) {
        let key = &register.key;
        let holds_key = |range: &&RangeInfo| {
            range.table() == Table::Raw && range.start <= key && (range.end.is_empty() || range.end > key)
        };
        let Some(range) = self.ranges.borrow().iter().find(holds_key).cloned() else { return };
        let voters = self.stubs.iter().filter(|(node, _)| range.voters.contains(node));
        join_all(
            voters.map(|(node, stub)| register.read(Kind::DirectGet, get(stub.clone(), *node, &range, key))),
        )
        .await;
    }
}

async fn get(mut stub: TikvClient<Channel>, node: u64, range: &RangeInfo, key: &Bytes) -> Option<Value> {
    let context = Context {
        region_id: range.id,
        region_epoch: Some(RegionEpoch { version: range.bounds_version, conf_ver: range.members_version }),
        peer: Some(Peer { store_id: node, ..Default::default() }),
        ..Default::default()
    };
    let request = RawGetRequest { context: Some(context), key: key.clone(), ..Default::default() };
    let reply = timeout(PATIENCE, stub.raw_get(request)).await.ok()?.ok()?.into_inner();
    (reply.region_error.is_none() && reply.error.is_empty())
        .then(|| (!reply.not_found).then_some(reply.value))
}
