//! The calls that clients make on TiKV's placement driver, answered from this node's own view.

use std::sync::Arc;

use flotilla_placement::RangeEntry;
use flotilla_proto::storage::{Membership, NodeRecord};
use flotilla_proto::tikv::metapb::{NodeState, Store, StoreLabel};
use flotilla_proto::tikv::pdpb::pd_server::Pd;
use flotilla_proto::tikv::pdpb::{self, *};
use flotilla_proto::{NodeId, RangeId};
use futures::StreamExt;
use futures::stream::BoxStream;
use tonic::{Request, Response, Status, Streaming};

use super::{Port, regions};
use crate::cluster::{Cluster, ELECTION_HOLD};

type Answer<T> = Result<Response<T>, Status>;

impl Port {
    pub(super) fn cluster(&self, header: Option<RequestHeader>) -> Result<&Arc<Cluster>, Status> {
        let cluster = &self.host.node()?.cluster;
        match header.map_or(0, |header| header.cluster_id) {
            asked if asked == 0 || asked == cluster.id => Ok(cluster),
            asked => Err(Status::failed_precondition(format!(
                "this is a node of another cluster ({}, not {asked})",
                cluster.id
            ))),
        }
    }

    fn store(&self, node: &NodeRecord) -> Store {
        let zone =
            (!node.zone.is_empty()).then(|| StoreLabel { key: "zone".into(), value: node.zone.clone() });
        let address = self.address_of(node).to_owned();
        Store {
            id: node.id,
            address,
            labels: zone.into_iter().collect(),
            node_state: NodeState::Serving.into(),
        }
    }

    fn member(&self, node: &NodeRecord) -> pdpb::Member {
        // The Go client's etcd connection goes by the scheme.
        let scheme = if self.host.tls.is_some() { "https" } else { "http" };
        let urls = vec![format!("{scheme}://{}", self.address_of(node))];
        pdpb::Member {
            name: format!("node-{}", node.id),
            member_id: node.id,
            peer_urls: urls.clone(),
            client_urls: urls,
        }
    }

    /// The record may not have this node's address yet.
    fn own_member(&self, cluster: &Cluster) -> pdpb::Member {
        self.member(&NodeRecord { id: cluster.me.0, ..self.host.me.clone() })
    }

    pub(super) fn members(&self, cluster: &Cluster) -> Vec<pdpb::Member> {
        let member = |node: &NodeRecord| {
            if node.id == cluster.me.0 { self.own_member(cluster) } else { self.member(node) }
        };
        cluster.record().nodes.iter().filter(is_in_service).map(member).collect()
    }

    fn region_reply(&self, cluster: &Cluster, range: Option<RangeEntry>) -> Answer<GetRegionResponse> {
        let range = range.filter(|range| range.descriptor.table() == self.table);
        let pdpb::Region { region, leader } =
            range.map(|range| led_region(cluster, &range)).unwrap_or_default();
        Ok(Response::new(GetRegionResponse { header: header(cluster), region, leader }))
    }
}

fn is_in_service(node: &&NodeRecord) -> bool {
    node.membership() != Membership::Decommissioned
}

pub(super) fn header(cluster: &Cluster) -> Option<ResponseHeader> {
    Some(ResponseHeader { cluster_id: cluster.id, error: None })
}

fn led_region(cluster: &Cluster, range: &RangeEntry) -> pdpb::Region {
    pdpb::Region {
        region: Some(regions::region(&range.descriptor)),
        leader: cluster.live_leader(range).map(regions::peer),
    }
}

#[tonic::async_trait]
impl Pd for Port {
    type TsoStream = BoxStream<'static, Result<TsoResponse, Status>>;

    /// Each node names itself the leader, so any node that a client picks will do.
    async fn get_members(&self, _: Request<GetMembersRequest>) -> Answer<GetMembersResponse> {
        let cluster = self.cluster(None)?;
        let (me, members) = (self.own_member(cluster), self.members(cluster));
        Ok(Response::new(GetMembersResponse {
            header: header(cluster),
            members,
            leader: Some(me.clone()),
            etcd_leader: Some(me),
        }))
    }

