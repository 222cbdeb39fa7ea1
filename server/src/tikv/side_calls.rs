//! What clients ask of the placement driver's port besides its own service: keyspaces, etcd and HTTP.

use axum::http::StatusCode;
use axum::response::IntoResponse;
use bytes::Bytes;
use flotilla_placement::{RangeEntry, keyspace_id};
use flotilla_proto::tikv::etcdserverpb::cluster_server::{Cluster as EtcdCluster, ClusterServer};
use flotilla_proto::tikv::etcdserverpb::kv_server::{Kv, KvServer};
use flotilla_proto::tikv::etcdserverpb::{
    self, KeyValue, MemberListRequest, MemberListResponse, RangeRequest, RangeResponse,
};
use flotilla_proto::tikv::keyspacepb::keyspace_server::{Keyspace, KeyspaceServer};
use flotilla_proto::tikv::keyspacepb::{KeyspaceMeta, LoadKeyspaceRequest, LoadKeyspaceResponse};
use flotilla_proto::tikv::pdpb::{self, ErrorType};
use flotilla_proto::{Member, Table};
use serde_json::json;
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use super::Port;
use crate::cluster::Cluster;

type Answer<T> = Result<Response<T>, Status>;

/// The Go client reads this etcd key every 10 s, and fails all reads when it has not got it for 100 s.
const SAFE_POINT_KEY: &[u8] = b"/tidb/store/gcworker/saved_safe_point";

impl Port {
    pub fn add_side_calls(&self, routes: Routes) -> Routes {
        let port = self.clone();
        let regions = async move || match port.regions_as_json().await {
            Ok(json) => ([("content-type", "application/json")], json).into_response(),
            Err(status) => {
                (StatusCode::SERVICE_UNAVAILABLE, format!("{}\n", status.message())).into_response()
            }
        };
        let routes = routes
            .add_service(KeyspaceServer::new(self.clone()))
            .add_service(KvServer::new(self.clone()))
            .add_service(ClusterServer::new(self.clone()));
        routes.into_axum_router().route("/pd/api/v1/regions", axum::routing::get(regions)).into()
    }

    async fn regions_as_json(self) -> Result<String, Status> {
        let (node, table) = (self.host.node()?, self.table);
        let cluster = node.cluster.clone();
        Ok(node.guards.on_bulk_thread(move || list_regions(&cluster, table)).await?)
    }
}

fn list_regions(cluster: &Cluster, table: Table) -> String {
    let peer = |member: Member| json!({"id": member.replica.0, "store_id": member.node.0});
    let region = |range: &RangeEntry| {
        let (descriptor, (start, end)) = (&range.descriptor, range.descriptor.span.table_bounds());
        json!({
            "id": descriptor.id.0,
            "start_key": hex::encode_upper(start),
            "end_key": hex::encode_upper(end),
            "epoch": {"conf_ver": descriptor.members_version, "version": descriptor.bounds_version},
            "peers": descriptor.members.iter().copied().map(peer).collect::<Vec<_>>(),
            "leader": cluster.live_leader(range).map(peer),
        })
        .to_string()
    };
    let regions: Vec<_> =
        cluster.copy_of_ranges().iter().filter(|it| it.descriptor.table() == table).map(region).collect();
    format!(r#"{{"count":{},"regions":[{}]}}"#, regions.len(), regions.join(","))
}

#[tonic::async_trait]
impl Keyspace for Port {
    async fn load_keyspace(&self, request: Request<LoadKeyspaceRequest>) -> Answer<LoadKeyspaceResponse> {
        let LoadKeyspaceRequest { header, name } = request.into_inner();
        let cluster = self.cluster(header)?;
        let find = || keyspace_id(&cluster.record(), &name).filter(|_| self.table == Table::Txn);
        if find().is_none() {
            // It may have been created a moment ago, through another node.
            crate::system::refresh(self.host.node()?).await;
        }
        let keyspace = find().map(|id| KeyspaceMeta { id, name: name.clone() });
        let complaint = || match self.table {
            Table::Txn => format!("no keyspace is named {name:?}; make it with `flotilla keyspace create`"),
            _ => self.wrong_port("API v2"),
        };
        let error = keyspace
            .is_none()
            .then(|| pdpb::Error { r#type: ErrorType::EntryNotFound.into(), message: complaint() });
        let header = Some(pdpb::ResponseHeader { cluster_id: cluster.id, error });
        Ok(Response::new(LoadKeyspaceResponse { header, keyspace }))
    }
}

fn etcd_header(cluster: &Cluster) -> Option<etcdserverpb::ResponseHeader> {
    Some(etcdserverpb::ResponseHeader { cluster_id: cluster.id, member_id: cluster.me.0 })
}

#[tonic::async_trait]
impl Kv for Port {
    /// The safe point is the only key that there is.
    async fn range(&self, request: Request<RangeRequest>) -> Answer<RangeResponse> {
        let (cluster, RangeRequest { key, range_end }) = (self.cluster(None)?, request.into_inner());
        let is_asked_for = match &*range_end {
            [] => key == SAFE_POINT_KEY,
            end => *key <= *SAFE_POINT_KEY && (end == [0] || SAFE_POINT_KEY < end),
        };
        let pair = || KeyValue {
            key: Bytes::from_static(SAFE_POINT_KEY),
            value: cluster.safe_point().to_string().into(),
        };
        let kvs = Vec::from_iter(is_asked_for.then(pair));
        Ok(Response::new(RangeResponse { header: etcd_header(cluster), count: kvs.len() as i64, kvs }))
    }
}

#[tonic::async_trait]
impl EtcdCluster for Port {
    async fn member_list(&self, _: Request<MemberListRequest>) -> Answer<MemberListResponse> {
        let cluster = self.cluster(None)?;
        let member = |pdpb::Member { name, member_id, peer_urls, client_urls }| etcdserverpb::Member {
            id: member_id,
            name,
            peer_urls,
            client_urls,
        };
        let members = self.members(cluster).into_iter().map(member).collect();
        Ok(Response::new(MemberListResponse { header: etcd_header(cluster), members }))
    }
}
