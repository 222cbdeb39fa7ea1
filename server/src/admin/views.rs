//! The cluster as operators and our own client see it.

use bytes::Bytes;
use flotilla_placement::RangeEntry;
use flotilla_proto::admin::{LocateRequest, Location, NodeAddress, RangeInfo, RangeList};
use flotilla_proto::storage::NodeRecord;
use flotilla_proto::{Member, Span, Table, memcomparable, txn_keys};
use tonic::Status;

use crate::cluster::{Cluster, ELECTION_HOLD};

pub(super) async fn ranges(cluster: &Cluster) -> RangeList {
    cluster.wait_for(ELECTION_HOLD, || (cluster.directory().gaps() == 0).then_some(())).await;
    RangeList { ranges: cluster.directory().iter().map(|range| range_info(cluster, range)).collect() }
}

pub(super) async fn locate(cluster: &Cluster, request: &LocateRequest) -> Result<Location, Status> {
    let table = user_table(request.table())?;
    let key = if request.below && request.key.is_empty() {
        table.whole().end
    } else {
        stored_bound(table, &request.key)
    };
    let range =
        cluster.find_led(
            |directory| if request.below { directory.locate_below(&key) } else { directory.locate(&key) },
        );
    let range = range.await.ok_or_else(|| {
        Status::unavailable("no replica of the key's range is in reach; see `flotilla status`")
    })?;
    let address =
        |node: NodeRecord| NodeAddress { id: node.id, address: node.address, raw_address: node.raw_address };
    let nodes =
        range.descriptor.members.iter().filter_map(|member| cluster.node(member.node)).map(address).collect();
    Ok(Location { range: Some(range_info(cluster, &range)), nodes, cluster_id: cluster.id })
}

pub(crate) fn range_info(cluster: &Cluster, range: &RangeEntry) -> RangeInfo {
    let descriptor = &range.descriptor;
    let (table, start, end) = user_bounds(&descriptor.span);
    RangeInfo {
        id: descriptor.id.0,
        table: table.into(),
        start,
        end,
        leader: cluster.live_leader(range).map_or(0, |leader| leader.node.0),
        voters: sorted_nodes(descriptor.voters()),
        learners: sorted_nodes(descriptor.learners()),
        bytes: range.bytes,
        bounds_version: descriptor.bounds_version,
        members_version: descriptor.members_version,
    }
}

pub(super) fn user_bounds(span: &Span) -> (Table, Bytes, Bytes) {
    let (table, (start, end)) = (Table::of(&span.start).unwrap_or_default(), span.table_bounds());
    let user_key = |bound: Bytes| {
        memcomparable::decode(&bound).filter(|_| table == Table::Txn).map_or(bound, Bytes::from)
    };
    (table, user_key(start), user_key(end))
}

fn sorted_nodes(members: impl Iterator<Item = Member>) -> Vec<u64> {
    let mut nodes: Vec<_> = members.map(|member| member.node.0).collect();
    nodes.sort_unstable();
    nodes
}

pub(super) fn user_table(table: Table) -> Result<Table, Status> {
    match table {
        Table::Raw | Table::Txn => Ok(table),
        Table::System | Table::Unspecified => Err(Status::invalid_argument("the table must be raw or txn")),
    }
}

/// The stored key at which a user's key begins.
pub(super) fn stored_bound(table: Table, key: &[u8]) -> Bytes {
    if table == Table::Txn && !key.is_empty() { txn_keys::bound(key) } else { table.stored_key(key) }
}
