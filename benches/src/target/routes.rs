//! Which node leads each range. A wrong belief costs a retry, never a wrong answer.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context as _, Result};
use flotilla_client::{Admin, RangeInfo, Table};
use flotilla_proto::limits::MAX_REPLY_BYTES;
use flotilla_proto::tikv::kvrpcpb::Context;
use flotilla_proto::tikv::metapb::{Peer, RegionEpoch};
use flotilla_proto::tikv::tikvpb::tikv_client::TikvClient;
use parking_lot::RwLock;
use tonic::transport::Channel;

use super::grpc;

/// Gives an election or a split time to end, and bounds the rate of refreshes.
const REFRESH_PAUSE: Duration = Duration::from_millis(20);

pub type Stub = TikvClient<Channel>;

pub struct Routes {
    admin: Admin,
    table: Table,
    known: RwLock<Known>,
    refreshing: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Known {
    /// In key order.
    ranges: Vec<RangeInfo>,
    /// Each node's port for the table, and the connection to it.
    nodes: BTreeMap<u64, (String, Stub)>,
    refreshes: u64,
}

pub struct Route {
    pub stub: Stub,
    pub context: Context,
}

impl Known {
    fn index_of(&self, key: &[u8]) -> Option<usize> {
        self.ranges.partition_point(|range| *range.start <= *key).checked_sub(1)
    }
}

impl Routes {
    pub async fn fetch(admin: Admin, table: Table) -> Result<Self> {
        let routes = Self { admin, table, known: RwLock::default(), refreshing: Default::default() };
        routes.reload().await?;
        Ok(routes)
    }

    /// Also shows `inspect` the range that the route is for.
    pub fn find<T>(&self, key: &[u8], inspect: impl FnOnce(&RangeInfo) -> T) -> Option<(Route, T)> {
        let known = self.known.read();
        let range = &known.ranges[known.index_of(key)?];
        let context = Context {
            region_id: range.id,
            region_epoch: Some(RegionEpoch {
                version: range.bounds_version,
                conf_ver: range.members_version,
            }),
            peer: Some(Peer { store_id: range.leader, ..Default::default() }),
            ..Default::default()
        };
        Some((Route { stub: known.nodes.get(&range.leader)?.1.clone(), context }, inspect(range)))
    }

    /// Takes a node's word for who leads, which is fresher than the directory's.
    pub fn follow(&self, key: &[u8], leader: u64) -> bool {
        let mut known = self.known.write();
        let index = known.index_of(key).filter(|_| known.nodes.contains_key(&leader));
        index.map(|index| known.ranges[index].leader = leader).is_some()
    }

    /// Callers that come at the same time share one refresh.
    pub async fn refresh(&self) -> Result<()> {
        let seen = self.known.read().refreshes;
        let _alone = self.refreshing.lock().await;
        if self.known.read().refreshes == seen {
            tokio::time::sleep(REFRESH_PAUSE).await;
            self.reload().await?;
        }
        Ok(())
    }

    async fn reload(&self) -> Result<()> {
        let answers = tokio::try_join!(self.admin.ranges(), self.admin.status());
        let mut known = self.known.write();
        known.refreshes += 1;
        let (mut ranges, status) = answers.context("cannot list the ranges")?;
        for node in status.nodes {
            let address = if self.table == Table::Raw { node.raw_address } else { node.address };
            if known.nodes.get(&node.id).is_none_or(|(known, _)| *known != address) {
                let stub = Stub::new(grpc::channel(&address, self.admin.tls())?)
                    .max_decoding_message_size(MAX_REPLY_BYTES);
                known.nodes.insert(node.id, (address, stub));
            }
        }
        ranges.retain(|range| range.table() == self.table);
        // Any replica of a range with no known leader can wake it, or name the leader.
        for range in ranges.iter_mut().filter(|range| range.leader == 0) {
            range.leader = fastrand::choice(&range.voters).copied().unwrap_or(0);
        }
        known.ranges = ranges;
        Ok(())
    }
}