    async fn get_store(&self, request: Request<GetStoreRequest>) -> Answer<GetStoreResponse> {
        let GetStoreRequest { header: asked, store_id } = request.into_inner();
        let cluster = self.cluster(asked)?;
        let store = cluster
            .wait_for(ELECTION_HOLD, || cluster.node(NodeId(store_id)))
            .await
            .map(|node| self.store(&node));
        // The Go client tells a missing store by these words.
        let message = format!("invalid store ID {store_id}, not found");
        let error = store.is_none().then(|| pdpb::Error { r#type: pdpb::ErrorType::Unknown.into(), message });
        Ok(Response::new(GetStoreResponse {
            header: Some(ResponseHeader { cluster_id: cluster.id, error }),
            store,
        }))
    }

    async fn get_all_stores(&self, request: Request<GetAllStoresRequest>) -> Answer<GetAllStoresResponse> {
        let cluster = self.cluster(request.into_inner().header)?;
        let stores =
            cluster.record().nodes.iter().filter(is_in_service).map(|node| self.store(node)).collect();
        Ok(Response::new(GetAllStoresResponse { header: header(cluster), stores }))
    }

    async fn get_region(&self, request: Request<GetRegionRequest>) -> Answer<GetRegionResponse> {
        let cluster = self.cluster(request.get_ref().header)?;
        let key = self.table.stored_key(&request.get_ref().region_key);
        self.region_reply(cluster, cluster.find_led(|directory| directory.locate(&key)).await)
    }

    async fn get_prev_region(&self, request: Request<GetRegionRequest>) -> Answer<GetRegionResponse> {
        let cluster = self.cluster(request.get_ref().header)?;
        let key = self.table.stored_key(&request.get_ref().region_key);
        let previous = cluster
            .find_led(|directory| directory.locate_below(&directory.locate(&key)?.descriptor.span.start));
        self.region_reply(cluster, previous.await)
    }

    async fn get_region_by_id(&self, request: Request<GetRegionByIdRequest>) -> Answer<GetRegionResponse> {
        let cluster = self.cluster(request.get_ref().header)?;
        let range = RangeId(request.get_ref().region_id);
        self.region_reply(cluster, cluster.find_led(|directory| directory.get(range)).await)
    }

    async fn scan_regions(&self, request: Request<ScanRegionsRequest>) -> Answer<ScanRegionsResponse> {
        let ScanRegionsRequest { header: asked, start_key, limit, end_key } = request.into_inner();
        let (cluster, span) = (self.cluster(asked)?, self.table.span(&start_key, &end_key));
        let limit = usize::try_from(limit).ok().filter(|limit| *limit > 0).unwrap_or(usize::MAX);
        let scan = || {
            cluster
                .directory()
                .overlapping(&span)
                .take(limit)
                .map(|range| led_region(cluster, range))
                .collect::<Vec<_>>()
        };
        let settled = || {
            let is_whole = cluster.directory().is_contiguous_from(&span, limit);
            Some(scan()).filter(|found| is_whole && found.iter().all(|region| region.leader.is_some()))
        };
        let regions = cluster.wait_for(ELECTION_HOLD, settled).await.unwrap_or_else(scan);
        Ok(Response::new(ScanRegionsResponse {
            header: header(cluster),
            region_metas: regions.iter().filter_map(|led| led.region.clone()).collect(),
            leaders: regions.iter().map(|led| led.leader.unwrap_or_default()).collect(),
            regions,
        }))
    }

    async fn tso(&self, request: Request<Streaming<TsoRequest>>) -> Answer<Self::TsoStream> {
        let node = self.host.node()?.clone();
        Ok(Response::new(self.clone().serve_timestamps(node, request.into_inner()).boxed()))
    }

    async fn get_gc_safe_point(
        &self,
        request: Request<GetGcSafePointRequest>,
    ) -> Answer<GetGcSafePointResponse> {
        let cluster = self.cluster(request.into_inner().header)?;
        let safe_point = self.host.node()?.current_safe_point().await?;
        Ok(Response::new(GetGcSafePointResponse { header: header(cluster), safe_point }))
    }

    async fn update_gc_safe_point(
        &self,
        request: Request<UpdateGcSafePointRequest>,
    ) -> Answer<UpdateGcSafePointResponse> {
        let cluster = self.cluster(request.get_ref().header)?;
        let (node, wanted) = (self.host.node()?.clone(), request.get_ref().safe_point);
        // On a large cluster it outlasts the client's patience, and must still get done.
        let turn = node.safe_point_turn.clone().lock_owned().await;
        let raising = tokio::spawn(async move {
            let _turn = turn;
            node.raise_safe_point(wanted).await
        });
        let new_safe_point = raising.await.map_err(|_| crate::kv::Failure::Stopping)??;
        Ok(Response::new(UpdateGcSafePointResponse { header: header(cluster), new_safe_point }))
    }

    async fn get_cluster_info(&self, _: Request<GetClusterInfoRequest>) -> Answer<GetClusterInfoResponse> {
        let service_modes = vec![ServiceMode::PdSvcMode.into()];
        Ok(Response::new(GetClusterInfoResponse { header: header(self.cluster(None)?), service_modes }))
    }
}
